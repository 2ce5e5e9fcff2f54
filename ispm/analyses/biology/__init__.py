"""Maturity, fecundity, weight at length, and mortality and vulnerability from length samples."""
