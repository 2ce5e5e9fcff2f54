"""Describe a model from its spec: its structure, processes, fleets, parameters and likelihood."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ispm.charts import PageTable
from ispm.errors import counted, listing
from ispm.fields.axes import DESTINATIONS
from ispm.fields.graph import Input
from ispm.reporting.document.content import Block, Cite, Heading, Table, in_words, paragraph
from ispm.reporting.document.sources import Sources
from ispm.reporting.labels import number
from ispm.runs.labels import floats
from ispm.runs.prior_distances import prior_arguments
from ispm.spec.document import schema
from ispm.spec.model import Model

DEFINITIONS = "tbl-definitions"

_COMMENT = re.compile(r"""('[^'\n]*'|"[^"\n]*")|#.*""")
_LONGEST_FORMULA = 240
_CONDITIONING = {
    "catch": "Conditioned on its catch",
    "effort": "Conditioned on its effort",
    "F": "Driven by F",
    "harvest_rate": "Driven by its harvest rate",
}
_PARTS = {
    "landed": "Animals of the kind that are retained",
    "discarded": "Animals of the kind that are discarded",
    "total": "All that are captured, including the undersized and other discards",
}
_DISTRIBUTIONS = {
    "sqrt_normal": "normal in the square root",
    "dirichlet_multinomial": "Dirichlet-multinomial (Thorson et al. 2017)",
    "robust_normal": "robust normal (Fournier et al. 1998)",
    "dirichlet": "Dirichlet",
    "logistic_normal": "logistic-normal (Schnute and Richards 1995)",
}


def model_blocks(sources: Sources) -> Iterator[Block]:
    """The description of a model."""
    model = sources.model
    yield Heading("Structure")
    yield from _structure(model)
    yield Heading("Population dynamics")
    yield from _dynamics(sources)
    if model.spec.fleets:
        yield Heading("Fleets")
        yield paragraph(
            "A fleet's selectivity is its rate of capture relative to its rate of fishing. Animals "
            "that are captured are retained or discarded, and a share of the discards dies (",
            Cite("tbl-fleets"),
            ").",
        )
        yield Table("tbl-fleets", _fleets(sources))
    if len(sources.fit.parameters):
        yield Heading("Parameters")
        yield from _parameters(sources)
    yield Heading("Likelihood and estimation")
    yield from _likelihood(sources)


def definitions(spec: schema.Spec) -> Iterator[Block]:
    """The spec's named formulas, for an appendix."""
    rows = [[name, formula(value)] for name, value in spec.quantities.items()]
    for name, x in ((name, x) for name, x in spec.outputs.items() if x.value is not None):
        per = "" if x.per is None else f", per {formula(x.per)}"
        step = "" if x.step is None else f", in step {x.step}"
        rows.append([f"{name} (output)", formula(x.value) + per + step])
    if rows:
        caption = (
            "The model's named quantities, as its spec defines them. The other names in formulas "
            "are parameters, input tables and ispm's functions. An output is added up over the "
            "classes of the stock."
        )
        yield Table(DEFINITIONS, PageTable(["Quantity", "Definition"], rows, (), caption))


def formula(value: object) -> str:
    """A number, or a formula on one line and without its comments."""
    if isinstance(value, float):
        return f"{value:g}"
    text = " ".join(_COMMENT.sub(r"\1", str(value)).split())
    return (
        text if len(text) <= _LONGEST_FORMULA else f"{text[:_LONGEST_FORMULA]} ... (see the spec)"
    )


def _structure(model: Model) -> Iterator[Block]:
    axes = model.axes
    steps = axes.size("step")
    classes = [name for name in axes.stock if axes.size(name) > 1 or name == "length"]
    text = (
        f"This is an integrated, length-structured model. It follows the numbers of animals by "
        f"{in_words(classes)}, from {axes['year'].labels[0]} to {axes.last_year}, in "
        f"{counted(steps, 'time step')} a year ("
    )
    start = f" It also gives the stock at the start of {axes.last_year + 1}." * axes.next_start
    yield paragraph(text, Cite("tbl-dimensions"), f").{start}")
    rows = []
    for name, axis in sorted(axes.by_name.items(), key=lambda x: x[1].is_grouping):
        labels = axis.labels[: axes.size(name)]
        if name == "year":
            shown = f"{labels[0]} to {labels[-1]}"
        elif name == "length":
            shown = _length_bins(model)
        else:
            shown = listing(labels, 16) + (f" (groups of {axis.base})" if axis.is_grouping else "")
        if name not in (*DESTINATIONS, "fleet"):
            rows.append([name, str(len(labels)), shown])
    columns = ["Dimension", "Number", "Classes"]
    yield Table("tbl-dimensions", PageTable(columns, rows, ["Number"], "The model's dimensions."))


def _length_bins(model: Model) -> str:
    edges = model.axes.edges
    unit = f" {model.axes['length'].unit}".rstrip()
    widths = np.diff(edges)
    if np.allclose(widths, widths[0]):
        bins = f"Bins of {widths[0]:g}{unit}, from {edges[0]:g}{unit}"
    else:
        bins = f"Bins with lower edges of {', '.join(f'{x:g}' for x in edges[:-1])}{unit}"
    by_sex = model.spec.axes["length"].last_bin
    others = "".join(f", and at {edge}{unit} for {sex}" for sex, edge in by_sex.items())
    return f"{bins}. The plus group begins at {edges[-2]:g}{unit}{others}"


def _dynamics(sources: Sources) -> Iterator[Block]:
    model = sources.model
    spec = model.spec
    labels = model.axes["step"].labels if "step" in model.axes else ()
    moments = [x for x in model.structure.dynamics.schedule if x.event is not None]
    rows = []
    for name, event in spec.events.items():
        steps = [x.step for x in moments if x.name == name]
        is_fished = any(getattr(x.event, "fleets", ()) for x in moments if x.name == name)
        when = (
            "all"
            if len(steps) == len(labels)
            else listing([labels[k] for k in steps if labels], 99)
        )
        rows.append([name, *([when or "none"] if labels else []), _process(event, is_fished)])
    named: list[str | Cite] = (
        [" Names in formulas are defined in ", Cite(DEFINITIONS), "."] if spec.quantities else []
    )
    yield paragraph(
        f"Within each {'time step' if labels else 'year'}, processes act in the order of ",
        Cite("tbl-processes"),
        ".",
        *named,
    )
    columns = ["Event", *(["Time steps"] if labels else []), "Process"]
    yield Table("tbl-processes", PageTable(columns, rows, (), "The processes, in their order."))
    yield paragraph(_initial_state(sources))


def _process(event: schema.Event, is_fished: bool) -> str:
    match event:
        case schema.RecruitmentSettings():
            lengths = event.length_share
            parts = [
                f"Recruitment. Number: {formula(event.recruits)}",
                "All enter the first length bin"
                if lengths is None
                else f"Length distribution: {formula(lengths)}",
                *([] if event.sex_share is None else [f"Sex ratio: {formula(event.sex_share)}"]),
                *(f"Their {axis} is {label}" for axis, label in event.state.items()),
            ]
        case schema.GrowthSettings():
            parts = [
                f"Growth, by a size-transition matrix: {formula(event.matrix)}",
                *([] if event.moult is None else [f"Moult probability: {formula(event.moult)}"]),
                *(f"Of those that moult, {_change(x)}" for x in event.moulted),
                *(f"Of those that do not, {_change(x)}" for x in event.not_moulted),
            ]
        case schema.MovementSettings():
            given = {
                "Share that moves": event.share,
                "Matrix": event.matrix,
                "Routes": event.routes,
            }
            parts = ["Movement between areas"]
            parts += [f"{key}: {formula(x)}" for key, x in given.items() if x is not None]
        case schema.MortalitySettings():
            parts = [
                "Natural and fishing mortality together, by the catch equation of Baranov (1918)"
                if is_fished
                else "Natural mortality alone",
                f"Natural mortality per year: {formula(event.natural)}",
                *([f"The stock is split by {x.axis}" for x in [event.mixture] if x]),
            ]
        case schema.HarvestSettings():
            parts = ["Fishing in an instant, by harvest rates, with no natural mortality"]
        case schema.AgeingSettings():
            parts = ["Ageing. The last age is a plus group"]
        case schema.TransitionSettings():
            parts = [f"A transition, in which {_change(event)}"]
    return ". ".join(parts) + "."


def _change(change: schema.StateChange) -> str:
    share = "" if change.share == 1 else f" (share: {formula(change.share)})"
    return f"{change.axis} changes from {change.source} to {change.to}{share}"


def _initial_state(sources: Sources) -> str:
    initial = sources.model.spec.initial
    if initial.numbers is not None:
        return (
            f"The initial numbers are not in equilibrium, but given by: {formula(initial.numbers)}."
        )
    fishing = sources.fleet_labels(list(initial.fleets))
    state = f"equilibrium under fishing by {fishing}" if fishing else "the unfished equilibrium"
    changes = in_words([f"{name} = {formula(x)}" for name, x in initial.quantities.items()])
    changes = changes and f", except that {changes}"
    return f"The stock starts in {state}, with the first year's inputs{changes}."


def _fleets(sources: Sources) -> PageTable:
    rows = []
    for name, fleet in sources.model.spec.fleets.items():
        role = _CONDITIONING.get(fleet.driven_by or "", "Survey: takes no catch")
        role += f" in {fleet.catch_in}" if fleet.driven_by == "catch" else ""
        role += f" ({formula(fleet.driver)})" if fleet.driver is not None else ""
        role += f", in step {in_words(fleet.steps)}" if fleet.steps else ""
        selectivity = _setting(sources.model, name, fleet.selectivity)
        if fleet.relative_F is not None:
            selectivity += f"; relative F: {formula(fleet.relative_F)}"
        retention = (
            "1" if fleet.retention is None else _setting(sources.model, name, fleet.retention)
        )
        if fleet.high_grading is not None:
            retention += f"; high-grading: {formula(fleet.high_grading)}"
        mortality = fleet.discard_mortality or 0.0
        deaths = _setting(sources.model, name, mortality) if fleet.driven_by else ""
        rows.append([sources.displays.fleet(name).label, role, selectivity, retention, deaths])
    columns = ["Fleet", "Role", "Selectivity", "Retention", "Discard mortality"]
    return PageTable(columns, rows, (), "The fleets.")


def _setting(model: Model, fleet: str, value: object) -> str:
    """A fleet's formula. If that only names a table, the fleet's values in it follow."""
    text = formula(value)
    if text not in model.spec.tables:
        return text
    inputs = model.inputs.copy()
    node = inputs.table(text)
    assert isinstance(node, Input)
    values = np.asarray(inputs.arrays[node.name], float)
    if "fleet" in (axes := list(node.shape)):
        values = np.take(
            values, [list(model.axes["fleet"].labels).index(fleet)], axes.index("fleet")
        )
    known = values[np.isfinite(values)]
    return f"{text} ({_span(known)})" if known.size else text


def _span(values: Sequence[float] | np.ndarray) -> str:
    """One number, or the range of several."""
    low, high = number(min(values), 3), number(max(values), 3)
    return (low if low == high else f"{low} to {high}").replace("-", "\N{MINUS SIGN}")


def _parameters(sources: Sources) -> Iterator[Block]:
    fit, spec = sources.fit, sources.model.spec
    rows = []
    for name, cells in fit.parameters.groupby("parameter", sort=False):
        declared = spec.parameters[str(name)]
        free = cells[~cells["fixed"]]
        notes = {
            f"{declared.scale} scale": declared.scale != "linear" and len(free),
            "random effects": declared.random,
            "sum to zero": declared.sum_to_zero,
            f"{free['at_bound'].sum()} on a bound": free["at_bound"].any(),
        }
        rows.append(
            [
                str(name) + (f" by {', '.join(declared.by)}" if declared.by else ""),
                _count(len(free), len(cells)),
                _span(floats(cells["estimate"])) + _error(cells),
                _bounds(free),
                _prior(cells, declared, spec),
                "; ".join(note for note, applies in notes.items() if applies),
            ]
        )
    yield paragraph(
        f"The model has {counted(fit.summary['n_parameters'], 'parameter')} to estimate (",
        Cite("tbl-parameters"),
        ").",
    )
    caption = (
        "The parameters, with any standard error in brackets. Where one has several values, bounds "
        "or priors, their range is given. A normal prior has its mean and sd, and a lognormal its "
        "median and the sd of the logarithm."
    )
    columns = ["Parameter", "Estimated", "Value", "Bounds", "Prior", "Notes"]
    yield Table("tbl-parameters", PageTable(columns, rows, (), caption))


def _count(estimated: int, count: int) -> str:
    return str(count) if estimated == count else f"{estimated} of {count}" if estimated else "fixed"


def _error(cells: pd.DataFrame) -> str:
    error = floats(cells["se"])[0]
    return f" ({number(error, 2)})" if len(cells) == 1 and error > 0 else ""


def _bounds(cells: pd.DataFrame) -> str:
    lower, upper = floats(cells["lower_bound"]), floats(cells["upper_bound"])
    if not np.isfinite([lower, upper]).any():
        return ""
    return f"[{_span(lower)}, {_span(upper)}]".replace("inf", "\N{INFINITY}")


def _prior(cells: pd.DataFrame, declared: schema.Parameter, spec: schema.Spec) -> str:
    rows = cells[cells["prior"].notna()]
    if rows.empty:
        return ""
    family = rows["prior"].iloc[0]
    first, second = map(_span, prior_arguments(rows))
    if (spread := getattr(declared.prior, family)[1]) in spec.parameters:
        second = spread
    some = f" on {len(rows)}" if len(rows) < len(cells) else ""
    return f"{family}({first}, {second}){some}"


def _likelihood(sources: Sources) -> Iterator[Block]:
    spec = sources.model.spec
    rows = [
        [
            sources.displays.data_set(name).label,
            _prediction(x),
            _distribution(x),
            _settings(x),
            formula(x.weight),
        ]
        for name, x in spec.observations.items()
        if name in sources.fit.summary["components"]
    ]
    penalties = [[name, _penalty(x), formula(x.weight)] for name, x in spec.penalties.items()]
    pieces: list[str | Cite] = ["The objective is the sum of the data's negative log-likelihoods"]
    pieces += [" (", Cite("tbl-likelihood"), ")"] if rows else []
    pieces += [", the penalties (", Cite("tbl-penalties"), ")"] if penalties else []
    yield paragraph(*pieces, f" and any negative log priors. {_estimation(sources)}")
    if rows:
        columns = ["Data set", "Predicted from", "Distribution", "Settings", "Weight"]
        caption = (
            "The likelihood of each data set. Unless a setting replaces them, standard deviations "
            "and sample sizes are those given with the data."
        )
        yield Table("tbl-likelihood", PageTable(columns, rows, (), caption))
    if penalties:
        columns = ["Penalty", "Term", "Weight"]
        yield Table("tbl-penalties", PageTable(columns, penalties, (), "The penalties."))


def _prediction(data_set: schema.Observation) -> str:
    """What in the model a data set is compared with."""
    if (predicted := getattr(data_set, "predicted", None)) is not None:
        return formula(predicted)
    if (part := getattr(data_set, "part", None)) is not None:
        measure = getattr(data_set, "measure", None)
        return _PARTS[part] + (f", in {measure}" if measure else "")
    return "Recruits" if data_set.kind == "settlement" else ""


def _distribution(term: schema.Observation | schema.Penalty) -> str:
    name = _DISTRIBUTIONS.get(term.distribution, term.distribution)
    if (freedom := getattr(term, "student_t", None)) is not None:
        name += f", with Student's t errors ({formula(freedom)} degrees of freedom)"
    return name


def _settings(data_set: schema.Observation) -> str:
    """What the spec says of a data set's precision and scale."""
    keys = ("sd", "sigma", "measurement_sd", "sample_size", "theta", "correlation", "catchability")
    parts = []
    for key in (x for x in keys if x in data_set.model_fields_set):
        value = getattr(data_set, key)
        if isinstance(value, schema.SolvedCatchability | schema.SolvedSigma):
            text = "analytic" + (f", by {in_words(value.solved_by)}" if value.solved_by else "")
            if floor := getattr(value, "floor", 0):
                text += f", at least {formula(floor)}"
        else:
            text = formula(value)
        parts.append(f"{key.replace('_', ' ')}: {text}")
    return "; ".join(parts)


def _penalty(penalty: schema.Penalty) -> str:
    if penalty.negative_log_likelihood is not None:
        return f"Negative log-likelihood: {formula(penalty.negative_log_likelihood)}"
    centre = "median" if penalty.distribution == "lognormal" else "mean"
    return (
        f"{formula(penalty.value)} is {_distribution(penalty)}, with {centre} "
        f"{formula(penalty.mean)} and sd {formula(penalty.sd)}"
    )


def _estimation(sources: Sources) -> str:
    fit, spec = sources.fit, sources.model.spec
    if fit.summary["command"] != "fit":
        return "It was not minimised: the model was run at its starting values."
    text = "It was minimised by a quasi-Newton search with exact gradients."
    if random := [name for name, x in spec.parameters.items() if x.random]:
        how = {
            "laplace": "were integrated out by the Laplace approximation",
            "fixed_point": "had their standard deviations estimated by a fixed-point iteration",
        }
        text += f" The random effects ({in_words(random)}) {how[spec.fit.random]}."
    if not fit.series["se"].notna().any():
        return f"{text} There are no standard errors."
    return (
        f"{text} Standard errors are from the Hessian and the delta method, and treat any "
        "parameter that is on a bound as known."
    )
