"""Say, in words, what each input of a model that varies by year does in the future."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from ispm.advice.operating_model.conditioning import ConditionedModel
from ispm.advice.operating_model.model import OperatingModel
from ispm.advice.simulation.wording import years_of
from ispm.advice.uncertainty.autoregression import autocorrelation
from ispm.advice.uncertainty.future_deviations import DeviationProcess
from ispm.errors import listing
from ispm.fields.graph import Evaluator, Node, Reads, walk


def parameter_assumption(conditioned: ConditionedModel) -> str:
    """Where the parameters of each draw come from."""
    inputs = conditioned.inputs
    if inputs.uncertainty == "mcmc" and inputs.posterior is not None:
        return f"drawn from the posterior's {len(inputs.posterior):,} draws"
    if inputs.source == "none":
        values = "estimates" if inputs.is_fitted else "starting values"
        return f"held at their {values}, so their uncertainty is left out"
    held = inputs.fit.summary["on_bound"]
    text = "drawn from the Hessian's normal, within their bounds"
    return f"{text}; the {len(held)} on a bound are held there" if held else text


def input_assumptions(
    conditioned: ConditionedModel, om: OperatingModel, *, is_random: bool
) -> Iterator[tuple[str, str]]:
    """The name of each input, and what it does. The scenario's changes are stated apart.

    Args:
        is_random: Whether deviations are drawn, as they are everywhere but at equilibrium.
    """
    changed = {x.target.partition(".")[0] for x in om.scope.changes if not x.is_random}
    varied = {x.target.partition(".")[0] for x in om.scope.changes if x.is_random}
    for name, text in _unchanged(conditioned, om, is_random):
        if name in changed:
            yield name, f"{text}, but for its change"
        elif name in varied:
            yield name, f"{text}, but for its random variation"
        else:
            yield name, text
    for name, variation in om.period.variation.items():
        factor = (
            f"one lognormal factor a year from {om.year(om.axes.history)}, of mean 1 and log sd "
            f"{variation.sd:g}"
        )
        yield name, f"{listing(variation.of)} times {factor}".lstrip()


def _unchanged(
    conditioned: ConditionedModel, om: OperatingModel, is_random: bool
) -> Iterator[tuple[str, str]]:
    context = om.context
    spec = context.spec
    last = om.year(om.axes.history - 1)
    values = conditioned.centre
    yield "parameters", parameter_assumption(conditioned)
    if om.period.start < om.axes.history:
        yield (
            "fitted years",
            f"up to {last}, inputs and deviations are the fit's, but fishing and any changes are "
            "the scenario's",
        )
    for name, process in om.processes(values).items():
        yield name, _deviation(conditioned, om, process, is_random)
    yield from (("recruitment", text) for text in _recruitment(om))
    names = context.inputs.parameters_in(om.read)
    for name, parameter in spec.parameters.items():
        blocks = [om.axes[x] for x in parameter.by if om.axes[x].base == "year" and x != "year"]
        if name in names and blocks:
            later = slice(om.axes.history - 1, max(om.period.end, om.axes.history))
            if om.axes.next_start:
                yield name, f"the block that holds {last + parameter.ahead} goes on"
            elif any(np.ptp(axis.membership[later]) for axis in blocks):
                yield name, f"follows its blocks after {last}, and the last of them goes on"
            else:
                yield name, f"the block that holds {last} goes on"
    columns = context.inputs.columns
    for name in dict.fromkeys(
        x.table for node, x in columns.items() if node in om.read and "year" in node.shape
    ):
        if name not in om.plan.settings.tables:
            closed = "".join(
                f", but for {fleet} at those for {om.year(year)}, when it last fished"
                for fleet, (table, year) in om.extended.held_discard_mortality.items()
                if table == name
            )
            yield name, f"held at its values for {last + spec.tables[name].ahead}{closed}"
        else:
            then = "last year" if spec.tables[name].default is None else "default"
            yield name, f"its own rows, and then its {then}"
    yield from _trends(
        om, {name: x[0] for name, x in om.inputs(values, None, om.axes.history).items()}
    )


def _recruitment(om: OperatingModel) -> Iterator[str]:
    parts = set(walk(om.recruits))
    changes = [change for change, switch in om.scope.switches.items() if switch in parts]
    if om.context.spec.roles.recruitment_deviations == []:
        yield "the spec declares that no parameter is a deviation of it"
    elif not any(x.sets_recruits for x in om.deviations):
        if any(change.is_random for change in changes):
            yield "it has no deviations by year, and varies only by the plan's variation"
        else:
            yield "it has no deviations by year, so it does not vary at random"
    if any(x.reads_stock for x in om.recruits):
        targets = listing(dict.fromkeys(x.target for x in changes if not x.is_random))
        exception = f", but for the change to {targets}" if targets else ""
        yield f"it follows the model's stock-recruit curve{exception}"


def _deviation(
    conditioned: ConditionedModel, om: OperatingModel, process: DeviationProcess, is_random: bool
) -> str:
    """What a parameter by year does, from the same process by which it is drawn."""
    history = om.axes.history
    settings = om.extended.layout.settings
    deviation = process.deviation
    origin = "estimated" if conditioned.inputs.is_fitted else "given"
    past = f"as {origin} up to {om.year(history + deviation.ahead - 1)}, and then"
    cells = deviation.positions[-1]
    if (cells < 0).all():
        return f"{past} at its 'elsewhere', since it has no cells in the future"
    if deviation.autoregressed is not None:
        past += ", as an autoregressive series,"
    years = years_of(om, process.span)
    is_resampled = is_random and process.is_random and not process.is_constant
    centre = _centre(om, process, "those years" if is_resampled else years)
    if not (is_random and process.is_random):
        is_level = deviation.is_step and not (
            process.centre.any() or settings.on_logit[cells].any()
        )
        return f"{past} level" if is_level else f"{past} held at {centre}"
    if is_resampled:
        text = f"resampled from {years} about {centre}, with {_autocorrelation(process, origin)}"
        if len(cells) > 1:
            text += ", keeping the correlation between its cells"
        if process.is_uncertain:
            text += f", and allowing for the error in its {_uncertain(process)}"
    elif process.has_prior.any():
        rho = f"an autocorrelation of {process.autocorrelation or 0:g}"
        if deviation.autoregressed and process.autocorrelation is None:
            rho = "the formula's autocorrelation"
        text = (
            f"drawn about {centre} with its prior's sd and {rho}, since it does not vary in {years}"
        )
    else:
        return f"{past} kept about {centre}, since it has no prior and does not vary in {years}"
    is_bounded = np.isfinite(settings.upper[cells]).any()
    return f"{past} {text}, within its bounds" if is_bounded else f"{past} {text}"


def _centre(om: OperatingModel, process: DeviationProcess, years: str) -> str:
    """The value about which a deviation varies. Its cells may differ in that."""
    settings = om.extended.layout.settings
    cells = process.deviation.positions[-1]
    if len(process.span) == 1:
        mean = f"its value for {years}"
    elif process.exponent.any():
        mean = f"the value that gives the mean recruitment of {years}"
    else:
        kind = "geometric mean" if settings.on_log[cells[cells >= 0]].any() else "mean"
        mean = f"its {kind} for {years}"
    fixed = np.where(process.has_prior, "its prior's centre", "its start")
    return " or ".join(dict.fromkeys(np.where(process.is_centred, fixed, mean)[cells >= 0]))


def _uncertain(process: DeviationProcess) -> str:
    """The parameters of an autoregression that each replicate draws."""
    names = ["variance"] if process.is_centred.all() else ["mean", "variance"]
    if process.autocorrelation is None:
        names.append("autocorrelation")
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _autocorrelation(process: DeviationProcess, origin: str) -> str:
    if process.autocorrelation is not None:
        return f"the plan's autocorrelation of {process.autocorrelation:g}"
    return f"each draw's own autocorrelation ({autocorrelation(process.past)[0]:.2f} as {origin})"


def _trends(om: OperatingModel, inputs: Mapping[str, np.ndarray]) -> Iterator[tuple[str, str]]:
    """Quantities that are by year in their own right, through `year` or a running total."""
    value = Evaluator.of({**om.context.inputs.arrays, **inputs})
    drawn = {x.name for x in om.deviations}
    leaves = _yearly_leaves(om.read)
    random = {switch for change, switch in om.scope.switches.items() if change.is_random}
    first = om.axes.history - 1
    last = om.period.end - 1
    if last <= first:
        return
    for name, node in om.scope.quantities_read().items():
        parts = set(walk([node]))
        is_drawn = not drawn.isdisjoint(om.context.inputs.parameters_in(parts))
        if (
            node.reads & ~Reads.PARAMETERS
            or is_drawn
            or not _yearly_leaves(parts) <= leaves
            or node.shape.get("year", 0) <= last
        ):
            continue
        with np.errstate(all="ignore"):
            field = value(node)
        then, *later = (np.asarray(field.take("year", k).values) for k in range(first, last + 1))
        is_same = [np.allclose(then, x, rtol=1e-9, atol=0, equal_nan=True) for x in later]
        if all(is_same):
            text = f"stays as in {om.year(first)}"
        else:
            shown = is_same.index(False) if is_same[-1] else len(later) - 1
            text = (
                f"follows its formula, with a mean of {then.mean():.4g} in {om.year(first)} and "
                f"{later[shown].mean():.4g} in {om.year(first + 1 + shown)}"
            )
        yield name, text if random.isdisjoint(parts) else f"{text}, before random variation"


def _yearly_leaves(nodes: Iterable[Node]) -> set[Node]:
    return {x for x in nodes if "year" in x.shape and not x.arguments}
