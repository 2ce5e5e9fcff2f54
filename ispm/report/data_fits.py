"""Show how the model fits each data set. The columns that a set fills say what kind it is."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from ispm.numerics.arrays import Floats
from ispm.report import labels
from ispm.report.labels import floats, number
from ispm.report.parts import Z95, Chart, Panel, Section

_BINS = ("to_area", "to_length", "length")  # The first that a composition has is its bin.
_YEARS = ("year", "first_year", "last_year")
_POOLED_LAST = ("fleet", "area", "sex")
_MOST_SERIES = 96
_MOST_POOLS = 32
_MOST_RESIDUAL_PANELS = 8


def data_sections(
    observations: pd.DataFrame, distributions: Mapping[str, str], units: Mapping[str, str]
) -> list[Section]:
    """A section for each data set.

    Args:
        distributions: The distribution of each data set that names one.
        units: The unit of each axis that has one.
    """
    sections = []
    for name, rows in observations.groupby("observation", sort=False):
        axes = labels.axes_of(rows, "row", "observed")
        year = next((axis for axis in _YEARS if axis in axes), None)
        others = [a for a in _POOLED_LAST if a in axes]
        others += [a for a in axes if a not in (*_POOLED_LAST, *_YEARS)]
        binned = next((axis for axis in _BINS if axis in axes), None)
        if binned and rows["sample_size"].notna().any():
            others.remove(binned)
            # Where animals were released matters most, so it is the last to be pooled.
            others.sort(key=lambda axis: f"to_{axis}" != binned)
            charts = _compositions(rows, year, others, binned, units.get(binned, ""))
            note = f"{round(rows['observed'].sum()):,} samples. Root mean square Pearson residual"
        else:
            charts = _values(rows, year or "row", others, distributions.get(str(name)))
            note = f"{len(rows):,} values. Root mean square standardised residual"
        spread = number(np.sqrt(np.mean(floats(rows["residual"]) ** 2)), 3)
        note += f": {spread} (about 1 if the model and the stated precision are right)."
        sections.append(Section(str(name), note, list(charts)))
    return sections


def _pooling(rows: pd.DataFrame, axes: Sequence[str], most: int) -> tuple[list[str], list[str]]:
    """The axes that get panels of their own, and the last ones, pooled to leave few panels."""
    kept = list(axes)
    while labels.count_groups(rows, kept) > most:
        kept.pop()
    return kept, [a for a in axes if a not in kept and rows[a].nunique() > 1]


def _pooled_over(axes: Sequence[str]) -> str:
    return f", pooled over {', '.join(axes)}" if axes else ""


def _expected_range(
    predicted: Floats, sd: Floats, distribution: str | None
) -> tuple[Floats, Floats] | None:
    low, high = -Z95 * sd, Z95 * sd
    match distribution:
        case "lognormal":
            return predicted * np.exp(low), predicted * np.exp(high)
        case "normal":
            return predicted + low, predicted + high
        case "sqrt_normal":
            return np.maximum(np.sqrt(predicted) + low, 0) ** 2, (np.sqrt(predicted) + high) ** 2
    return None


def _values(
    rows: pd.DataFrame, along: str, by: list[str], distribution: str | None
) -> Iterator[Chart]:
    panels = []
    for title, part in labels.groups(rows, by, _MOST_SERIES):
        order = np.argsort(floats(part[along]), kind="stable")
        x, observed, predicted, sd = (
            floats(part[column])[order] for column in (along, "observed", "predicted", "sd")
        )
        interval = _expected_range(predicted, sd, distribution)
        panels.append(Panel(title, x, predicted, interval, (x, observed)))
    caption = "Observed (dots) and predicted (line), in the unit of the data."
    if panels[0].interval:
        caption += " Bars show where the model expects 95% of observations."
    caption += labels.left_out(len(panels), labels.count_groups(rows, by), "observations.csv")
    yield Chart(panels, along, "value", caption)

    kept, pooled = _pooling(rows, by, _MOST_RESIDUAL_PANELS)
    panels = []
    for title, part in labels.groups(rows, kept):
        x, residual = floats(part[along]), floats(part["residual"])
        distinct, at = np.unique(x, return_inverse=True)
        mean = np.bincount(at, residual) / np.bincount(at)
        panels.append(Panel(title, distinct, mean, dots=(x, residual)))
    caption = (
        f"Standardised residuals (dots){_pooled_over(pooled)}, and their mean (line). "
        "A long run on one side of zero is a trend that the model misses."
    )
    yield Chart(panels, along, "residual", caption)


def _compositions(
    rows: pd.DataFrame, year: str | None, axes: list[str], binned: str, unit: str
) -> Iterator[Chart]:
    kept, pooled = _pooling(rows, axes, _MOST_POOLS)
    x, names = labels.positions(rows[binned])
    bins, in_bin = np.unique(x, return_inverse=True)
    if not names and len(bins) > 1:
        # Labels are lower edges. The last bin is taken to be as wide as the one before it.
        bins = bins + np.append(np.diff(bins), bins[-1] - bins[-2]) / 2
    shares, means = [], []
    for title, part in labels.groups(rows.assign(bin=in_bin), kept):
        at, size = part["bin"].to_numpy(), floats(part["sample_size"])
        observed, predicted = size * floats(part["observed"]), size * floats(part["predicted"])
        seen, expected = (
            np.bincount(at, animals, len(bins)) / observed.sum()
            for animals in (observed, predicted)
        )
        shares.append(Panel(title, bins, expected, dots=(bins, seen), names=names))
        if year and not names:
            means.append(_mean_lengths(title, floats(part[year]), bins[at], observed, predicted))
    label, how = labels.with_unit(binned, unit), "weighted by sample size"
    caption = (
        f"Observed (dots) and predicted (blue) share in each bin"
        f"{_pooled_over([year, *pooled] if year else pooled)}, with samples {how}."
    )
    yield Chart(shares, label, "share", caption)
    if year and means:
        caption = (
            f"Observed (dots) and predicted (line) mean of the bins' midpoints"
            f"{_pooled_over(pooled)}. Bars show where the model expects 95% of observed means, "
            "given the sample sizes."
        )
        yield Chart(means, year, f"mean {label}", caption)


def _mean_lengths(
    title: str, years: Floats, lengths: Floats, observed: Floats, predicted: Floats
) -> Panel:
    x, at = np.unique(years, return_inverse=True)

    def mean(values: Floats, animals: Floats) -> Floats:
        return np.asarray(np.bincount(at, values * animals) / np.bincount(at, animals))

    expected = mean(lengths, predicted)
    variance = mean((lengths - expected[at]) ** 2, predicted) / np.bincount(at, predicted)
    reach = Z95 * np.sqrt(variance)
    interval, dots = (expected - reach, expected + reach), (x, mean(lengths, observed))
    return Panel(title, x, expected, interval, dots, from_zero=False)
