"""Importers: the files of other assessment programs, as specs and tidy tables."""
