"""Warn of slips in what a rule reads, which the fit may not have scored.

Rows with no weight, tables and numbers in a plan leave no residual, so each value is judged
against the rest of its own series, and against the rule's thresholds.
"""

from collections.abc import Iterator

import numpy as np

from ispm.advice.plan import schema
from ispm.advice.procedures.control_rules import RuleEvaluation
from ispm.advice.simulation.wording import in_zone
from ispm.errors import Message
from ispm.numerics.arrays import Floats
from ispm.tables.suspect_values import suspect_numbers

_JUMP = 4  # The least factor between one value and the next that may be a slip.
_JUMP_IN_SDS = 4
_FEW_STEPS = 5
_MAD_TO_SD = 1.4826
_APART = 5  # The factor by which a threshold may lie beyond every value of its indicator.
_ABOVE_A_SERIES = 2.5  # The same above a series, which shows how high the indicator can go.
_ABOVE_A_RATIO = 1.5  # The same above a series that is relative to its own reference years.
_LIMIT_TO_TRIGGER = 1 / 50
_FIX = "Look for a slipped decimal, a change of unit, or a code for a missing value."


def suspect_values(series: Floats) -> dict[int, str]:
    """What is odd about each value of a series that looks like a slip, by position.

    A slip is a code for a missing value, or is cut off from most of the series by jumps that are
    far larger than its usual ones. So a run of values in another unit is found as well.
    """
    is_code = suspect_numbers(series, is_amount=False).possible_codes
    suspects = dict.fromkeys(np.flatnonzero(is_code).tolist(), "looks like a missing-value code")
    is_positive = (series > 0) & ~is_code
    not_positive = np.flatnonzero((series <= 0) & ~is_code).tolist()
    if is_positive.sum() < 3 or len(not_positive) > 1 + len(series) / 10:
        return suspects  # The series is too short, or is not of positive amounts.
    steps = np.diff(np.log(series[is_positive]))
    sd = _MAD_TO_SD * np.median(np.abs(steps)) if len(steps) >= _FEW_STEPS else 0.0
    # However noisy a series is, a hundredfold jump is worth a look.
    jump = np.clip(_JUMP_IN_SDS * sd, np.log(_JUMP), np.log(100))
    # The way back from a slip may be a little shorter than the way there.
    is_jump = np.abs(steps) > (0.7 * jump if (np.abs(steps) > jump).any() else jump)
    levels = np.append(0.0, np.cumsum(np.where(is_jump, steps, 0.0)))
    levels -= levels[np.argmin([np.abs(levels - x).sum() for x in levels])]
    for at, level in zip(np.flatnonzero(is_positive).tolist(), levels, strict=True):
        if abs(level) > jump:
            suspects[at] = f"is about {float(f'{np.exp(level):.2g}'):,g} times the usual level"
    if np.log(np.median(series[is_positive]) / series[is_positive].min()) < np.log(100):
        suspects |= dict.fromkeys(not_positive, "is not positive, unlike the rest of its series")
    return dict(sorted(suspects.items()))


def indicator_slips(evaluation: RuleEvaluation, rule: schema.Rule) -> Iterator[Message]:
    """The warnings of what a rule has read at the estimates."""
    for name in evaluation.indicators:
        source = getattr(rule, name)
        if not isinstance(source, schema.IndicatorSource):
            continue
        if source.name in evaluation.available.om.extended.designs:
            yield from _in_rows(evaluation, rule, name)
        else:
            yield from _in_table(evaluation, rule, name)
    yield from _thresholds(evaluation, rule)
    if isinstance(rule, schema.HockeyStick):
        yield from _low_limit(evaluation, rule)
    if np.isnan(evaluation.indicators.get("pre_recruits", 0.0)).any():
        yield Message(
            "indicator_missing",
            "it has no value in the last year in some zone, so no rise is allowed there.",
            "Give it as a number, or raise 'average'.",
            place=evaluation.plan.place(evaluation.key("pre_recruits")),
        )


def _in_rows(evaluation: RuleEvaluation, rule: schema.Rule, name: str) -> Iterator[Message]:
    """Slips in the rows of a data set that a rule reads, and any newer rows that it does not."""
    om = evaluation.available.om
    key = evaluation.key(name)
    index = om.regional_indices[key]
    design = index.design
    sheet = design.data.keyed.sheet
    years = evaluation.years_read(rule, name)
    read = set(index.records_read(years))
    for records in index.records_by_series():
        for at, fault in suspect_values(design.data.values[records, 0]).items():
            if (record := records[at]) in read:
                yield Message(
                    "indicator_slip",
                    f"{design.data.values[record, 0]:,.6g} {fault}, and {key} reads it.",
                    _FIX,
                    place=sheet.place(*design.data.source_cells[record][0]),
                )
    newest = max(design.years[x].max() for x in index.records_by_series())
    known = evaluation.available.years_known(getattr(rule, name))
    if isinstance(om.plan.settings, schema.Advice) and newest >= known:
        yield Message(
            "newer_data_unread",
            f"'{design.data.name}' has rows up to {om.year(int(newest))}, but the rule reads none "
            f"after the last fitted year, {om.year(known - 1)}.",
            "To use a newer value, give it as a number.",
            place=om.plan.place(key),
        )


def _in_table(evaluation: RuleEvaluation, rule: schema.Rule, name: str) -> Iterator[Message]:
    """Slips in an output that is worked out from tables alone."""
    om = evaluation.available.om
    output = om.timely_outputs[getattr(rule, name).name]
    if output.node.reads:
        return
    labels = evaluation.control.regions.labels
    read = evaluation.years_read(rule, name)
    places = om.context.inputs.places(output.node, {})
    origin = f" It comes from {'; '.join(places)}." if places else ""
    for label, series in zip(labels, evaluation.history(rule, name)[0].T, strict=True):
        for year, fault in suspect_values(series).items():
            if year in read:
                yield Message(
                    "indicator_slip",
                    f"the value of '{output.name}' for {om.year(year)}{in_zone(label, labels)} "
                    f"{fault}.{origin}",
                    _FIX,
                    place=om.plan.place(evaluation.key(name)),
                )


def _low_limit(evaluation: RuleEvaluation, rule: schema.HockeyStick) -> Iterator[Message]:
    """A hockey stick's limit that is a tiny part of its trigger, and so seems in another unit."""
    om = evaluation.available.om
    limits, triggers = (
        om.geography.each(setting, evaluation.control.regions, evaluation.key(name))
        for name, setting in (("limit", rule.limit), ("trigger", rule.trigger))
    )
    for limit, trigger in zip(limits, triggers, strict=True):
        if 0 < limit < _LIMIT_TO_TRIGGER * trigger:
            yield Message(
                "threshold_out_of_scale",
                f"it is {limit:,.10g}, and the trigger is {trigger:,.10g}.",
                "Check that the two are in one unit.",
                place=om.plan.place(evaluation.key("limit")),
            )


def _figure(value: float) -> str:
    """A number to four significant figures, and with no exponent if it is of a usual size."""
    return f"{float(f'{value:.4g}'):,.10g}"


def _thresholds(evaluation: RuleEvaluation, rule: schema.Rule) -> Iterator[Message]:
    """Thresholds that lie far beyond every value of the indicator that they are set against."""
    om = evaluation.available.om
    regions = evaluation.control.regions
    pairs = {
        "trigger": "indicator",
        "breakpoints": "indicator",
        "pre_recruit_limit": "pre_recruits",
    }
    for threshold_name, name in pairs.items():
        if (setting := getattr(rule, threshold_name, None)) is None:
            continue
        key = evaluation.key(threshold_name)
        history = evaluation.history(rule, name)[0]
        for r, zone_setting in enumerate(om.geography.each(setting, regions, key)):
            threshold = float(np.median(zone_setting))
            values = history[np.isfinite(history[:, r]), r]
            if not (threshold and values.size):
                continue
            least = values[values > 0].min(initial=values.max())
            is_ratio = getattr(rule, "relative_to", None) is not None
            above = _ABOVE_A_RATIO if is_ratio else _ABOVE_A_SERIES
            highest = values.max() * (above if len(values) > _FEW_STEPS else _APART)
            if not least / _APART <= threshold <= highest:
                span = " to ".join(dict.fromkeys(map(_figure, (values.min(), values.max()))))
                verb = "has been" if len(values) > 1 else "is"
                yield Message(
                    "threshold_out_of_scale",
                    f"{threshold:,.10g}{', their median,' if np.ndim(zone_setting) else ''} "
                    f"is far from {evaluation.key(name)}, which {verb} {span}"
                    f"{' of its mean in the years of relative_to' if is_ratio else ''}"
                    f"{in_zone(regions.labels[r], regions.labels)}.",
                    "Check that the two are in one unit, and that neither has a slipped decimal.",
                    place=om.plan.place(key),
                )
