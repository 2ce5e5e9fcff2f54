"""Fisheries on a closed stock, in which each animal is caught by chance."""

import numpy as np
import pandas as pd


def season(seed, stock=60_000, q=6e-5, periods=14, warmth=0.0, noise=0.05):
    rng, rows = np.random.default_rng(seed), []
    for period in range(1, periods + 1):
        effort, temperature = rng.integers(800, 1300), rng.normal(20, 1.5)
        chance = q * effort * np.exp(warmth * (temperature - 20) + rng.normal(0, noise))
        catch = rng.binomial(stock, chance)
        stock -= catch
        rows.append((period, catch, effort, temperature))
    return pd.DataFrame(rows, columns=["period", "catch", "effort", "temperature"])


def logbook(seed, days=120, fishing=1.5, natural=0.2, weather=0.1):
    """Daily catches in numbers. Weather sways both sizes alike, and undersize animals survive."""
    rng, legal, undersize, rows = np.random.default_rng(seed), 2_000_000, 1_500_000, []
    for date in pd.date_range("2021-03-01", periods=days).strftime("%Y-%m-%d"):
        chance = -np.expm1(-fishing / 365 * rng.lognormal(-(weather**2) / 2, weather))
        catch, returned = rng.binomial([legal, undersize], chance)
        legal, undersize = rng.binomial([legal - catch, undersize], np.exp(-natural / 365))
        rows.append((date, 5000, catch, returned))
    return pd.DataFrame(rows, columns=["date", "effort", "catch", "undersize"])
