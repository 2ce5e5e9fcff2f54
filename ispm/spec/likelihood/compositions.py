"""Build the term of an observation whose records are samples sorted into bins."""

import numpy as np

from ispm.errors import InputError, Message, listing
from ispm.fields.axes import DESTINATIONS, Axes
from ispm.fields.graph import Evaluator, Node
from ispm.fields.operations import mix
from ispm.fields.specialise import at, stack
from ispm.observations.compositions import OF_SHARES, CompositionTerm
from ispm.spec.document import schema
from ispm.spec.likelihood.length_tails import fold_tails
from ispm.spec.likelihood.measured_lengths import (
    between_edges,
    in_wider_bins,
    is_measured,
    read_measured,
    refuse_straddling,
)
from ispm.spec.likelihood.pooling import pooled
from ispm.spec.likelihood.proportions import over_all_lengths, read_proportions
from ispm.spec.likelihood.rows import Rows
from ispm.spec.likelihood.samples import may_pool, read_samples
from ispm.spec.resolve import ranges
from ispm.spec.resolve.scope import BuildContext, Scope
from ispm.tables.bin_names import with_lower_edges
from ispm.tables.faults import Faults
from ispm.tables.keys import KeyedSheet
from ispm.tables.sheet import Sheet

_APPLIES_TO = {
    "theta": ("dirichlet_multinomial", "dirichlet"),
    "constant_observed": ("multinomial", *OF_SHARES),
    "sample_size": ("multinomial", "dirichlet_multinomial", "robust_normal", "dirichlet"),
    "sigma": ("logistic_normal",),
    "correlation": ("logistic_normal",),
}
_NEEDS = {
    "dirichlet_multinomial": (
        "theta",
        "Name a parameter on the log scale: a sample counts for about theta / (1 + theta) of "
        "its size.",
    ),
    "logistic_normal": (
        "sigma",
        "Give the sd of the errors in the log shares, or name a parameter on the log scale.",
    ),
}
_MOST_FOR_SHARES = 1.5  # The total of a sample that is given as shares, however rounded.
_CORRELATION = ranges.Range(0.0, 1 - 1e-9, "It should be at least 0, and below 1")


def check_bins(
    context: BuildContext, key: str, settings: schema.Composition, predicted: Node
) -> None:
    """Refuse bins, or joint axes, that do not suit the model's."""
    edges = context.axes["length"].labels
    if isinstance(settings, schema.Lengths):
        name, named = "joint", settings.joint
        if settings.bins and settings.bins != [edge for edge in edges if edge in settings.bins]:
            raise context.error(
                f"{key}.bins",
                f"list, in order, some of the model's lower edges: {listing(edges)}.",
            )
    else:
        assert isinstance(settings, schema.Proportions)
        name, named = "over", settings.over
    offered = [x for x in predicted.shape if x not in ("year", "step", "length", *DESTINATIONS)]
    if not settings.binned or len(set(named)) < len(named) or set(named) - set(offered):
        raise context.error(
            f"{key}.{name}",
            f"'{name}' may list only axes that the prediction varies by, each once, and not year, "
            "step or length.",
            f"The prediction offers {listing(offered) or 'none'}; 'predicted' can give it others.",
        )
    if "length" in settings.binned and "length" not in predicted.shape:
        raise context.error(f"{key}.predicted", "the prediction should vary by length.")


def in_lower_edges(
    sheet: Sheet, settings: schema.Composition, axes: Axes
) -> tuple[Sheet, bool, list[Message]]:
    """The table in the model's terms; whether its lengths have yet to be binned; and warnings."""
    if isinstance(settings, schema.Proportions):
        sheet, warnings = over_all_lengths(sheet, settings, axes)
        return sheet, False, warnings
    assert isinstance(settings, schema.Lengths)
    lengths = settings.bins or axes["length"].labels
    allow_blanks = may_pool(settings, axes)
    # A plus group that starts before a bin that is not pooled is refused for the lack of that bin.
    sheet = with_lower_edges(sheet, -np.inf if allow_blanks else float(lengths[-1]))
    own = np.append(np.array(lengths, float), axes.edges[-1])
    is_off_edges = len(between_edges(sheet, axes.edges)) > 1
    if is_measured(sheet, axes.edges) or (is_off_edges and is_measured(sheet, own)):
        return sheet, True, []
    if is_off_edges:
        refuse_straddling(sheet, own)
        if "length" not in sheet.columns:
            sheet = in_wider_bins(sheet, own, allow_blanks=allow_blanks)
    sheet, warnings = fold_tails(sheet, settings, axes)
    return sheet, False, warnings


def composition_term(
    scope: Scope,
    name: str,
    settings: schema.Composition,
    keyed: KeyedSheet,
    predicted: Node,
    faults: Faults,
    *,
    is_fine: bool,
) -> tuple[Rows, CompositionTerm]:
    """The records and the term of a data set of lengths or proportions."""
    context = scope.context
    warnings = list[Message]()
    if isinstance(settings, schema.Lengths):
        lengths = settings.bins or context.axes["length"].labels
        if is_fine:
            data, warnings = read_measured(name, settings, keyed, context, lengths, faults)
        else:
            data = read_samples(name, settings, keyed, context, lengths, faults)
        data = pooled(scope, data, settings, faults)
    else:
        assert isinstance(settings, schema.Proportions)
        data = read_proportions(name, settings, keyed, context, faults)
    rows = Rows(scope, data)
    rows.warnings += warnings
    return rows, sample_term(rows, settings, _in_bins(rows, settings, predicted))


def _in_bins(rows: Rows, settings: schema.Composition, predicted: Node) -> Node:
    """The prediction in the data's own bins. Animals below the first of `bins` are left out."""
    labels = {x: list(dict.fromkeys(y[x] for y in rows.data.bins)) for x in settings.binned}
    if fleets := labels.pop("fleet", None):  # The stock is read one fleet at a time.
        positions = map(rows.axes["fleet"].labels.index, fleets)
        predicted = stack("fleet", [at(predicted, "fleet", k) for k in positions])
    predicted, _ = rows.gather(predicted, "predicted", settings.binned)
    for axis, given in labels.items():
        every = rows.axes[axis].labels
        if axis == "length" and getattr(settings, "bins", None):
            data_bin = np.searchsorted(np.array(given, float), np.array(every, float), "right") - 1
            predicted = mix(predicted, axis, 1.0 * (np.arange(len(given))[:, None] == data_bin))
        elif len(given) < len(every):
            predicted = mix(predicted, axis, np.eye(len(every))[[every.index(x) for x in given]])
    return predicted


def sample_term(rows: Rows, settings: schema.Samples, predicted: Node) -> CompositionTerm:
    """The term, given the prediction for each record and bin."""
    for name, distributions in _APPLIES_TO.items():
        if name in settings.model_fields_set and settings.distribution not in distributions:
            raise rows.context.error(
                f"{rows.key}.{name}",
                f"it has no effect on a {settings.distribution}.",
                "Remove it.",
                code="no_effect",
            )
    distribution = settings.distribution
    if distribution in OF_SHARES and not isinstance(settings, schema.Composition):
        raise rows.context.error(
            f"{rows.key}.distribution",
            f"the {distribution} is for shares, and tags are counted.",
            "Use the dirichlet_multinomial for tags that vary more than a multinomial's would.",
            code="unsupported",
        )
    if distribution in _NEEDS and getattr(settings, _NEEDS[distribution][0]) is None:
        name, fix = _NEEDS[distribution]
        raise rows.context.error(f"{rows.key}.{name}", "it is missing.", fix, code="missing")

    def optional(name: str, allowed: ranges.Range) -> Node | None:
        value = getattr(settings, name, None)
        return None if value is None else rows.each(name, value, allowed)

    data = rows.data
    counts = data.values
    padding = (
        settings.constant if settings.constant_observed is None else settings.constant_observed
    )
    term = CompositionTerm(
        name=data.name,
        distribution=distribution,
        observed=rows.supply("observed", counts / counts.sum(1, keepdims=True), ("row", "bin")),
        predicted=predicted,
        sample_size=_sample_size(rows, settings),
        constant=rows.each("constant", settings.constant, ranges.NOT_NEGATIVE),
        constant_observed=rows.each("constant_observed", padding, ranges.NOT_NEGATIVE),
        weight=rows.weights(settings.weight),
        used=rows.supply("used", np.ones(len(counts))),
        theta=optional("theta", ranges.POSITIVE),
        sigma=optional("sigma", ranges.POSITIVE),
        correlation=optional("correlation", _CORRELATION),
        pooled_into=None
        if data.pooled_into is None
        else rows.supply("pooled into", data.pooled_into, ("row", "bin")),
        lengths=len({labels.get("length") for labels in data.bins}),
        is_rescaled=distribution == "robust_normal" and "constant" in settings.model_fields_set,
    )
    if term.correlation is not None and "length" not in data.bins[0]:
        raise rows.context.error(
            f"{rows.key}.correlation",
            "it is between neighbouring length bins, which proportions do not have.",
            "Remove it.",
            code="no_effect",
        )
    if distribution in OF_SHARES:
        _check_zeros(rows, settings, term.constant_observed)
    return term


def _check_zeros(rows: Rows, settings: schema.Samples, stand_in: Node) -> None:
    """A density of shares has no room for a zero, so the result rests on what stands in for it."""
    data = rows.data
    is_zero = (data.values == 0) & data.fitted
    if not is_zero.any():
        return
    record, k = np.argwhere(is_zero)[0]
    place = data.keyed.sheet.place(*data.source_cells[record][k])
    problem = (
        f"the {settings.distribution} cannot score a share of 0, and '{data.name}' has "
        f"{is_zero.sum():,} in its {data.fitted.sum():,} bins"
    )
    fix = f"set {rows.key}.constant_observed to the share that stands in for a zero."
    fix = f"Pool the empty bins, or {fix}"
    if stand_in.reads:
        return
    shares = np.asarray(Evaluator.of(rows.context.inputs.arrays)(stand_in).values)
    if (shares[is_zero.any(axis=1)] == 0).any():
        raise InputError(f"{problem}.", fix, place=place)
    if settings.constant_observed is None:
        problem += f". Each is taken as {shares[record]:g}, and the fit depends on that choice."
        rows.warnings.append(Message("zero_shares", problem, fix, place=place))


def _sample_size(rows: Rows, settings: schema.Samples) -> Node:
    counts = rows.data.values
    keyed = rows.data.keyed
    totals = counts.sum(axis=1)
    if settings.distribution == "logistic_normal":  # Its precision is in `sigma` alone.
        return rows.supply("sample size", np.ones(len(counts)))
    if settings.sample_size is not None or "sample_size" in keyed.other_columns:
        stated = "data.sample_size" if settings.sample_size is None else settings.sample_size
        return rows.each("sample_size", stated, ranges.POSITIVE)
    # A Dirichlet's draws are fractions of the animals measured.
    is_drawn = settings.distribution == "dirichlet" and totals.min() > _MOST_FOR_SHARES
    animals = totals if is_drawn else counts
    if not np.allclose(animals, animals.round(), rtol=1e-8, atol=0):
        raise InputError(
            f"{keyed.sheet.name} holds fractions, not counts, so the size of each sample is "
            "unknown.",
            f"Add a column 'sample_size', or set {rows.key}.sample_size.",
            code="missing",
            place=keyed.sheet.name,
        )
    return rows.supply("sample size", totals)
