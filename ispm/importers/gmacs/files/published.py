"""Match the values in a `.par`, a `.pin` or `Gmacsall.out` to the parameters, by position."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, is_dataclass, replace
from pathlib import Path
from typing import Any, TypeVar, cast

from ispm.importers.gmacs.files.parameters import Parameter
from ispm.importers.gmacs.files.tokens import Source, Tokens, as_number, read_lines

T = TypeVar("T")
Position = tuple[str, int]

_HEADING = re.compile(r"Objective function value\s*=\s*(\S+)")
_LARGEST_LOG = 700


@dataclass(frozen=True)
class ParFile:
    """A `.par` or `.pin` file's values, and the objective in its first line.

    Attributes:
        has_dummies: Whether a fleet with no deviations of F has one dummy. Not in `Gmacsall.out`.
    """

    file: str
    values: tuple[float, ...]
    objective: float | None
    has_dummies: bool = True


def read_par(path: Path) -> ParFile:
    tokens = Tokens(Source.read(path))
    values = tokens.numbers("a parameter's value", tokens.left)
    heading = _HEADING.search(read_lines(path)[0])
    return ParFile(path.name, tuple(values.tolist()), as_number(heading[1]) if heading else None)


def positions(
    sizes: Mapping[str, int], fleets: Sequence[str], *, has_dummies: bool
) -> list[Position]:
    """The parameters in their published order. An empty vector may have a dummy."""
    deviations = {kind: [f"{kind} {f}" for f in fleets] for kind in ("log_fdev", "log_fdov")}
    order = ["theta", "G_pars_est", "M_pars_est", "S_pars_est"]
    order += ["log_fbar", *deviations["log_fdev"], "log_foff", *deviations["log_fdov"]]
    order += ["rec_dev_est", "logit_rec_prop_est", "log_vn", "survey_q", "log_add_cv", "par_devs"]
    padded = ["par_devs", *(deviations["log_fdev"] + deviations["log_fdov"] if has_dummies else ())]
    return [(v, n) for v in order for n in range(max(sizes.get(v, 0), v in padded))]


def with_values(part: T, field: str, values: Mapping[Position, float]) -> T:
    """A part of the control file, with `published` or `pin` set in each of its parameters."""

    def filled(inner: Any) -> Any:
        if isinstance(inner, dict):
            return {key: filled(value) for key, value in inner.items()}
        if isinstance(inner, tuple):
            return tuple(map(filled, inner))
        if not hasattr(inner, "__dataclass_fields__"):
            return inner
        changes = filled(vars(inner))
        if isinstance(inner, Parameter):
            value = values[inner.position]
            changes[field] = math.exp(min(value, _LARGEST_LOG)) if inner.is_logged else value
        return replace(inner, **changes)

    return cast(T, filled(part))


def parameters_in(part: object) -> Iterator[Parameter]:
    """Every parameter in a part of the control file, with those of blocks and deviations."""
    if isinstance(part, Parameter):
        yield part
        part = (part.blocks, part.deviations)
    elif is_dataclass(part):
        part = vars(part)
    if isinstance(part, dict | tuple):
        for inner in part.values() if isinstance(part, dict) else part:
            yield from parameters_in(inner)
