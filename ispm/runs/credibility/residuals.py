"""Warn of residuals that are extreme, off centre, or scattered unlike their stated sd."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtri

from ispm.errors import Message, listing
from ispm.numerics.arrays import Flags, Floats
from ispm.runs.credibility import thresholds
from ispm.runs.credibility.scored_data import ScoredData, downweighted, labelled, log_ratios
from ispm.runs.labels import YEARS, floats, really_observed

_EXTREME = 4.0  # Standard deviations.
_MOST_ALLOWANCE = 2.0  # For data that all scatter more than stated, which the SDNR reports.
_ISOLATED = 8.0  # Robust standard deviations of the data set's own residuals.
_SLIP = np.log(2.0)  # The least misfit, as a log ratio, that is worth calling a slip.
_SPIKE = np.log(3.0)
_UNFOLLOWED = 3.0  # How far a spike's residual lies from those beside it.
_LAST_SPIKE = np.log(1.8)  # Low enough for pounds in place of kilograms.
_LAST_STANDS_OUT = 2.5  # Robust standard deviations of the changes from year to year.
_FEW_ROWS = 3
_ENOUGH_ROWS = 6  # For a robust standard deviation, or an SDNR.
_MOST_DESCRIBED = 3

_SAMPLE_MISFIT = 5.0  # Times the mean squared residual of a typical sample.
_FAR_OFF = 2.0  # Standard deviations.
_NONE = 1e-9  # Of a sample.
_TOO_MANY = 0.05


def extreme_residuals(data_sets: Sequence[ScoredData]) -> Iterator[Message]:
    """For each data set of single values, the rows that lie far from the fit."""
    for data in data_sets:
        if data.is_binned or not (is_extreme := _are_extreme(data, data_sets)).any():
            continue
        if data.is_robust and is_extreme.mean() < _TOO_MANY:
            continue
        rows = data.rows[is_extreme]
        beside = _beside_spikes(data)[is_extreme]
        order = np.lexsort((-np.abs(floats(rows["residual"])), np.isnan(beside)))
        described = "; ".join(
            _describe_value(data, rows.iloc[k], beside[k]) for k in order[:_MOST_DESCRIBED]
        )
        count = "a value lies" if len(rows) == 1 else f"{len(rows)} values lie"
        yield Message(
            "extreme_residual",
            f"in '{data.name}', {count} far from the fit or from the years on either side: "
            f"{described}.",
            "Look for a slipped decimal point, a code for a missing value or a wrong label, "
            "there and in the catch of those years. If the data are right, refit without those "
            "rows to see how far they move the results.",
            place=data.place(rows["row"]),
        )


def _are_extreme(data: ScoredData, data_sets: Sequence[ScoredData]) -> Flags:
    tests = sum(len(other.rows) for other in data_sets if not other.is_binned)
    z = downweighted(data.rows)
    spread = thresholds.robust_sd(z) if len(z) >= _ENOUGH_ROWS else 1.0
    limit = max(_EXTREME, thresholds.critical_z(tests))
    is_far = np.abs(z) > limit * np.clip(spread, 1.0, _MOST_ALLOWANCE)
    # A slip inflates an estimated sd, and so hides from the test above.
    is_isolated = np.abs(z - np.median(z)) > _ISOLATED * spread
    misfit = np.abs(log_ratios(data.rows))
    is_isolated &= (misfit > _SLIP) & (np.abs(z) > np.where(misfit > _SPIKE, _FAR_OFF, _UNFOLLOWED))
    return np.asarray(is_far | is_isolated | np.isfinite(_beside_spikes(data)))


def _beside_spikes(data: ScoredData) -> Floats:
    """For each spike, the nearer value of the years beside it; NaN for the other rows.

    A spike leaps away from those years, and so does its residual. A fit may bend so far towards a
    slip that the years beside it have the larger residuals.
    """
    nearer = np.full(len(data.rows), np.nan)
    if not data.has_yearly_series:
        return nearer
    years, observed = floats(data.rows["year"]), floats(data.rows["observed"])
    z = downweighted(data.rows)
    for series in data.positions([axis for axis in data.axes if axis != "year"]):
        positive = series[observed[series] > 0]
        if len(positive) < _ENOUGH_ROWS:
            continue
        at = positive[np.argsort(years[positive])]
        logs = np.log(observed[at])
        # The first and the last are compared with the two years on their one side.
        count = len(at)
        beside = np.stack([np.r_[2, : count - 1], np.r_[1:count, count - 3]])
        leap = logs - np.clip(logs, logs[beside].min(axis=0), logs[beside].max(axis=0))
        misfit = np.sign(leap) * (z[at] - z[at][beside].mean(axis=0))
        usual_change = thresholds.robust_sd(np.diff(logs))
        is_spike = (np.abs(leap) > max(_SPIKE, _EXTREME * usual_change)) & (misfit > _UNFOLLOWED)
        # The fit bends most towards the last value, and advice rests most on it.
        least = max(_LAST_SPIKE, _LAST_STANDS_OUT * usual_change)
        is_spike[-1] |= abs(leap[-1]) > least and misfit[-1] > _EXTREME
        nearer[at[is_spike]] = np.exp(logs - leap)[is_spike]
    return nearer


def _describe_value(data: ScoredData, row: "pd.Series", beside: float) -> str:
    labels = labelled(row, data.axes)
    value = f"row {row['row']}{f' ({labels})' if labels else ''} is {row['observed']:.4g}"
    if np.isfinite(beside) and abs(row["residual"]) < _EXTREME:
        return f"{value}, against {beside:.4g} in a year beside it"
    return (
        f"{value} where the model has {row['predicted']:.3g}, a residual of {row['residual']:.1f}"
    )


def extreme_samples(data_sets: Sequence[ScoredData]) -> Iterator[Message]:
    """For each data set of samples, those that fit far worse than the rest."""
    binned = [data for data in data_sets if data.is_binned]
    tests = sum(data.rows["sample"].nunique() for data in binned)
    for data in binned:
        _, first, sample = np.unique(
            floats(data.rows["sample"]), return_index=True, return_inverse=True
        )
        bins = np.bincount(sample)
        misfit = np.bincount(sample, downweighted(data.rows) ** 2) / bins
        relative = misfit / max(1.0, float(np.median(misfit)))
        limit = np.maximum(_SAMPLE_MISFIT, chdtri(bins, thresholds.LEVEL / tests) / bins)
        extreme = np.flatnonzero(relative > limit)
        if not len(extreme):
            continue
        described = "; ".join(
            f"{labelled(data.rows.iloc[first[k]], data.axes) or 'one'} has an SDNR of "
            f"{np.sqrt(misfit[k]):.1f}"
            for k in extreme[np.argsort(-misfit[extreme])][:_MOST_DESCRIBED]
        )
        count = "a sample fits" if len(extreme) == 1 else f"{len(extreme)} samples fit"
        yield Message(
            "extreme_sample",
            f"in '{data.name}', {count} far worse than the other {len(bins) - len(extreme)}: "
            f"{described}.",
            "Check the counts, labels and sample sizes of those rows.",
            place=data.place(data.rows["row"].iloc[first[extreme]]),
        )


def sdnr_far_from_one(data_sets: Sequence[ScoredData]) -> Iterator[Message]:
    """The data that scatter far more or less than stated, whole or by fleet, area and the like.

    Extreme values are left out, since they have a warning of their own. What is left of such data
    is not said to scatter too little.
    """
    usual = {x: x.rows if x.is_binned else x.rows[~_are_extreme(x, data_sets)] for x in data_sets}
    trimmed = {data for data, rows in usual.items() if len(rows) < len(data.rows)}
    parts = {data.name: list(_parts(data, rows)) for data, rows in usual.items()}
    tests = sum(map(len, parts.values()))
    wide = []
    narrow = []
    for data in data_sets:
        for labels, rows in parts[data.name]:
            z, weight = floats(rows["quantile_residual"]), floats(rows["weight"])
            if thresholds.is_too_wide(weighted := z * np.sqrt(weight), tests):
                wide.append((data, labels, thresholds.root_mean_square(weighted)))
            # Catches are meant to be fitted closely, and a low weight is the user's own choice.
            upweighted = z * np.sqrt(np.maximum(weight, 1.0))
            is_judged = data.kind != "catch" and data not in trimmed
            if is_judged and thresholds.is_too_narrow(upweighted, tests):
                narrow.append((data, labels, thresholds.root_mean_square(upweighted)))
    if wide:
        yield Message(
            "sdnr_high",
            "These data scatter more than stated, allowing for their weights: "
            f"{_sdnrs(wide, trimmed)}.{_largest_residual(wide, trimmed)}",
            "Standard errors are then too small. Look for a pattern in their residuals; if "
            "there is none, raise their sd or lower their sample sizes.",
            place=listing(dict.fromkeys(data.name for data, _, _ in wide)),
        )
    if narrow:
        yield Message(
            "sdnr_low",
            f"These data scatter far less than stated: {_sdnrs(narrow, trimmed)}.",
            "Check that no cv is in percent, and that the model has not so many parameters that "
            "it passes through each value.",
            place=listing(dict.fromkeys(data.name for data, _, _ in narrow)),
        )


def _parts(data: ScoredData, usual: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    """A data set's rows as a whole, and then by its fleets, areas and series, with their labels."""
    if len(usual) >= _ENOUGH_ROWS:
        yield "", usual
    apart = (*YEARS, "step", "sex", "length")
    axes = [x for x in data.axes if x not in apart and data.rows[x].nunique() > 1]
    for _, rows in usual.groupby(axes, sort=False, dropna=False) if axes else ():
        if len(rows) >= _ENOUGH_ROWS:
            yield labelled(rows.iloc[0], axes), rows


def _sdnrs(failed: Sequence[tuple[ScoredData, str, float]], trimmed: set[ScoredData]) -> str:
    """For each data set, its SDNR if it fails as a whole, and that of its worst part."""
    texts = []
    for data in dict.fromkeys(data for data, _, _ in failed):
        sdnrs = {labels: sdnr for other, labels, sdnr in failed if other is data}
        figures = [f"{sdnrs.pop(''):.2g}"] if "" in sdnrs else []
        if sdnrs:
            worst = max(sdnrs, key=lambda labels: abs(np.log(max(sdnrs[labels], 1e-300))))
            figures.append(f"{sdnrs[worst]:.2g} for {worst}")
        without = ", without the extreme values" if data in trimmed else ""
        texts.append(f"'{data.name}' in {data.file} (SDNR {', and '.join(figures)}{without})")
    return listing(texts)


def _largest_residual(
    wide: Sequence[tuple[ScoredData, str, float]], trimmed: set[ScoredData]
) -> str:
    """A sentence on the row that makes over a third of a data set's misfit, if one does."""
    for data in dict.fromkeys(data for data, _, _ in wide):
        squares = downweighted(data.rows) ** 2
        if not data.is_binned and data not in trimmed and 3 * squares.max() > squares.sum():
            row = data.rows.iloc[int(squares.argmax())]
            return f" In '{data.name}', {_describe_value(data, row, np.nan)}."
    return ""


def mean_residuals(observations: pd.DataFrame, files: dict[str, str]) -> Iterator[Message]:
    """The data sets that a fit misses as a whole."""
    values = really_observed(observations[observations["sample"].isna()])
    for name, rows in values.groupby("observation", sort=False):
        residuals = rows["residual"][rows["weight"] > 0]
        if len(residuals) < _FEW_ROWS:
            continue
        mean = residuals.mean()
        # A few extreme values can move the mean alone, and have a warning of their own.
        if abs(mean) > _FAR_OFF and np.sign(mean) * residuals.median() > _FAR_OFF / 2:
            yield Message(
                "mean_residual",
                f"The data of '{name}' lie {abs(mean):.3g} standard deviations "
                f"{'above' if mean > 0 else 'below'} the fit on average.",
                "Check their unit, their catchability and their sd.",
                place=files[str(name)],
            )


def observed_in_empty_bins(observations: pd.DataFrame, files: dict[str, str]) -> Iterator[Message]:
    """The data sets with animals that the model rules out, which an added constant lets pass."""
    samples = observations[observations["sample"].notna()]
    for name, rows in samples.groupby("observation", sort=False):
        share = rows["observed"][rows["predicted"] < _NONE].sum() / rows["observed"].sum()
        if share > _TOO_MANY:
            yield Message(
                "empty_bins",
                f"In '{name}', {share:.0%} of the animals are in bins where the model predicts "
                "none.",
                "If the samples include those that are put back, give part = 'total'; otherwise "
                "check the size limit, the selectivity and the unit of length.",
                place=files[str(name)],
            )
