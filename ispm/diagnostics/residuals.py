"""Test a fit's residuals for their spread, their shape, and runs of one sign."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from scipy.special import chdtri, kolmogorov, ndtr

from ispm.diagnostics.samples import by_sample, is_lengths
from ispm.numerics.arrays import Floats
from ispm.runs.doubts import unfitted
from ispm.runs.frames import joined
from ispm.runs.labels import YEARS, axes_of, floats, really_observed
from ispm.runs.result import Fit
from ispm.runs.study import Study, summarise

_FEWEST_YEARS = 8  # No shorter series can fail at 5% by more than a hair.
LEVEL = 0.05
_TESTS = (
    "residuals",
    "impossible",
    "mean",
    "sdnr",
    "sdnr_lower",
    "sdnr_upper",
    "pearson_sdnr",
    "normality_p",
)
_RUNS = ("years", "runs", "expected_runs", "p")


def runs_test(values: Floats) -> tuple[int, float, float]:
    """The runs of one sign, the number expected, and the exact chance of so few."""
    signs = values[values != 0] > 0
    above = int(signs.sum())
    below = int((~signs).sum())
    runs = 1 + int((signs[1:] != signs[:-1]).sum())
    if not above or not below:  # The usual test takes the counts as given, and would pass this.
        return runs, (len(signs) + 1) / 2, min(2.0 ** (1 - len(signs)), 1.0)

    def ways(count: int) -> int:
        more = (count + 1) // 2 - 1
        fewer = count // 2 - 1
        either = ((more, fewer), (fewer, more))
        return sum(math.comb(above - 1, a) * math.comb(below - 1, b) for a, b in either)

    chance = sum(map(ways, range(2, runs + 1))) / math.comb(len(signs), above)
    return runs, 1 + 2 * above * below / len(signs), chance


def exact_normality(z: Floats) -> float:
    """The p-value of the Kolmogorov-Smirnov test against the standard normal."""
    from scipy.stats import kstest  # It is slow to import, and most commands do not need it.

    return float(kstest(z, "norm").pvalue)


def approximate_normality(z: Floats) -> float:
    """That p-value from Kolmogorov's limit, which spares each report the import of `scipy.stats`.

    With a correction for small samples, it is within 0.003 from 10 residuals upwards.
    """
    n = len(z)
    above = np.arange(1, n + 1) / n - ndtr(np.sort(z))
    scaled = math.sqrt(n) * max(above.max(), 1 / n - above.min())
    return float(kolmogorov(scaled + 1 / (6 * math.sqrt(n)) + (scaled - 1) / (4 * n)))


def spread_tests(
    observations: pd.DataFrame, normality_test: Callable[[Floats], float] = exact_normality
) -> pd.DataFrame:
    """For each data set and fleet: the quantile residuals' mean, sd and normality."""
    by = ["observation", *(["fleet"] if "fleet" in observations else [])]
    lines = []
    for labels, rows in really_observed(observations).groupby(by, sort=False, dropna=False):
        z, pearson = (floats(rows[x]) for x in ("quantile_residual", "residual"))
        possible = (floats(rows["predicted"]) != 0) | rows["sample"].isna().to_numpy()
        impossible = int((~possible & (floats(rows["observed"]) > 0)).sum())
        z = z[possible & np.isfinite(z)]
        pearson = pearson[possible]
        if (n := len(z)) < 2:
            continue
        normality = normality_test(z)
        limits = np.sqrt(chdtri(n - 1, np.array([0.975, 0.025])) / (n - 1))
        sdnr = z.std(ddof=1)
        pearson_sdnr = pearson.std(ddof=1)
        lines.append((*labels, n, impossible, z.mean(), sdnr, *limits, pearson_sdnr, normality))
    return pd.DataFrame(lines, columns=[*by, *_TESTS])


def yearly_residuals(rows: pd.DataFrame) -> pd.DataFrame | None:
    """One residual for each record that has a year: of a length sample, that of its mean."""
    axes = axes_of(rows, "row", "observed")
    if not any(axis in YEARS for axis in axes):
        return None
    if rows["sample"].isna().all():
        return rows[[*axes, "residual"]]
    if not is_lengths(rows):
        return None
    samples = by_sample(rows)
    residual = samples["gap"] / np.sqrt(samples["variance"] / samples["sample_size"])
    return samples[[axis for axis in axes if axis in samples]].assign(residual=residual)


def runs_tests(observations: pd.DataFrame) -> pd.DataFrame:
    """A test for each series: the records that differ only in their year."""
    parts = []
    for name, rows in really_observed(observations).groupby("observation", sort=False):
        if (yearly := yearly_residuals(rows)) is None:
            continue
        year = next(axis for axis in YEARS if axis in yearly)
        by = ["observation", *(x for x in yearly.columns[:-1] if x not in YEARS)]
        means = (
            yearly.assign(observation=name)
            .dropna()
            .groupby([*by, year], sort=False)["residual"]
            .mean()
        )
        lines = [
            (*labels, len(part), *runs_test(floats(part.sort_values(year)["residual"])))
            for labels, part in means.reset_index().groupby(by, sort=False)
            if len(part) >= _FEWEST_YEARS
        ]
        if lines:
            parts.append(pd.DataFrame(lines, columns=[*by, *_RUNS]))
    return joined(parts, ["observation"], _RUNS)


def findings(spreads: pd.DataFrame, runs: pd.DataFrame) -> Iterator[str]:
    """The results of the tests, as sentences for the console and the report."""
    for row in spreads.to_dict("records"):
        name = row["observation"] + (f" ({row['fleet']})" if pd.notna(row.get("fleet")) else "")
        wide = row["sdnr"] > row["sdnr_upper"]
        narrow = row["sdnr"] < row["sdnr_lower"]
        side = "above" if wide else "below" if narrow else "within"
        yield (
            f"{name}: SDNR is {row['sdnr']:.2f}, {side} its 95% range of {row['sdnr_lower']:.2f} "
            f"to {row['sdnr_upper']:.2f}; the {row['residuals']:,} residuals have a mean of "
            f"{row['mean']:.2f}, and a Kolmogorov-Smirnov test against the standard normal gives "
            f"p = {row['normality_p']:.2g}."
        )
        if row["impossible"]:
            yield f"{name}: {row['impossible']} bins hold animals where the model has none."
    for name, rows in runs.groupby("observation", sort=False):
        failed = (rows["p"] < LEVEL).sum()
        yield f"{name!s}: {failed} of {len(rows)} series fail the runs test at {LEVEL:.0%}."


def residuals(base: Fit) -> Study:
    """The tests of a fit's residuals, as a study."""
    spreads = spread_tests(base.observations)
    runs = runs_tests(base.observations)
    warnings = unfitted({base.summary["name"]: base})
    summary = summarise("residuals", base, pd.DataFrame(), list(findings(spreads, runs)), warnings)
    return Study(summary, {"sdnr": spreads, "runs_tests": runs})
