"""Match the values in a `.par`, a `.pin` or `Gmacsall.out` to the parameters, by position."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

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

    def fill(parameter: Parameter) -> Parameter:
        value = values[parameter.position]
        natural: Any = math.exp(min(value, _LARGEST_LOG)) if parameter.is_logged else value
        return replace(parameter, **{field: natural})

    filled: T = _mapped(part, fill)
    return filled


def parameters_in(part: object) -> Iterator[Parameter]:
    """Every parameter in a part of the control file, with those of blocks and deviations."""
    found: list[Parameter] = []

    def note(parameter: Parameter) -> Parameter:
        found.append(parameter)
        return parameter

    _mapped(part, note)
    return iter(found)


def _mapped(part: Any, change: Callable[[Parameter], Parameter]) -> Any:
    if isinstance(part, dict):
        return {key: _mapped(value, change) for key, value in part.items()}
    if isinstance(part, tuple):
        return tuple(_mapped(value, change) for value in part)
    if is_dataclass(part) and not isinstance(part, type):
        part = replace(
            part, **{f.name: _mapped(getattr(part, f.name), change) for f in fields(part)}
        )
    return change(part) if isinstance(part, Parameter) else part
