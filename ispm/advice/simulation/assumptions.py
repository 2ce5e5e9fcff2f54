"""Say, in words, what each input that varies by year does in the future."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from ispm.advice.operating_model.conditioning import ConditionedModel
from ispm.advice.operating_model.fishing_controls import SPLIT, FishingControl
from ispm.advice.operating_model.model import OperatingModel
from ispm.advice.plan import schema
from ispm.advice.uncertainty.future_deviations import Deviation
from ispm.errors import listing
from ispm.fields.graph import Evaluator, Reads, walk


def assumption_table(
    conditioned: ConditionedModel, operating_models: Mapping[str, OperatingModel]
) -> pd.DataFrame:
    """A row for each input and rule; `scenario` lists those that it holds in, unless all."""
    holders: dict[tuple[str, str], dict[str, None]] = {}
    for name, om in operating_models.items():
        for line in (*_inputs(conditioned, om), *_scenario(om), *_loop(om)):
            holders.setdefault(line, {})[name] = None
    rows = [
        (None if len(names) == len(operating_models) else ", ".join(names), *line)
        for line, names in sorted(holders.items(), key=lambda x: -len(x[1]))
    ]
    table = pd.DataFrame(rows, columns=["scenario", "input", "rule"])
    return table.astype("str").where(table.notna())


def in_words(table: pd.DataFrame) -> list[str]:
    """Each row of a table of assumptions as a sentence."""
    return [": ".join(filter(pd.notna, row)) + "." for row in table.to_numpy()]


def _inputs(conditioned: ConditionedModel, om: OperatingModel) -> Iterator[tuple[str, str]]:
    context = om.context
    last = om.year(om.axes.history - 1)
    spec = context.spec
    values = conditioned.centre
    yield "parameters", _uncertainty(conditioned)
    if om.period.start < om.axes.history:
        yield "fitted years", f"up to {last}, every input and deviation is as it was fitted"
    for deviation in om.deviations:
        yield deviation.name, _deviation(om, deviation, values[0])
    if spec.roles.recruitment_deviations == []:
        yield "recruitment", "the spec declares that no parameter is a deviation of it"
    elif not any(x.sets_recruits for x in om.deviations):
        yield "recruitment", "it has no deviations by year, so it does not vary at random"
    if any(x.reads_stock for x in om.recruits):
        yield "recruitment", "it follows the model's stock-recruit curve"
    names = context.inputs.parameters_in(om.read)
    for name, given in spec.parameters.items():
        if name in names and any(om.axes[x].base == "year" and x != "year" for x in given.by):
            yield name, f"the block that holds {last} goes on"
    columns = context.inputs.columns
    for name in dict.fromkeys(
        x.table for node, x in columns.items() if node in om.read and "year" in node.shape
    ):
        if name not in om.plan.settings.tables:
            yield name, f"held at its values for {last + spec.tables[name].ahead}"
        else:
            then = "last year" if spec.tables[name].default is None else "default"
            yield name, f"its own rows, and then its {then}"
    yield from _trends(
        om, {name: x[0] for name, x in om.inputs(values, None, om.axes.history).items()}
    )
    for name, variation in om.period.variation.items():
        factor = f"one lognormal factor a year, of mean 1 and log sd {variation.sd:g}"
        yield name, f"{listing(variation.of)} times {factor}".lstrip()


def _uncertainty(conditioned: ConditionedModel) -> str:
    if conditioned.inputs.uncertainty == "mcmc":
        return "drawn from the posterior"
    if conditioned.inputs.uncertainty == "none" or conditioned.normal is None:
        return "held at their estimates, so their uncertainty is left out"
    held = conditioned.inputs.fit.summary["on_bound"]
    text = "drawn from the Hessian's normal, within their bounds"
    return f"{text}; the {len(held)} on a bound are held there" if held else text


def _deviation(om: OperatingModel, deviation: Deviation, values: np.ndarray) -> str:
    rule = om.period.recruitment
    history = om.axes.history
    span = (
        om.recruitment_years(history)
        if deviation.sets_recruits
        else range(om.extended.first_observed, history)
    )
    years = "-".join(dict.fromkeys(str(om.year(x)) for x in (span[0], span[-1])))
    seen = f"as estimated up to {om.year(history + deviation.ahead - 1)}, and then "
    if (deviation.positions[-1] < 0).all():
        return f"{seen}at its 'elsewhere', since it has no cells in the future"
    if deviation.sets_recruits and rule.method == "hold":
        return seen + ("level" if deviation.is_step else f"held at its mean for {years}")
    own = deviation.positions[span.start : span.stop]
    if np.ptp(np.where(own >= 0, values[own], values[own[-1]][None]), axis=0).max() < 1e-12:
        return f"{seen}drawn from its prior if it has one, since it does not vary in {years}"
    has_prior = (om.extended.layout.settings.prior_precision[deviation.positions[-1]] > 0).any()
    centre = "its start" if deviation.is_step else "its mean"
    if has_prior and (deviation.is_step or not deviation.sets_recruits or rule.method == "curve"):
        centre = "its prior's centre"
    return (
        f"{seen}resampled from {years} about {centre}, with its autocorrelation and its "
        "correlation between cells"
    )


def _trends(om: OperatingModel, inputs: Mapping[str, np.ndarray]) -> Iterator[tuple[str, str]]:
    """Quantities that are by year in their own right, through `year` or a running total."""
    value = Evaluator.of({**om.context.inputs.arrays, **inputs})
    scope = om.scope
    drawn = {x.name for x in om.deviations}
    leaves = {x for x in om.read if "year" in x.shape and not x.arguments}
    first = om.axes.history - 1
    last = om.period.end - 1
    for name, node in scope.quantities_read().items():
        parts = set(walk([node]))
        own = {x for x in parts if "year" in x.shape and not x.arguments}
        is_drawn = not drawn.isdisjoint(om.context.inputs.parameters_in(parts))
        if (
            node.reads & ~Reads.PARAMETERS
            or is_drawn
            or not own <= leaves
            or node.shape.get("year", 0) <= max(first, last)
        ):
            continue
        with np.errstate(all="ignore"):
            found = value(node)
        then, later = (np.asarray(found.take("year", k).values) for k in (first, last))
        if np.allclose(then, later, rtol=1e-9, atol=0, equal_nan=True):
            yield name, f"stays as in {om.year(first)}"
        else:
            yield (
                name,
                f"follows its formula, with a mean of {then.mean():.4g} in {om.year(first)} and "
                f"{later.mean():.4g} in {om.year(last)}",
            )


def _scenario(om: OperatingModel) -> Iterator[tuple[str, str]]:
    for control in om.controls:
        yield listing(om.accounts.fleets[k] for k in control.fleets), _control(om, control)
    for change in om.scope.changes:
        if not change.is_random:
            yield (
                change.target,
                f"{'times ' if change.scales else ''}{change.value} from {om.year(change.first)}",
            )
    if (closed := om.scenario.closed) is not None:
        yield (
            "closed",
            f"where {closed}; catch moves to what is open in its zone, and effort is lost",
        )
    if power := om.scenario.follow_catch_rates:
        yield (
            "fishing",
            f"moves within each zone with last year's catch rates, to the power {power:g}",
        )


def _loop(om: OperatingModel) -> Iterator[tuple[str, str]]:
    settings = om.plan.settings
    procedure = om.scenario
    if not isinstance(settings, schema.MSEPlan) or not isinstance(procedure, schema.Procedure):
        return
    errors = settings.errors
    yield (
        "implementation",
        f"what is done is {1 + errors.overrun:g} times what is ordered, with a log sd of "
        f"{errors.implementation:g}",
    )
    for name, design in om.sampled.items():
        scaled = "" if design.data.bins[0] else f", with {errors.observation:g} times their sds"
        yield name, f"the rows of the last {design.recent} years recur in turn{scaled}"
    if om.sampled:
        yield "lag", f"a limit is set from the data up to {procedure.lag} year(s) before its own"
    if procedure.rule is not None and om.sampled:
        yield (
            "fallback",
            f"with no data or no fit, {procedure.rule.fallback:g} times the last limit",
        )


def _control(om: OperatingModel, control: FishingControl) -> str:
    start = om.period.start
    recent = f"{om.year(max(start - om.plan.settings.recent_years, 0))}-{om.year(start - 1)}"
    if control.formula is not None:
        return (
            f"driven by {control.formula.driven_by} = "
            f"{control.formula.driver or control.formula.driven_by}"
        )
    if not control.key:
        return (
            f"goes on at its mean {'catch' if control.kind == 'recent' else 'rate of fishing'} of "
            f"{recent}"
        )
    split = (
        f"split as in {recent}"
        if om.scenario.split is None or control.kind not in SPLIT
        else f"split by {om.scenario.split}"
    )
    if (rule := om.scenario.rule) is not None and control.kind == "rule":
        return f"catch set by the {rule.kind} rule, {split}"
    paths = (
        f"{label} {listing((f'{x:,.10g}' for x in path), 4)}"
        for label, path in zip(control.regions.labels, control.amounts.T, strict=True)
    )
    text = f"{control.kind} of {'; '.join(paths).removeprefix('all ')}, {split}"
    return text if control.quota is None else f"{text}, until the quota is taken"
