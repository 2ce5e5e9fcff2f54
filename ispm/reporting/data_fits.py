"""Show how the model fits each data set, in summary and then in detail."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ispm.charts import Chart, Panel, Section, Trace
from ispm.diagnostics.samples import middles, sample_labels
from ispm.inference.estimate import Z95
from ispm.inference.intervals import Support, wald_interval
from ispm.numerics.arrays import Floats
from ispm.observations.compositions import NEVER
from ispm.reporting import labels
from ispm.reporting.increments import increment_charts
from ispm.runs.labels import YEARS, axes_of, floats, really_observed

_BINS = ("to_area", "to_length", "length")  # The first that a composition has is its bin.
_LIBERTY = "steps_at_liberty"
_POOLED_LAST = ("fleet", "area", "sex")
_MOST_SERIES = 96
_MOST_POOLS = 32
_MOST_RESIDUAL_PANELS = 8
_MOST_UNFOLDED = 16
_QUANTILES = 200
_LARGE_RESIDUAL = 4.0


def data_sections(
    observations: pd.DataFrame,
    distributions: Mapping[str, str],
    units: Mapping[str, str],
    increments: Collection[str] = (),
) -> list[Section]:
    """A section for each data set. The columns that a set fills say what kind it is.

    Args:
        distributions: The distribution of each data set that names one.
        units: The unit of each axis that has one.
        increments: The data sets of that kind, whose columns are those of an index by length.
    """
    sections = []
    for name, rows in observations.groupby("observation", sort=False):
        axes = axes_of(rows, "row", "observed")
        year = next((axis for axis in YEARS if axis in axes), None)
        others = [a for a in _POOLED_LAST if a in axes]
        others += [a for a in axes if a not in (*_POOLED_LAST, *YEARS)]
        binned = next((axis for axis in _BINS if axis in axes), None)
        if name in increments:
            by, _ = _pooling(rows, [a for a in others if a != "length"], _MOST_RESIDUAL_PANELS)
            charts = increment_charts(rows, by, units.get("length", ""))
            note = f"{len(rows):,} animals."
        elif _LIBERTY in axes and (rows[_LIBERTY] == NEVER).any():
            charts = _recaptures(rows[rows[_LIBERTY] != NEVER], axes)
            note = f"{round(rows['observed'].sum()):,} releases."
        elif rows["sample"].notna().any() and (over := _proportions_over(rows, axes, binned)):
            apart = [axis for axis in others if axis not in over]
            charts = _proportions(rows, year, [*over, *apart])
            note = f"{rows['sample'].nunique():,} samples."
        elif binned and rows["sample_size"].notna().any():
            others.remove(binned)
            # Where animals were released matters most, so it is the last to be pooled.
            others.sort(key=lambda axis: f"to_{axis}" != binned)
            charts = _compositions(rows, year, others, binned, units.get(binned, ""))
            note = f"{round(rows['observed'].sum()):,} samples."
        else:
            charts = _values(rows, year or "row", others, distributions.get(str(name)))
            real = len(really_observed(rows))
            note = f"{real:,} values."
            if real < len(rows):
                note += f" Effort stands in for {len(rows) - real:,} more, which have no dots."
        shown = [replace(x, folded=len(x.panels) > _MOST_UNFOLDED) for x in charts]
        sections.append(Section(str(name), [note], sorted(shown, key=lambda x: x.folded)))
    return sections


def normal_plot(observations: pd.DataFrame) -> Chart | None:
    """A normal quantile plot of each data set's residuals; None if there are none."""
    panels = []
    for name, rows in observations.groupby("observation", sort=False):
        z = floats(rows["quantile_residual"])
        if len(z := np.sort(z[np.isfinite(z)])):
            expected = ndtri((np.arange(len(z)) + 0.5) / len(z))
            shown = np.unique(
                np.searchsorted(expected, np.linspace(expected[0], expected[-1], _QUANTILES))
            )
            x = expected[shown]
            panels.append(Panel(str(name), [Trace(x, x), Trace(x, z[shown], "dots")]))
    caption = (
        "Quantile residuals (dots), one step ahead for samples, against the normal's quantiles. "
        "If the model and the stated precision are right, they follow the line."
    )
    return Chart(panels, "normal quantile (sd)", "residual (sd)", caption) if panels else None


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
    """Where 95% of observations should lie; None for other distributions."""
    low = -Z95 * sd
    high = Z95 * sd
    match distribution:
        case "lognormal":
            return predicted * np.exp(low), predicted * np.exp(high)
        case "normal":
            return predicted + low, predicted + high
        case "sqrt_normal":
            return np.maximum(np.sqrt(predicted) + low, 0) ** 2, (np.sqrt(predicted) + high) ** 2
    return None


def _beside(
    x: Floats, model: Floats, data: Floats, interval: tuple[Floats, Floats] | None = None
) -> list[Trace]:
    return [Trace(x, model, interval=interval), Trace(x, data, "dots")]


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
        panels.append(Panel(title, _beside(x, predicted, observed, interval)))
    caption = "Observed (dots) and predicted (line) in each series."
    if interval:
        caption += " Bars show where the model expects 95% of observations."
    caption += labels.left_out(len(panels), labels.count_groups(rows, by), "observations.csv")
    yield Chart(panels, along, "value (unit of the data)", caption)

    kept, pooled = _pooling(rows, by, _MOST_RESIDUAL_PANELS)
    panels = []
    for title, part in labels.groups(rows, kept):
        x = floats(part[along])
        residual = floats(part["residual"])
        distinct, at = np.unique(x, return_inverse=True)
        mean = np.bincount(at, residual) / np.bincount(at)
        panels.append(Panel(title, [Trace(x, residual, "dots"), Trace(distinct, mean)]))
    caption = (
        f"Standardised residuals (dots){_pooled_over(pooled)}, and their mean (line). "
        "A long run on one side of zero is a trend that the model misses."
    )
    yield Chart(panels, along, "residual (sd)", caption)


def _compositions(
    rows: pd.DataFrame, year: str | None, axes: list[str], binned: str, unit: str
) -> Iterator[Chart]:
    x, names = labels.positions(rows[binned])
    bins, in_bin = np.unique(x, return_inverse=True)
    bins = bins if names else middles(bins)
    size = floats(rows["sample_size"])
    rows = rows.assign(bin=in_bin, seen=size * rows["observed"], expected=size * rows["predicted"])
    label = labels.with_unit(binned, unit)
    years = [year] if year else []
    poolings = [_pooling(rows, axes, most) for most in (_MOST_RESIDUAL_PANELS, _MOST_POOLS)]
    for kept, pooled in poolings[: 1 + (poolings[0] != poolings[1])]:
        parts = list(labels.groups(rows, kept))
        panels = []
        for title, part in parts:
            seen, expected = (
                np.bincount(part["bin"], part[x], len(bins)) / part["seen"].sum()
                for x in ("seen", "expected")
            )
            own = np.unique(part["bin"])  # Without any that are pooled away in all these samples.
            panels.append(Panel(title, _beside(bins[own], expected[own], seen[own]), names))
        caption = (
            f"Observed (dots) and predicted (blue) share in each bin"
            f"{_pooled_over([*years, *pooled])}, with samples weighted by their size."
        )
        yield Chart(panels, label, "share", caption)
        if not year or names:
            continue
        caption = (
            f"Observed (dots) and predicted (line) mean of the bins' midpoints"
            f"{_pooled_over(pooled)}. Bars show where the model expects 95% of observed means, "
            "for multinomial samples of their stated sizes."
        )
        panels = [_mean_lengths(title, part, year, bins) for title, part in parts]
        yield Chart(panels, year, f"mean {label}", caption)
        if kept == poolings[0][0]:
            caption = (
                f"Pearson residuals of each year's samples{_pooled_over(pooled)}: blue where more "
                f"were seen than predicted, orange where fewer. The largest circle is "
                f"{_LARGE_RESIDUAL:g} sd or more."
            )
            panels = [_bubbles(title, part, year, bins) for title, part in parts]
            yield Chart(panels, year, label, caption, _LARGE_RESIDUAL)


def _proportions_over(rows: pd.DataFrame, axes: list[str], binned: str | None) -> list[str]:
    """The axes of a sample's bins, unless they are of lengths or of where tags were found."""
    apart = sample_labels(rows)
    within = [axis for axis in axes if axis not in apart]
    return [] if binned in within else within


def _proportions(rows: pd.DataFrame, year: str | None, by: list[str]) -> Iterator[Chart]:
    along = year or ("length" if "length" in by else "sample")
    by = [axis for axis in by if axis != along]
    panels = []
    for title, part in labels.groups(rows, by, _MOST_SERIES):
        order = np.argsort(floats(part[along]), kind="stable")
        x, observed, predicted, size = (
            floats(part[column])[order]
            for column in (along, "observed", "predicted", "sample_size")
        )
        se = np.sqrt(predicted * (1 - predicted) / size)
        interval = wald_interval(predicted, se, Support(low=0.0, high=1.0))
        panels.append(Panel(title, _beside(x, predicted, observed, interval)))
    caption = (
        "Observed (dots) and predicted (line) share of each sample. Bars show about where the "
        "model expects 95% of observed shares, for multinomial samples of their stated sizes."
    )
    caption += labels.left_out(len(panels), labels.count_groups(rows, by), "observations.csv")
    yield Chart(panels, along, "share", caption)


def _recaptures(rows: pd.DataFrame, axes: list[str]) -> Iterator[Chart]:
    """Charts of the tags reported, without those never seen, which would dwarf the rest."""
    rows = rows[(rows["predicted"] > 0) | (rows["observed"] > 0)]
    size = floats(rows["sample_size"])
    rows = rows.assign(seen=size * rows["observed"], expected=size * rows["predicted"])
    rows = rows.assign(since=rows[_LIBERTY].astype(float))
    views = {"year of release": ["year"], "area of recapture": ["to_area"], "fleet": ["fleet"]}
    for what, by in views.items():
        if by[0] not in axes and by != ["year"]:
            continue
        panels = []
        for title, part in labels.groups(rows, [x for x in by if x in axes], _MOST_SERIES):
            sums = part.groupby("since")[["seen", "expected"]].sum().reset_index()
            x, seen, expected = (floats(sums[column]) for column in sums.columns)
            interval = wald_interval(expected, np.sqrt(expected), Support(low=0.0))
            panels.append(Panel(title, _beside(x, expected, seen, interval)))
        caption = (
            f"Tags reported (dots) and predicted (line), by {what}. Bars show about where the "
            "model expects 95% of counts."
        )
        yield Chart(panels, "steps at liberty", "tags", caption)


def _mean_lengths(title: str, rows: pd.DataFrame, year: str, bins: Floats) -> Panel:
    x, at = np.unique(floats(rows[year]), return_inverse=True)
    lengths = bins[rows["bin"]]
    observed = floats(rows["seen"])
    predicted = floats(rows["expected"])

    def mean(values: Floats, animals: Floats) -> Floats:
        return np.asarray(np.bincount(at, values * animals) / np.bincount(at, animals))

    expected = mean(lengths, predicted)
    variance = mean((lengths - expected[at]) ** 2, predicted) / np.bincount(at, predicted)
    reach = Z95 * np.sqrt(variance)
    traces = _beside(x, expected, mean(lengths, observed), (expected - reach, expected + reach))
    return Panel(title, traces, from_zero=False)


def _bubbles(title: str, rows: pd.DataFrame, year: str, bins: Floats) -> Panel:
    rows = rows.assign(variance=rows["expected"] * (1 - rows["predicted"]))
    sums = rows.groupby([year, "bin"])[["seen", "expected", "variance"]].sum().reset_index()
    sums = sums[sums["variance"] > 0]
    residuals = floats((sums["seen"] - sums["expected"]) / sums["variance"] ** 0.5)
    trace = Trace(floats(sums[year]), bins[sums["bin"]], "bubbles", size=residuals)
    return Panel(title, [trace], from_zero=False)
