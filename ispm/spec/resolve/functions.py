"""The functions that formulas may call."""

import hashlib
import inspect
import uuid
from collections.abc import Callable, Mapping

from ispm.dynamics import growth, recruitment, selectivity
from ispm.errors import InputError
from ispm.fields.field import Field, align
from ispm.fields.formula import Formula, Function
from ispm.fields.functions import BASIC, Builder, from_arrays
from ispm.fields.graph import Applied, Node, Operation
from ispm.fields.operations import cellwise
from ispm.fields.syntax import FormulaError, parse
from ispm.numerics.arrays import Values
from ispm.numerics.gamma import gamma_cdf

UserFunctions = Mapping[str, Callable[..., Values]]

_CELLWISE = (
    selectivity.inv_logit,
    selectivity.normal_cdf,
    selectivity.logistic,
    selectivity.double_normal,
    selectivity.escape_gap,
    growth.von_bertalanffy,
    growth.schnute,
    growth.logistic_growth,
    growth.inverse_logistic_growth,
    recruitment.beverton_holt,
    recruitment.ricker,
    gamma_cdf,
)


def _over_bins(*made: str) -> Builder:
    """A builder for functions of the bin edges, whose values are along the axes `made`."""

    def build(
        key: tuple[object, ...],
        function: Callable[..., Values],
        nodes: list[Node],
        formula: Formula,
    ) -> Node:
        edges = formula.axes.edges
        if any(made[-1] in node.shape for node in nodes):
            raise FormulaError(f"the arguments of {key[0]}() cannot vary by {made[-1]}.")

        def apply(*fields: Field) -> Field:
            axes, arrays = align(*fields, Field(edges[:1], ("length",)))
            batch = axes[:-1]
            return Field(function(edges, *arrays[:-1]), (*batch, *made))

        shape = dict.fromkeys(made, len(edges) - 1)
        return Applied(
            Operation((*key, edges.tobytes()), apply, frozenset(made), adds=shape), *nodes
        )

    return build


def _of_bin_edges(
    key: tuple[object, ...], function: Callable[..., Values], nodes: list[Node], formula: Formula
) -> Node:
    edges = [formula.node(parse(f"length.{edge}")) for edge in ("lower", "upper")]
    return cellwise(key, function, *edges, *nodes)


LIBRARY: dict[str, Function] = {
    **BASIC,
    **{function.__name__: from_arrays(function.__name__, function) for function in _CELLWISE},
    "legal_share": from_arrays("legal_share", selectivity.legal_share, _of_bin_edges, 2),
    "normal_lengths": from_arrays(
        "normal_lengths", recruitment.normal_lengths, _over_bins("length"), 1
    ),
    "growth_matrix": from_arrays(
        "growth_matrix", growth.growth_matrix, _over_bins("length", "to_length"), 1
    ),
}


def fingerprint(function: Callable[..., Values]) -> str:
    """A hash of a function's source, by which a fit can tell that it is given the same one."""
    try:
        source = inspect.getsource(function).encode()
    except (OSError, TypeError):
        source = getattr(getattr(function, "__code__", None), "co_code", b"")
    return hashlib.sha256(source).hexdigest()[:16]


class UserFunctionSet(dict[str, Callable[..., Values]]):
    """Functions that will not change while they are in use, so their models can share code."""

    def __init__(self, functions: UserFunctions) -> None:
        super().__init__(functions)
        self.token = uuid.uuid4().hex


def user_library(functions: UserFunctions, taken: Mapping[str, object]) -> dict[str, Function]:
    """A user's functions as formulas call them. Their names must not be among those `taken`."""
    # The same source may close over other values, so each call gets compiled code of its own.
    library = {}
    token = (functions if isinstance(functions, UserFunctionSet) else UserFunctionSet({})).token
    for name, function in functions.items():
        if name in taken or not name.isidentifier() or not callable(function):
            raise InputError(
                f"'{name}' should be a function, under a name that ispm does not use.",
                place="functions",
            )
        library[name] = from_arrays(f"{name} {token}", function)
    return library
