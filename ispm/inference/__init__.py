"""Optimisation and uncertainty for any `Problem`. Nothing here knows of stocks."""
