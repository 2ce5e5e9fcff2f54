"""Show how the model fits each data set, in summary and then in detail."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ispm.charts import Chart, Display, Panel, Section, Trace
from ispm.diagnostics.samples import middles, sample_labels
from ispm.inference.estimate import Z95
from ispm.inference.intervals import Support, wald_interval
from ispm.numerics.arrays import Floats
from ispm.observations.compositions import NEVER
from ispm.reporting import labels
from ispm.reporting.display import Displays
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
    displays: Displays | None = None,
) -> list[Section]:
    """A section for each data set. The columns that a set fills say what kind it is.

    Args:
        distributions: The distribution of each data set that names one.
        units: The unit of each axis that has one.
        increments: The data sets of that kind, whose columns are those of an index by length.
    """
    displays = displays or Displays()
    sections = []
    for name, rows in observations.groupby("observation", sort=False):
        axes = axes_of(rows, "row", "observed")
        fleets = rows["fleet"].unique() if "fleet" in axes else []
        fleet = str(fleets[0]) if len(fleets) == 1 else None
        display = displays.data_set(str(name), floats(rows["observed"]), fleet)
        year = next((axis for axis in YEARS if axis in axes), None)
        others = [a for a in _POOLED_LAST if a in axes]
        others += [a for a in axes if a not in (*_POOLED_LAST, *YEARS)]
        binned = next((axis for axis in _BINS if axis in axes), None)
        if name in increments:
            by, _ = _pooling(rows, [a for a in others if a != "length"], _MOST_RESIDUAL_PANELS)
            charts = increment_charts(rows, by, units.get("length", ""))
            note = f"{len(rows):,} animals."
        elif _LIBERTY in axes and (rows[_LIBERTY] == NEVER).any():
            charts = _recaptures(rows[rows[_LIBERTY] != NEVER], axes, displays)
            note = f"{round(rows['observed'].sum()):,} releases."
        elif rows["sample"].notna().any() and (over := _proportions_over(rows, axes, binned)):
            apart = [axis for axis in others if axis not in over]
            charts = _proportions(rows, year, [*over, *apart], displays)
            note = f"{rows['sample'].nunique():,} samples."
        elif binned and rows["sample_size"].notna().any():
            others.remove(binned)
            # Where animals were released matters most, so it is the last to be pooled.
            others.sort(key=lambda axis: f"to_{axis}" != binned)
            charts = _compositions(rows, year, others, binned, units.get(binned, ""), displays)
            note = f"{round(rows['observed'].sum()):,} samples."
        else:
            charts = _values(
                rows, year or "row", others, distributions.get(str(name)), display, displays
            )
            real = len(really_observed(rows))
            note = f"{real:,} values."
            if real < len(rows):
                note += f" Effort stands in for {len(rows) - real:,} more, which have no dots."
        shown = [
            replace(
                x,
                name="/".join(filter(None, ["fit", str(name), x.name])),
                caption=f"{display.label}. {x.caption}",
                folded=len(x.panels) > _MOST_UNFOLDED and not x.on_demand,
            )
            for x in charts
        ]
        shown.sort(key=lambda x: x.folded)
        sections.append(Section(display.label, [note], shown, stem=str(name)))
    return sections


def normal_plot(observations: pd.DataFrame, displays: Displays) -> Chart | None:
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
    if not panels:
        return None
    wording = {panel.title: displays.data_set(panel.title).label for panel in panels}
    axes = "normal quantile (sd)", "residual (sd)"
    return Chart(panels, *axes, caption, name="data/quantiles", wording=wording)


def _pooling(rows: pd.DataFrame, axes: Sequence[str], most: int) -> tuple[list[str], list[str]]:
    """The axes that get panels of their own, and the last ones, pooled to leave few panels."""
    kept = list(axes)
    while labels.count_groups(rows, kept) > most:
        kept.pop()
    return kept, [a for a in axes if a not in kept and rows[a].nunique() > 1]


def _pooled_over(axes: Sequence[str]) -> str:
    return f", pooled over {', '.join(axes)}" if axes else ""


def _error_bars(
    observed: Floats, sd: Floats, distribution: str | None
) -> tuple[Floats, Floats] | None:
    """Each observation's 95% interval; None for other distributions."""
    low = -Z95 * sd
    high = Z95 * sd
    match distribution:
        case "lognormal":
            return observed * np.exp(low), observed * np.exp(high)
        case "normal":
            return observed + low, observed + high
        case "sqrt_normal":
            return np.maximum(np.sqrt(observed) + low, 0) ** 2, (np.sqrt(observed) + high) ** 2
    return None


def _beside(
    x: Floats, model: Floats, data: Floats, interval: tuple[Floats, Floats] | None = None
) -> list[Trace]:
    return [Trace(x, model, interval=interval), Trace(x, data, "dots")]


def _values(
    rows: pd.DataFrame,
    along: str,
    by: list[str],
    distribution: str | None,
    display: Display,
    displays: Displays,
) -> Iterator[Chart]:
    panels = []
    for title, part in labels.groups(rows, by, _MOST_SERIES):
        order = np.argsort(floats(part[along]), kind="stable")
        x, observed, predicted, sd = (
            floats(part[column])[order] for column in (along, "observed", "predicted", "sd")
        )
        interval = _error_bars(observed, sd, distribution)
        dots = Trace(x, observed, "dots", interval=interval)
        panels.append(Panel(title, [Trace(x, predicted), dots]))
    caption = "Observed (dots) and predicted (line) in each series."
    if interval:
        caption += " Bars are 95% intervals, by the standard deviations that the fit used."
    caption += labels.left_out(len(panels), labels.count_groups(rows, by), "observations.csv")
    wording = labels.wording(rows, by, displays)
    yield Chart(
        panels, along, "value (unit of the data)", caption, y_display=display, wording=wording
    )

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
    wording = labels.wording(rows, kept, displays)
    yield Chart(
        panels, along, "residual (sd)", caption, name="residuals", wording=wording, same_y=True
    )


def _compositions(
    rows: pd.DataFrame,
    year: str | None,
    axes: list[str],
    binned: str,
    unit: str,
    displays: Displays,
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
        wording = labels.wording(rows, kept, displays)
        is_detail = kept != poolings[0][0]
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
        yield Chart(
            panels, label, "share", caption, name="detail" * is_detail, wording=wording, same_y=True
        )
        if not year or names:
            continue
        caption = (
            f"Observed (dots) and predicted (line) mean of the bins' midpoints"
            f"{_pooled_over(pooled)}. Bars are 95% intervals, for multinomial samples of their "
            "stated sizes."
        )
        panels = [_mean_lengths(title, part, year, bins) for title, part in parts]
        name = "mean_detail" if is_detail else "mean"
        yield Chart(panels, year, f"mean {label}", caption, name=name, wording=wording)
        if not is_detail:
            caption = (
                f"Pearson residuals of each year's samples{_pooled_over(pooled)}: blue where more "
                f"were seen than predicted, orange where fewer. The largest circle is "
                f"{_LARGE_RESIDUAL:g} sd or more."
            )
            panels = [_bubbles(title, part, year, bins) for title, part in parts]
            yield Chart(
                panels,
                year,
                label,
                caption,
                _LARGE_RESIDUAL,
                name="residuals",
                wording=wording,
                same_y=True,
            )
            yield from _year_by_year(parts, year, bins, label, _pooled_over(pooled), wording)


def _year_by_year(
    parts: Sequence[tuple[str, pd.DataFrame]],
    year: str,
    bins: Floats,
    label: str,
    pooled: str,
    wording: Mapping[str, str],
) -> Iterator[Chart]:
    """A chart of each group of samples, with a panel for each year."""
    for title, part in parts:
        years, in_year = np.unique(floats(part[year]), return_inverse=True)
        cells = in_year * len(bins) + part["bin"].to_numpy()
        rows, seen, expected = (
            np.bincount(cells, weights, len(years) * len(bins)).reshape(len(years), -1)
            for weights in (None, floats(part["seen"]), floats(part["expected"]))
        )
        panels = []
        for k, size in enumerate(seen.sum(axis=1)):
            own = rows[k] > 0
            traces = [
                Trace(bins[own], seen[k, own] / size, "vertical_bars"),
                Trace(bins[own], expected[k, own] / size),
            ]
            panels.append(Panel(f"{years[k]:g}, N = {labels.number(size, 3)}", traces))
        of = f" ({wording.get(title, title)})" if title else ""
        caption = (
            f"Observed (bars) and predicted (line) share in each bin, year by year{of}{pooled}. "
            "N is the sum of the sample sizes."
        )
        name = "years" if len(parts) == 1 else f"years/{title.replace(', ', '/')}"
        yield Chart(panels, label, "share", caption, name=name, same_y=True, on_demand=True)


def _proportions_over(rows: pd.DataFrame, axes: list[str], binned: str | None) -> list[str]:
    """The axes of a sample's bins, unless they are of lengths or of where tags were found."""
    apart = sample_labels(rows)
    within = [axis for axis in axes if axis not in apart]
    return [] if binned in within else within


def _proportions(
    rows: pd.DataFrame, year: str | None, by: list[str], displays: Displays
) -> Iterator[Chart]:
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
    yield Chart(panels, along, "share", caption, wording=labels.wording(rows, by, displays))


def _recaptures(rows: pd.DataFrame, axes: list[str], displays: Displays) -> Iterator[Chart]:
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
        name = {"year": "", "to_area": "areas", "fleet": "fleets"}[by[0]]
        wording = labels.wording(rows, by, displays)
        yield Chart(panels, "steps at liberty", "tags", caption, name=name, wording=wording)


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
    seen = mean(lengths, observed)
    dots = Trace(x, seen, "dots", interval=(seen - reach, seen + reach))
    return Panel(title, [Trace(x, expected), dots], from_zero=False)


def _bubbles(title: str, rows: pd.DataFrame, year: str, bins: Floats) -> Panel:
    rows = rows.assign(variance=rows["expected"] * (1 - rows["predicted"]))
    sums = rows.groupby([year, "bin"])[["seen", "expected", "variance"]].sum().reset_index()
    sums = sums[sums["variance"] > 0]
    residuals = floats((sums["seen"] - sums["expected"]) / sums["variance"] ** 0.5)
    trace = Trace(floats(sums[year]), bins[sums["bin"]], "bubbles", size=residuals)
    return Panel(title, [trace], from_zero=False)
