"""Abundance and exploitation from removals: depletion, change-in-ratio and index-removal."""
