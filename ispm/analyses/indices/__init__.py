"""Standardised indices of abundance, and catch forecasts from them."""
