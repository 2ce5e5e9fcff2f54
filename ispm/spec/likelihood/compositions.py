"""Build the term of an observation whose records are samples sorted into bins."""

import numpy as np

from ispm.errors import InputError, listing
from ispm.fields.axes import in_order
from ispm.fields.graph import Node
from ispm.fields.operations import mix
from ispm.observations.compositions import CompositionTerm
from ispm.spec.document import schema
from ispm.spec.likelihood.rows import Rows
from ispm.spec.resolve import ranges
from ispm.spec.resolve.scope import BuildContext

_APPLIES_TO = {
    "theta": ("dirichlet_multinomial",),
    "constant": ("multinomial", "dirichlet_multinomial"),
    "constant_observed": ("multinomial",),
}


def check_bins(context: BuildContext, key: str, settings: schema.Lengths, predicted: Node) -> None:
    """Refuse bins, or joint axes, that do not suit the model's."""
    edges = context.axes["length"].labels
    if settings.bins and settings.bins != [edge for edge in edges if edge in settings.bins]:
        raise context.error(
            f"{key}.bins",
            f"list, in order, some of the model's lower edges: {listing(edges)}.",
        )
    binned = (*settings.joint, "length")
    if (
        in_order(binned) != binned
        or set(binned) - set(predicted.shape)
        or {"year", "step", "fleet"} & set(binned)
    ):
        raise context.error(
            f"{key}.{'joint' if settings.joint else 'predicted'}",
            f"the prediction should vary by {listing(binned)}, and 'joint' may list only "
            "area, sex and age, in that order.",
        )


def lengths_at_rows(rows: Rows, settings: schema.Lengths, predicted: Node) -> Node:
    """The prediction in the data's own bins. Animals below the first are left out."""
    predicted, _ = rows.gather(predicted, "predicted", (*settings.joint, "length"))
    if not settings.bins:
        return predicted
    model_bins = np.array(rows.axes["length"].labels, float)
    data_bin = np.searchsorted(np.array(settings.bins, float), model_bins, side="right") - 1
    return mix(predicted, "length", 1.0 * (np.arange(len(settings.bins))[:, None] == data_bin))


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
    if settings.distribution == "dirichlet_multinomial" and settings.theta is None:
        raise rows.context.error(
            f"{rows.key}.theta",
            "it is missing.",
            "Name a parameter on the log scale: a sample counts for about theta / (1 + theta) of "
            "its size.",
            code="missing",
        )
    counts = rows.data.values
    padding = (
        settings.constant if settings.constant_observed is None else settings.constant_observed
    )
    return CompositionTerm(
        name=rows.data.name,
        distribution=settings.distribution,
        observed=rows.supply("observed", counts / counts.sum(1, keepdims=True), ("row", "bin")),
        predicted=predicted,
        sample_size=_sample_size(rows, settings),
        constant=rows.each("constant", settings.constant, ranges.NOT_NEGATIVE),
        constant_observed=rows.each("constant_observed", padding, ranges.NOT_NEGATIVE),
        weight=rows.weights(settings.weight),
        used=rows.supply("used", np.ones(len(counts))),
        theta=None
        if settings.theta is None
        else rows.each("theta", settings.theta, ranges.POSITIVE),
    )


def _sample_size(rows: Rows, settings: schema.Samples) -> Node:
    counts = rows.data.values
    keyed = rows.data.keyed
    if settings.sample_size is not None or "sample_size" in keyed.other_columns:
        stated = "data.sample_size" if settings.sample_size is None else settings.sample_size
        return rows.each("sample_size", stated, ranges.POSITIVE)
    if (counts != counts.round()).any():
        raise InputError(
            f"{keyed.sheet.name} holds fractions, not counts, so the size of each sample is "
            "unknown.",
            f"Add a column 'sample_size', or set {rows.key}.sample_size.",
            code="missing",
            place=keyed.sheet.name,
        )
    return rows.supply("sample size", counts.sum(axis=1))
