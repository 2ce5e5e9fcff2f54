"""Lay a spec's parameters out as one vector."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import jax
import numpy as np

from ispm import input_limits
from ispm.errors import choices, listing
from ispm.fields.axes import Axis, Label, in_order
from ispm.fields.field import Field, combine
from ispm.fields.graph import Applied, Evaluator, Input, Node, Operation, Reads, walk
from ispm.fields.operations import calculate
from ispm.fields.syntax import FormulaError
from ispm.numerics.arrays import Flags, Floats, Integers, namespace
from ispm.observations.parameters import VALUES, Parameters
from ispm.observations.priors import SkewedPriors
from ispm.spec.document import schema
from ispm.spec.population.priors import prior_of, prior_settings
from ispm.spec.population.zero_sums import with_zero_sums
from ispm.spec.resolve.scope import BuildContext, Scope

_DOMAINS = {"linear": (-np.inf, np.inf), "log": (0.0, np.inf), "logit": (0.0, 1.0)}


@dataclass(frozen=True)
class ParameterElement:
    """One element of the vector."""

    parameter: str
    labels: dict[str, Label]

    def __str__(self) -> str:
        labels = ", ".join(map(str, self.labels.values()))
        return f"{self.parameter}[{labels}]" if labels else self.parameter


@dataclass(frozen=True)
class Layout:
    """The vector of parameters.

    Attributes:
        settings_read: The nodes that gave its starts, bounds and priors.
    """

    cells: list[ParameterElement]
    settings: Parameters
    settings_read: list[Node]


def lay_out_parameters(context: BuildContext) -> Layout:
    """Build the vector, and tell the context how to read each parameter from it."""

    def refuse(name: str) -> Node:
        raise FormulaError(f"'{name}' is a parameter. Settings are made of numbers and tables.")

    context.parameter = refuse
    scope = Scope(context)
    blocks = {}
    count = 0
    for name, declared in context.spec.parameters.items():
        blocks[name] = _Block(scope, name, declared, count)
        count += len(blocks[name].cells)
    settings = _joined([block.settings() for block in blocks.values()])
    cells = [cell for block in blocks.values() for cell in block.cells]
    vector = Input(VALUES, {VALUES: len(cells)}, Reads.PARAMETERS)
    for block in blocks.values():
        if block.sd_name is not None:
            elements = slice(block.offset, block.offset + len(block.cells))
            settings.prior_sd_from[elements] = block.sd_positions(blocks[block.sd_name], settings)
    _check_fixed_point(context, blocks.values(), settings)
    _check_bias_correction(context)
    is_fitted = np.array([x for block in blocks.values() for x in block.is_fitted()], bool)
    named = [(cell.parameter, cell.labels) for cell in cells]
    settings = with_zero_sums(context, settings, named, is_fitted)
    nodes = {name: block.node(vector) for name, block in blocks.items()}
    context.parameter = nodes.__getitem__
    return Layout(cells, settings, [node for block in blocks.values() for node in block.read])


def _joined(parts: list[Parameters]) -> Parameters:
    """The settings of all blocks, end to end."""
    if not parts:
        return Parameters.none()
    settings: Parameters = jax.tree.map(lambda *x: np.concatenate(x), *parts)
    has_skewed = settings.skewed is not None and settings.skewed.is_given.any()
    return settings if has_skewed else settings._replace(skewed=None)


def _check_bias_correction(context: BuildContext) -> None:
    spec = context.spec
    has_random = any(declared.random for declared in spec.parameters.values())
    if spec.fit.bias_correct and not (has_random and spec.fit.random == "laplace"):
        raise context.error(
            "fit.bias_correct",
            "it needs random effects that are fitted by Laplace's approximation.",
            "Give the deviations random = true and leave fit.random as 'laplace', or remove it.",
            code="conflict",
        )


def _check_fixed_point(
    context: BuildContext, blocks: Iterable["_Block"], settings: Parameters
) -> None:
    if "random" in context.spec.fit.model_fields_set and not settings.random.any():
        raise context.error(
            "fit.random", "no parameter has random = true.", "Remove it.", code="conflict"
        )
    if context.spec.fit.random != "fixed_point":
        return
    for block in blocks:
        if block.declared.random and block.sd_name is None:
            raise context.error(
                f"{block.key}.prior",
                "the fixed-point update needs a prior whose sd is a parameter, as in { normal = "
                "[0, 'sigma_R'] }.",
                "Give it one, or use fit.random = 'laplace'.",
                code="missing",
            )
        if block.sd_name is not None and context.spec.parameters[block.sd_name].prior:
            raise context.error(
                f"parameters.{block.sd_name}.prior",
                "the fixed-point update cannot use it.",
                "Remove it, or use fit.random = 'laplace'.",
                code="conflict",
            )


class _Block:
    """One parameter of the spec, which has a value for each combination of its `by` labels."""

    def __init__(self, scope: Scope, name: str, declared: schema.Parameter, offset: int) -> None:
        self.scope = scope
        self.context = scope.context
        self.declared = declared
        self.name = name
        self.key = f"parameters.{name}"
        self.read: list[Node] = []
        self.setting_years: Integers | None = None
        self.is_by_table = False
        axes = scope.axes
        self.offset = offset
        self.family, self.prior_arguments = prior_of(self.context, self.key, declared)
        sd = self.prior_arguments[1] if self.family in ("normal", "lognormal") else None
        self.sd_name = str(sd) if sd in self.context.spec.parameters else None
        for axis in declared.by:
            if axis not in axes or declared.by.count(axis) > 1:
                advice = choices(axis, axes.by_name)
                raise self.context.error(f"{self.key}.by", f"'{axis}' is not a new axis.", advice)
        by = [axes[axis] for axis in declared.by]
        self.shape = axes.shape(axis.base for axis in by)
        if declared.ahead and "year" not in self.shape:
            raise self.context.error(
                f"{self.key}.ahead", "it is not by year.", "Leave 'ahead' out."
            )
        if declared.ahead:
            self.shape["year"] += declared.ahead
        place = self.context.sources.document.place(self.key)
        input_limits.PARAMETER_ARRAY.check(math.prod(self.shape.values()), place)

        groups = [self.spread(Field(self.membership(axis), (axis.base,))) for axis in by]
        self.covered: Flags = np.all([self.listed(), *(group >= 0 for group in groups)], axis=0)
        keys = np.stack([np.zeros_like(self.covered, int), *groups], axis=-1)[self.covered]
        distinct, self.first, self.members = np.unique(
            keys, axis=0, return_index=True, return_inverse=True
        )
        input_limits.PARAMETERS.check(offset + len(distinct), place)
        self.cells = [
            ParameterElement(
                name, {axis.name: axis.labels[i] for axis, i in zip(by, key[1:], strict=True)}
            )
            for key in distinct
        ]
        if not self.cells and not (axes.cut and "year" in self.shape):
            raise self.context.error(
                self.key, "it covers no cell.", "Check its 'cells', or make it a quantity."
            )
        if not self.covered.all() and declared.elsewhere is None:
            cell = dict(zip(self.shape, np.argwhere(~self.covered)[0], strict=True))
            raise self.context.error(
                self.key,
                f"it does not cover {axes.describe(cell)}.",
                "Give its value there with 'elsewhere'.",
            )

    def membership(self, axis: Axis) -> Integers:
        """Each label's group. A block that begins at the next start is not for every parameter.

        So a projection from there goes on with the group of the parameter's own last year.
        """
        fitted = self.scope.axes.fitted
        if fitted is None or not (fitted.next_start and axis.is_grouping and axis.base == "year"):
            return axis.membership
        return fitted[axis.name].membership[: fitted.years + self.declared.ahead]

    def spread(self, field: Field) -> np.ndarray:
        """A field over the parameter's own axes. Settings hold their last year."""
        if "year" in field.axes:
            field = field.take(
                "year", np.arange(self.shape["year"]).clip(max=field.sizes["year"] - 1)
            )
        return np.asarray(field.expand(self.shape).values)

    def evaluate(self, value: float | str, name: str) -> Field:
        if not isinstance(value, str):
            return Field(np.float64(value))
        node = self.scope.resolve(value, f"{self.key}.{name}")
        if node.reads:
            raise self.context.error(f"{self.key}.{name}", "it may use only numbers and tables.")
        self.read.append(node)
        with np.errstate(all="ignore"):
            return Evaluator.of(self.context.inputs.arrays)(node)

    def listed(self) -> Flags:
        cells = self.evaluate(self.declared.cells or 1.0, "cells")
        if np.isnan(cells.values).any():
            raise self.context.error(
                f"{self.key}.cells",
                "it has missing cells.",
                "Write listed(TABLE) for those with rows.",
                code="missing",
            )
        nonzero = combine(lambda x: np.abs(np.sign(x)), cells)
        is_listed = self.spread(nonzero.sum(set(cells.axes) - set(self.shape))) > 0
        if self.scope.axes.future and "year" in self.declared.by:
            # The last years are often left out for want of data, but the future varies again.
            known = self.scope.axes.history + self.declared.ahead
            resumes = is_listed[:known].mean(axis=0) > 0.5
            # A table that has no rows for those years may have no settings for them either.
            years = np.indices(is_listed.shape)[0]
            last_listed = np.maximum.accumulate(years * is_listed, axis=0)
            self.setting_years = np.where((years >= known) & resumes, last_listed, years)
            columns = self.context.inputs.columns
            self.is_by_table = any("year" in x.shape and x in columns for x in walk(self.read))
            is_listed[known:] |= resumes
        return is_listed

    def setting(self, value: float | str, name: str) -> Floats:
        return self.by_element(self.evaluate(value, name), name)

    def by_element(self, field: Field, name: str) -> Floats:
        """A setting for each element, which must be the same in all the cells that share it."""
        key = f"{self.key}.{name}"
        if extra := [axis for axis in field.axes if axis not in self.shape]:
            raise self.context.error(
                key,
                f"it varies by {listing(extra)}, but the parameter does not.",
                "Add that to 'by'.",
            )
        spread = self.spread(field)
        if self.setting_years is not None:
            held = np.take_along_axis(spread, self.setting_years, axis=0)
            spread = np.where(self.is_by_table | np.isnan(spread), held, spread)
        values: Floats = spread[self.covered]
        self.require(~np.isnan(values[self.first]), name, "it has no value. Add a row or a default")
        differs = np.zeros(len(self.cells), bool)
        differs[self.members[values != values[self.first][self.members]]] = True
        self.require(~differs, name, "it differs among the cells that share one value")
        return values[self.first]

    def require(self, good: Flags, name: str, text: str, **values: Floats) -> None:
        if not good.all():
            i = int(np.argmin(good))
            said = text.format(**{key: f"{x[i]:g}" for key, x in values.items()})
            raise self.context.error(f"{self.key}.{name}", f"for {self.cells[i]}, {said}.")

    def is_fitted(self) -> Flags:
        """False for the elements that begin in a projection's years."""
        axes = self.scope.axes
        if not axes.future or "year" not in self.shape:
            return np.ones(len(self.cells), bool)
        years = self.spread(Field(np.arange(self.shape["year"]), ("year",)))
        return np.asarray(years[self.covered][self.first] < self.shape["year"] - axes.future)

    def prior(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats, SkewedPriors]:
        given = [self.prior_arguments[0], 1.0] if self.sd_name else self.prior_arguments
        numbers = [self.setting(x, "prior") for x in given]
        return prior_settings(self.family, numbers, lower, upper, self.require)

    def sd_positions(self, other: "_Block", settings: Parameters) -> Integers:
        """Where the parameter that is the prior's sd stands in the vector, for each element."""
        if other.declared.scale != "log":
            raise self.context.error(
                f"{other.key}.scale", f"it is the sd of {self.key}.", "Give it scale = 'log'."
            )
        positions_field = Field(
            np.where(other.covered, other.positions(), np.nan), in_order(other.shape)
        )
        positions = self.by_element(positions_field, "prior").astype(np.int64)
        estimated = settings.phase[self.offset : self.offset + len(self.cells)] > 0
        self.require(
            ~(estimated & (settings.phase[positions] > 0)) | self.declared.random,
            "prior",
            "its sd is estimated, and would shrink to zero. Add random = true, or fix the sd",
        )
        # A value that is held says nothing of the spread of the others.
        is_idle = ~estimated & (settings.phase[positions] > 0)
        settings.prior_precision[self.offset + np.flatnonzero(is_idle)] = 0
        return np.where(is_idle, -1, positions)

    def positions(self) -> Integers:
        """Where each cell's value stands in the vector."""
        positions = np.zeros(self.covered.shape, np.int64)
        positions[self.covered] = self.offset + self.members
        return positions

    def settings(self) -> Parameters:
        declared = self.declared
        count = len(self.cells)
        least, most = _DOMAINS[declared.scale]
        lower, upper = (self.setting(x, "bounds") for x in declared.bounds or (least, most))
        centre, precision, skewed = self.prior(lower, upper)
        on_log = self.family == "lognormal"
        if declared.start is None and declared.prior is None:
            raise self.context.error(
                f"{self.key}.start", "it is missing.", "Give a start or a prior.", code="missing"
            )
        start = centre if declared.start is None else self.setting(declared.start, "start")
        limits = {"start": start, "lower": lower, "upper": upper}
        fixed = self.setting(declared.fixed, "fixed") != 0
        phase = self.setting(declared.phase, "phase")
        self.require(lower < upper, "bounds", "{lower} is not below {upper}. Put the lower first, "
                     "or hold it with fixed = true", **limits)  # fmt: skip
        self.require(
            (lower >= least) & (upper <= most) & (start > least) & (start < most),
            "scale" if declared.scale != "linear" else "start",
            f"the {declared.scale} scale needs a start and bounds between {least:g} and {most:g}",
        )
        self.require(
            (start >= lower) & (start <= upper),
            "start" if declared.start is not None else "prior",
            "the start, {start}, is outside its bounds, {lower} to {upper}. "
            "Move the start or widen the bounds",
            **limits,
        )
        self.require((start > 0) | (not on_log), "start", "a lognormal prior needs a start above 0")
        at_end = (start == lower) & (skewed.a != 1) | (start == upper) & (skewed.b != 1)
        self.require(~(skewed.is_beta & at_end), "start", "a beta prior needs one off the bounds")
        self.require((start > 0) | ~skewed.is_gamma, "start", "a gamma prior needs a start above 0")
        lower = np.where(skewed.is_gamma, np.maximum(lower, 0.0), lower)
        whole = (phase >= 1) & (phase <= 1000) & (phase == np.floor(phase))
        self.require(whole, "phase", "give a whole number from 1, or hold it with fixed = true")
        is_normal = self.family in ("", "normal")
        if declared.random and (declared.bounds or declared.scale != "linear" or not is_normal):
            raise self.context.error(
                f"{self.key}.random",
                "a random effect has no bounds, scale or lognormal, gamma or beta prior.",
                "Leave them out, and transform it in a formula, as in exp(deviation).",
                code="missing",
            )
        return Parameters(
            start,
            lower,
            upper,
            np.where(fixed, 0, phase).astype(np.int64),
            np.full(count, declared.scale == "log"),
            np.full(count, declared.scale == "logit"),
            np.log(centre) if on_log else centre,
            precision,
            np.full(count, on_log),
            np.full(count, -1),
            np.full(count, declared.random),
            skewed,
        )

    def node(self, vector: Node) -> Node:
        inputs = self.context.inputs
        axes = in_order(self.shape)

        def pick(values: Field, at: Field) -> Field:
            return Field(
                namespace(values.values, at.values).asarray(values.values)[at.values], at.axes
            )

        whole = frozenset({VALUES})
        where = inputs.supply_positions(self.name, Field(self.positions(), axes))
        node: Node = Applied(
            Operation(("pick",), pick, whole | {"year", *axes}, whole), vector, where
        )
        if self.declared.elsewhere is None:
            return node
        elsewhere = self.scope.resolve(self.declared.elsewhere, f"{self.key}.elsewhere")
        covered = inputs.supply(f"{self.key}.<covered>", Field(self.covered.astype(float), axes))
        return calculate("where", covered, node, elsewhere)
