"""Resolve a spec's names: axes, tables as inputs, the functions of formulas, and range checks."""
