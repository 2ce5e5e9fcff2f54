"""SIMULATED hard-fished stocks: the manual's small model over 25 years, with M estimated.

    stock = hard_stock(7, folder)          # writes model.toml, fishery.csv and rule.toml
    fit = ispm.fit(stock.spec)             # penalised; with overrides=INTEGRATED, by Laplace
    ispm.advise(fit, stock.rule)

The truth is run here in plain NumPy. All stocks share one structure, and so their compiled code.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit, ndtr

SPEC = """\
format = 1
title = "A hard-fished stock (simulated)"

[axes]
year = { first = 2000, last = 2024 }
length = { first = 80, width = 10, bins = 9, unit = "mm" }

[tables]
catch = { file = "fishery.csv", value = "catch" }

[parameters]
mean_recruits = { start = 1e6, scale = "log", prior = { lognormal = [4e5, 1] } }
deviation = { by = "year", prior = { normal = [0, 0.5] } }
M = { start = 0.25, scale = "log", prior = { lognormal = [0.25, 0.2] } }

[quantities]
recruits = "mean_recruits * exp(deviation)"
growth = "growth_matrix(von_bertalanffy(length.mid, 165, 0.25), sd = 5)"
selectivity = "logistic(length.mid, 100, 115)"
legal = "legal_share(minimum = 115)"
weight = "2e-7 * length.mid ^ 3"
eggs = "logistic(length.mid, 110, 125) * weight"

[[events]]
name = "settling"
kind = "recruitment"

[[events]]
name = "deaths"
kind = "mortality"

[[events]]
name = "moult"
kind = "growth"

[fleets.pots]
driven_by = "catch"
retention = "legal"

[initial]
quantities = { recruits = "mean_recruits" }

[observations.cpue]
kind = "index"
data = { file = "fishery.csv", value = "cpue" }
sd = 0.1
catchability = { solved_by = [] }

[outputs]
legal_biomass = { unit = "kg" }
egg_production = {}
recruits = {}
F = {}
"""
RULE = """\
reference.years = [2015, 2019]
rule.kind = "egg_production"
"""
INTEGRATED = {"parameters.deviation.random": True}
"""The overrides that fit it by Laplace's approximation."""

YEARS = np.arange(2000, 2025)
MEAN_RECRUITS = 4e5
_CATCHABILITY = 1e-4
_MAX_F = 3.0  # A catch that would need more is not taken in full.

_EDGES = np.arange(80.0, 171.0, 10.0)
_MID = _EDGES[:-1] + 5
_WEIGHT = 2e-7 * _MID**3
_FISHED = expit(np.log(19) * (_MID - 100) / 15) * np.clip((_EDGES[1:] - 115) / 10, 0, 1)


@dataclass(frozen=True)
class HardStock:
    """The files of one stock, and its truth. The legal biomass is at mid-year."""

    spec: Path
    rule: Path
    M: float
    deviations: np.ndarray
    legal_biomass: np.ndarray


def _growth() -> np.ndarray:
    mean = _MID + (165 - _MID) * -np.expm1(-0.25)
    cuts = _EDGES[None, 1:-1]
    below = np.where(cuts > _MID[:, None], ndtr((cuts - mean[:, None]) / 5), 0.0)
    return np.diff(below, axis=1, prepend=0.0, append=1.0)


def _fish(numbers: np.ndarray, natural: float, asked: float) -> tuple[float, np.ndarray]:
    """The catch that is taken, and the total mortality by length that takes it."""

    def catch(fishing: float) -> float:
        total = natural + fishing * _FISHED
        return float(numbers * _WEIGHT @ (fishing * _FISHED / total * -np.expm1(-total)))

    fishing = _MAX_F if catch(_MAX_F) <= asked else brentq(lambda f: catch(f) - asked, 0, _MAX_F)
    return catch(fishing), natural + fishing * _FISHED


def hard_stock(number: int, folder: Path) -> HardStock:
    """Draw the stock of this number, and write its files to a folder.

    It starts unfished. Each catch is last year's observed legal biomass times a rate that rises
    to 0.7 over eight years.
    """
    random = np.random.default_rng([16, number])
    natural = 0.25 * float(np.exp(0.2 * random.normal()))
    deviations = random.normal(0, 0.5, len(YEARS))
    errors = random.normal(0, 0.1, len(YEARS))
    growth, first_bin = _growth(), np.eye(len(_MID))[0]
    year = np.exp(-natural) * growth.T
    numbers = np.linalg.solve(np.eye(len(_MID)) - year, year @ first_bin * MEAN_RECRUITS)
    observed, rows, legal = 150_000.0, [], []
    for t, (deviation, error) in enumerate(zip(deviations, errors, strict=True), 1):
        numbers = numbers + MEAN_RECRUITS * np.exp(deviation) * first_bin
        catch, total = _fish(numbers, natural, observed * 0.7 * min(1, t / 8))
        legal.append(numbers * np.exp(-total / 2) @ (_FISHED * _WEIGHT))
        observed = legal[-1] * np.exp(error)
        rows.append((YEARS[t - 1], catch, _CATCHABILITY * observed))
        numbers = numbers * np.exp(-total) @ growth
    folder.mkdir(parents=True, exist_ok=True)
    table = pd.DataFrame(rows, columns=["year", "catch", "cpue"])
    table.to_csv(folder / "fishery.csv", index=False)
    (folder / "model.toml").write_text(SPEC)
    (folder / "rule.toml").write_text(RULE)
    return HardStock(
        folder / "model.toml", folder / "rule.toml", natural, deviations, np.array(legal)
    )
