"""Warn of estimates that lie far out in their priors, and of penalties that the data fight."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
import pandas as pd

from ispm.errors import Message, listing
from ispm.numerics.arrays import Floats
from ispm.observations.objective import Evaluation
from ispm.observations.values import ValueTerm
from ispm.runs.credibility import thresholds
from ispm.runs.labels import cell_names, floats
from ispm.runs.prior_distances import prior_distances
from ispm.spec.model import Model

_FAR_OUT = 3.0  # Standard deviations.
_MOST_DESCRIBED = 6
_ENOUGH = 6
_MOST_ROWS = 3
_MOST_OF_THE_PULL = 2 / 3
_NUDGE = 1e-5  # On the working scale.

PulledBy: TypeAlias = Callable[[int, float], str]
"""Names the data that most favour moving a parameter, given its position and the direction."""


def prior_conflicts(parameters: pd.DataFrame, pulled_by: PulledBy | None) -> Iterator[Message]:
    """The estimates far from their priors' centres, singly or as a set of deviations."""
    with_prior = parameters[parameters["prior"].notna() & ~parameters["fixed"]]
    estimate, centre = (floats(with_prior[x]) for x in ("estimate", "prior_centre"))
    z = prior_distances(with_prior)
    names = with_prior["parameter"].to_numpy()
    parameter_count = len(set(names))
    conflicts = []
    for name in dict.fromkeys(names):
        elements = np.flatnonzero((names == name) & np.isfinite(z))
        # A lone prior, as on M, is not excused by the many deviations beside it.
        limit = _FAR_OUT if len(elements) == 1 else thresholds.critical_z(len(z))
        far = elements[np.abs(z[elements]) > max(limit, _FAR_OUT)]
        if len(far):
            k = far[np.argmax(np.abs(z[far]))]
            cell = cell_names(with_prior.iloc[[k]], "parameter").iloc[0]
            others = f", with {len(far) - 1} more of '{name}'" if len(far) > 1 else ""
            data = pulled_by(int(with_prior.index[k]), np.sign(z[k])) if pulled_by else ""
            text = (
                f"{cell} is {estimate[k]:.3g}, {abs(z[k]):.1f} sd "
                f"{'above' if z[k] > 0 else 'below'} {centre[k]:.3g}"
                f"{f', where {data} pulls it' if data else ''}{others}"
            )
            conflicts.append((abs(z[k]), text, name))
        elif len(elements) >= _ENOUGH and thresholds.is_too_wide(z[elements], parameter_count):
            spread = thresholds.root_mean_square(z[elements])
            text = f"the values of '{name}' are typically {spread:.2g} sd from their centres"
            conflicts.append((spread, text, name))
    if conflicts:
        texts = [text for _, text, _ in sorted(conflicts, reverse=True)]
        more = len(texts) - _MOST_DESCRIBED
        yield Message(
            "prior_conflict",
            f"Far out in {'its prior' if len(texts) == 1 else 'their priors'}: "
            f"{'; '.join(texts[:_MOST_DESCRIBED])}"
            f"{f'; and {more} more parameters' if more > 0 else ''}.",
            "Look for a slip or a change of unit in the data before you widen a prior.",
            place=listing(name for _, _, name in conflicts),
        )


def strongest_pull(
    model: Model, run_at: Callable[[Floats], Evaluation], x: Floats, position: int, side: float
) -> str:
    """The data set whose part of the objective falls fastest as a parameter moves to one side.

    Its rows are named too, if a few of them do most of the pulling.
    """
    step = side * _NUDGE * (np.arange(len(x)) == position)
    moved, unmoved = run_at(x + step), run_at(x)
    changes = np.subtract(moved.values, unmoved.values)[: len(model.data)]
    if not (changes < 0).any():
        return ""
    k = int(np.nanargmin(changes))
    data = model.data[k]
    named = f"'{data.name}' in {data.keyed.sheet.name}"
    if not isinstance(model.structure.terms[k], ValueTerm):
        return named
    pulls = np.maximum(np.subtract(unmoved.details[k]["term"], moved.details[k]["term"]), 0)
    strongest = np.argsort(-pulls)[:_MOST_ROWS]
    is_most = np.cumsum(pulls[strongest]) > _MOST_OF_THE_PULL * pulls.sum()
    if not is_most.any():
        return named
    rows = sorted(data.first_rows[i] for i in strongest[: is_most.argmax() + 1])
    return f"{named} (mostly {'rows' if len(rows) > 1 else 'row'} {listing(rows)})"


def penalty_conflicts(model: Model, run: Evaluation) -> Iterator[Message]:
    """The spec's penalties with a value far from their mean."""
    penalties = [
        (term, details)
        for term, details in zip(model.structure.terms, run.details, strict=True)
        if isinstance(term, ValueTerm) and term.name in model.spec.penalties
    ]
    limit = thresholds.critical_z(sum(np.size(details["weight"]) for _, details in penalties))
    texts = {}
    for term, details in penalties:
        if term.freedom is not None:  # Student's t is chosen to allow for large values.
            continue
        z = np.nan_to_num(np.abs(details["residual"]) * np.sqrt(details["weight"]))
        if z.max() > max(limit, _FAR_OUT):
            shape = dict(term.shape)
            worst = np.unravel_index(np.argmax(z), tuple(shape.values()))
            where = model.axes.describe(dict(zip(shape, map(int, worst), strict=True)))
            texts[term.name] = f"'{term.name}' by {z.max():.1f} sd{f' ({where})' if where else ''}"
    if texts:
        yield Message(
            "penalty_conflict",
            "Penalised values lie far from their means: "
            f"{listing(texts.values(), _MOST_DESCRIBED)}.",
            "Check the data that bear on them, and their units, before you ease a penalty.",
            place=listing(texts),
        )
