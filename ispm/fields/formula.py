"""Build the graph of a formula from its syntax tree, accepting only what is listed here."""

import ast
import inspect
import math
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Protocol, TypeAlias

import numpy as np

from ispm.errors import choices, listing
from ispm.fields.axes import Axes, Axis, Label
from ispm.fields.field import Field
from ispm.fields.graph import Constant, Node, number
from ispm.fields.labels import UnquotedLabel
from ispm.fields.operations import calculate
from ispm.fields.specialise import at
from ispm.fields.syntax import FormulaError, spelling
from ispm.input_limits import FORMULA_CELLS, OPERATION_DEPTH
from ispm.numerics.arrays import Floats

Function: TypeAlias = Callable[..., Node]
"""Takes the `Formula`, then the syntax tree of each argument."""

_SYMBOLS: dict[type, str] = {
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"},
    **{ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="},
    **{ast.And: "and", ast.Or: "or", ast.Not: "not", ast.USub: "negative"},
}


class Names(Protocol):
    """What the names in a formula mean."""

    @property
    def axes(self) -> Axes: ...

    @property
    def functions(self) -> Mapping[str, Function]: ...

    def lookup(self, name: str, attribute: str | None = None) -> Node: ...


class Formula:
    """Reads syntax trees as nodes, or as the axes, labels and options that functions take."""

    def __init__(self, names: Names) -> None:
        self.names = names
        self.axes = names.axes

    def node(self, tree: ast.expr) -> Node:
        """The node of a syntax tree, if it is within the limits on size."""
        node = self._node(tree)
        if node.depth > OPERATION_DEPTH.most:
            raise FormulaError(*OPERATION_DEPTH.violation(), code="too_large")
        if math.prod(node.shape.values()) > FORMULA_CELLS.most:
            raise FormulaError(*FORMULA_CELLS.violation(), code="too_large")
        return node

    def _node(self, tree: ast.expr) -> Node:
        match tree:
            case ast.Constant(value=int(value) | float(value)) if abs(value) < 1e300:
                return number(value)
            case ast.Name(id=name) if name in self.axes:
                return self._coordinates(self.axes[name])
            case ast.Name(id=name):
                return self.names.lookup(name)
            case ast.Attribute(value=ast.Name(id=name), attr=attribute):
                if name in self.axes and name != "fleet":
                    return self._attribute(self.axes[name], attribute)
                return self.names.lookup(name, attribute)
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return self.node(operand)
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _SYMBOLS:
                return calculate(_SYMBOLS[type(op)], self.node(operand))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _SYMBOLS:
                return calculate(_SYMBOLS[type(op)], self.node(left), self.node(right))
            case ast.BoolOp(op=op, values=values):
                return reduce(
                    lambda a, b: calculate(_SYMBOLS[type(op)], a, b), map(self.node, values)
                )
            case ast.Compare(left=left, ops=ops, comparators=rights):
                tests = map(self._comparison, [left, *rights], ops, rights)
                return reduce(lambda a, b: calculate("and", a, b), tests)
            case ast.Subscript(value=value, slice=selection):
                return reduce(self._select, _items(selection), self.node(value))
            case ast.Call(func=ast.Name(id=name)):
                return self._call(name, tree)
        raise FormulaError(
            f"{spelling(tree)} is not allowed here. A formula holds numbers, names, + - * / ^, "
            "comparisons and calls to the library."
        )

    def axis(self, tree: ast.expr) -> Axis:
        """The axis or grouping that a word names."""
        name = str(self.option(tree))
        if name not in self.axes:
            raise FormulaError(
                f"'{name}' is not an axis.", choices(name, self.axes.by_name), code="unknown_name"
            )
        return self.axes[name]

    def axes_of(self, node: Node, tree: ast.expr) -> list[str]:
        """The names of one axis or a list of them, each of which the node must have."""
        names = [self.axis(item).name for item in _items(tree)]
        for name in names:
            if name not in node.shape:
                has = f"only {listing(node.shape)}" if node.shape else "none"
                raise FormulaError(
                    f"it works along '{name}', but the field has {has} of the axes.",
                    "Name an axis that the field varies along.",
                )
        if not names or len(set(names)) < len(names):
            raise FormulaError(f"{spelling(tree)} should name each axis once.")
        return names

    def option(self, tree: ast.expr) -> Label:
        """A word, or a number written out."""
        match tree:
            case ast.Name(id=word) | ast.Constant(value=str(word)):
                return word
            case ast.Constant(value=int(value) | float(value)) if abs(value) < 1e300:
                return value
        raise FormulaError(f"{spelling(tree)} should be a word, or a number written out.")

    def count(self, tree: ast.expr) -> int:
        """A whole number written out."""
        value = self.option(tree)
        if isinstance(value, str) or value != math.floor(value) or value > 1000:
            raise FormulaError(f"{spelling(tree)} should be a whole number up to 1000.")
        return int(value)

    def _label(self, axis: Axis, tree: ast.expr) -> Label:
        """The label of an axis that a word or number stands for."""
        written = self.option(tree)
        if isinstance(written, float) and (ambiguity := axis.ambiguity(UnquotedLabel(written))):
            raise FormulaError(*ambiguity, code="ambiguous")
        if (label := axis.find(written)) is None or label == axis.total:
            raise FormulaError(
                f"'{written}' is not a label of '{axis.name}'.",
                choices(written, axis.labels),
                code="unknown_name",
            )
        return label

    def _coordinates(self, axis: Axis) -> Node:
        """The labels of a numeric axis, as a field."""
        if axis.attributes.keys() >= {"lower", "mid"}:
            raise FormulaError(
                f"'{axis.name}' is a bin, not a number.",
                f"Write {axis.name}.mid, {axis.name}.lower or {axis.name}.upper.",
            )
        if any(isinstance(label, str) for label in axis.labels) or (axis.membership < 0).any():
            raise FormulaError(
                f"'{axis.name}' is an axis, not a number. "
                f"Compare it with a label, as in {axis.name} == {axis.labels[0]!r}."
            )
        return self._along(axis, np.array(axis.labels, float)[axis.membership])

    def _along(self, axis: Axis, values: Floats) -> Node:
        """A constant along an axis, without any years that the spec cuts."""
        kept = len(values) - (self.axes.cut + self.axes.start_only) * (axis.base == "year")
        return Constant(Field(values[:kept], (axis.base,)))

    def _attribute(self, axis: Axis, attribute: str) -> Node:
        """Numbers that describe an axis, such as `length.mid`."""
        if attribute not in axis.attributes:
            raise FormulaError(
                f"the axis '{axis.name}' has no numbers called '{attribute}'.",
                choices(attribute, axis.attributes),
                code="unknown_name",
            )
        return Constant(Field(axis.attributes[attribute], (axis.base,)))

    def _comparison(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> Node:
        """1 where a comparison of numbers, or of an axis with labels, holds; otherwise 0."""
        is_axis = isinstance(left, ast.Name) and left.id in self.axes
        is_equality = isinstance(op, ast.Eq | ast.NotEq) and isinstance(right, ast.Constant)
        if is_axis and (is_equality or isinstance(op, ast.In | ast.NotIn)):
            axis = self.axis(left)
            chosen = [axis.labels.index(self._label(axis, item)) for item in _items(right)]
            inside = np.isin(axis.membership, chosen, invert=isinstance(op, ast.NotEq | ast.NotIn))
            return self._along(axis, inside.astype(float))
        if type(op) not in _SYMBOLS:
            raise FormulaError("'in' compares an axis with labels, as in step in [1, 2].")
        return calculate(_SYMBOLS[type(op)], self.node(left), self.node(right))

    def _select(self, node: Node, tree: ast.expr) -> Node:
        """A node at one label, as in `x[sex == 'female']`."""
        match tree:
            case ast.Compare(left=ast.Name() as name, ops=[ast.Eq()], comparators=[label]):
                axis = self.axis(name)
                if axis.is_grouping:
                    raise FormulaError(
                        f"'{axis.name}' is a grouping, so it selects no single cell.",
                        f"Write sum(x * ({spelling(tree)}), over = {axis.base}) to add up its "
                        "members.",
                    )
                self.axes_of(node, name)
                index = axis.labels.index(self._label(axis, label))
                if index >= node.shape[axis.name]:
                    raise FormulaError(f"the field ends before {spelling(label)}.")
                return at(node, axis.name, index)
        raise FormulaError(
            f"[{spelling(tree)}] is not a selection.", "Select by label, as in x[sex == 'female']."
        )

    def _call(self, name: str, call: ast.Call) -> Node:
        """The node of a call to a function of the library."""
        functions = self.names.functions
        if name not in functions:
            raise FormulaError(
                f"there is no function '{name}'.",
                f"{choices(name, sorted(functions))} A function of your own is passed from "
                "Python, in `functions`.",
                code="unknown_name",
            )
        function = functions[name]
        keywords = {str(keyword.arg): keyword.value for keyword in call.keywords}
        signature = inspect.signature(function)
        try:
            signature.bind(self, *call.args, **keywords)
        except TypeError as error:
            takes = listing(list(signature.parameters)[1:])
            raise FormulaError(f"{name}(): {error}. It takes ({takes}).") from None
        if len(keywords) < len(call.keywords):
            raise FormulaError(
                f"{name}() is given an argument twice.", "Give each once.", code="duplicate"
            )
        return function(self, *call.args, **keywords)


def _items(tree: ast.expr) -> list[ast.expr]:
    """The items of a list, or the one tree that is not a list."""
    return tree.elts if isinstance(tree, ast.List | ast.Tuple) else [tree]
