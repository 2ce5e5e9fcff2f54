"""Score the fits of simulated data: whether their stated risks come true, and any bias."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import bdtr, ndtri, stdtr

from ispm.errors import Message, counted, listing
from ispm.inference.intervals import ANY, Support, wald_interval
from ispm.numerics.arrays import Floats
from ispm.runs.labels import cell_names

STATED = (0.05, 0.25, 0.5, 0.75, 0.95)
HEADLINE = 0.75

_LEVEL = 0.01  # Of a false alarm, over all the tests that one warning rests on.
_LEAST_BIAS = 1 / 3  # In standard errors.
_LEAST_GAP = 0.05
_MOST_NAMED = 5
_MOST_DESCRIBED = 3
_EXACT = 1e-6  # A relative standard error that is only rounding, as of a known catch.


@dataclass(frozen=True)
class Recovered:
    """What each fit found of some outputs or parameters, as tables with a column for each fit.

    Attributes:
        truths: Each replicate's own, from a fit's column `truth` if it has one.
    """

    truths: pd.DataFrame
    estimates: pd.DataFrame
    errors: pd.DataFrame
    lower: pd.DataFrame
    upper: pd.DataFrame

    @classmethod
    def of(cls, truth: pd.DataFrame, fitted: Mapping[str, pd.DataFrame]) -> Self:
        """The fits' rows that match those of the truth."""
        first = str(truth.columns[0])
        names = cell_names(truth, first)
        matched = [x.set_index(cell_names(x, first)).reindex(names) for x in fitted.values()]
        matched = [
            x if "truth" in x else x.assign(truth=truth["estimate"].to_numpy()) for x in matched
        ]
        return cls(
            *(
                pd.DataFrame(
                    {k: x[name].to_numpy() for k, x in enumerate(matched)}, truth.index, dtype=float
                )
                for name in ("truth", "estimate", "se", "lower_95", "upper_95")
            )
        )

    def row(self, label: object) -> tuple[Floats, Floats, Floats]:
        """A row's truths, estimates and standard errors, in the fits that have them all."""
        tables = (self.truths, self.estimates, self.errors)
        values = np.array([x[x.index == label].to_numpy()[0] for x in tables])
        is_uncertain = values[2] > _EXACT * np.abs(values[1])
        truths, estimates, errors = values[:, np.isfinite(values).all(axis=0) & is_uncertain]
        return truths, estimates, errors


def calibration_table(
    finals: pd.DataFrame, found: Recovered, supports: Mapping[str, Support]
) -> pd.DataFrame:
    """How often an output is above the level that a fit says it is above with some probability.

    Args:
        finals: The rows of the truth to score.
        supports: The scale of each output's intervals, by name.
    """
    rows = []
    for label, quantity, year in finals[["quantity", "year"]].itertuples():
        truths, estimates, errors = found.row(label)
        for stated in STATED if len(truths) else ():
            ends = wald_interval(estimates, errors, supports.get(quantity, ANY), abs(ndtri(stated)))
            share = np.mean(truths > ends[stated < 0.5])
            chance_se = np.sqrt(stated * (1 - stated) / len(truths))
            rows.append((quantity, year, stated, share, chance_se, len(truths)))
    types = {"quantity": "str", "year": "int", "stated": "float", "observed": "float"}
    types |= {"se": "float", "fits": "int"}
    return pd.DataFrame(rows, columns=list(types)).astype(types)


def calibration_findings(calibration: pd.DataFrame) -> list[str]:
    """How often each output's stated probability of 0.75 came true."""
    rows = calibration[calibration["stated"] == HEADLINE].to_dict("records")
    shares = [f"{x['observed']:.2f} for {x['quantity']}" for x in rows]
    if not shares:
        return []
    return [
        f"A level that the last year's value is said to exceed with probability {HEADLINE} is "
        f"exceeded in this share of the fits: {listing(shares)}. Chance alone gives such a share a "
        f"standard error of {max(x['se'] for x in rows):.2f}."
    ]


def warn_miscalibrated(calibration: pd.DataFrame) -> Iterator[Message]:
    """One warning of the outputs whose stated probabilities are too far out to be chance."""
    stated, observed, fits = (calibration[x].to_numpy() for x in ("stated", "observed", "fits"))
    happened = np.round(observed * fits)
    tail = np.minimum(bdtr(happened, fits, stated), bdtr(fits - happened, fits, 1 - stated))
    is_out = (2 * tail * len(tail) < _LEVEL) & (np.abs(observed - stated) >= _LEAST_GAP)
    worst = calibration.assign(tail=tail)[is_out].sort_values("tail").drop_duplicates("quantity")
    cases = [
        f"{x['quantity']} in {x['year']} is above the level that it should exceed with probability "
        f"{x['stated']:g} in {x['observed']:.0%} of {counted(x['fits'], 'fit')}"
        for x in worst.to_dict("records")
    ]
    if cases:
        yield Message(
            "miscalibrated_risks",
            "In simulation, stated probabilities do not come true: "
            f"{'; '.join(cases[:_MOST_DESCRIBED])}.",
            "The probabilities of advice from such a fit will be wrong too.",
        )


def warn_bias(
    outputs: tuple["pd.Series[str]", Recovered],
    parameters: tuple["pd.Series[str]", Recovered],
    fix: str,
) -> Iterator[Message]:
    """One warning of the estimates whose mean error is beyond chance, and matters beside their se.

    Args:
        outputs, parameters: The names of the rows to test, and what the fits found.
    """
    tests = [(x, y.row(k)) for names, y in (parameters, outputs) for k, x in names.items()]
    cases = {}
    for name, (truths, estimates, errors) in tests:
        if (count := len(truths)) < 3:
            continue
        is_positive = min(truths.min(), estimates.min()) > 0
        gaps = np.log(estimates / truths) if is_positive else estimates - truths
        size = abs(gaps.mean()) / np.median(errors / estimates if is_positive else errors)
        with np.errstate(divide="ignore", invalid="ignore"):
            t = abs(gaps.mean()) * np.sqrt(count) / gaps.std(ddof=1)
        if 2 * stdtr(count - 1, -t) * len(tests) < _LEVEL and size > _LEAST_BIAS:
            bias = f"{np.expm1(gaps.mean()):+.1%}" if is_positive else f"{gaps.mean():+.3g}"
            cases[f"{name} by {bias} ({size:.1f} standard errors)"] = size
    if cases:
        gravest = sorted(cases, key=cases.__getitem__, reverse=True)
        problem = f"In simulation, these estimates are biased: {listing(gravest, _MOST_NAMED)}."
        yield Message("biased_estimates", problem, fix)
