"""Build the terms of the objective from a spec's observations and penalties."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from ispm.errors import InputError, choices, listing
from ispm.fields.axes import Label, in_order
from ispm.fields.field import Field
from ispm.fields.graph import Applied, Input, Node, number
from ispm.fields.operations import calculate, mix, product, sum_over
from ispm.fields.specialise import at, stack, unrolled
from ispm.observations.compositions import CompositionTerm
from ispm.observations.gather import gather
from ispm.observations.term import Term
from ispm.observations.values import Groups, ValueTerm
from ispm.spec import limits, schema
from ispm.spec.data_sets import read_samples, read_values
from ispm.spec.scope import Scope
from ispm.tables.keys import place_rows

_FEW_ROWS = 5
_SHARE_CAUGHT = {
    "landed": " * fleet.retention",
    "discarded": " * (1 - fleet.retention)",
    "total": "",
}
_CATCH = {
    "landed": "{0}.landed",
    "discarded": "{0}.discarded",
    "total": "({0}.landed + {0}.discarded)",
}
_SHAPE_THE_DEFAULT = ("part", "measure", "timing", "lag", "power")


class ObservationBuilder:
    """Reads one observation's data, and builds its term.

    Attributes:
        limits: What its standard deviations, sample sizes and weights must satisfy.
    """

    def __init__(self, scope: Scope, name: str, given: schema.Observation) -> None:
        self.scope, self.context, self.axes = scope, scope.context, scope.axes
        self.name, self.given, self.key = name, given, f"observations.{name}"
        self.limits: list[limits.Limit] = []
        self.warnings: list[str] = []
        predicted = self._predicted()
        sheet = self.context.sources.open(given.data, f"{self.key}.data", self.axes)
        years = predicted.shape.get("year", self.axes.years)
        keyed = place_rows(sheet, self.axes, years, [given.data.value or "value"])
        for axis in ("year", "fleet"):
            if predicted.shape.get(axis, 1) > 1 and axis not in keyed.axes and not given.predicted:
                raise InputError(
                    f"{sheet.name} has no column '{axis}'. Add one, or give the label for all its "
                    f"rows in {self.key}.data, as at = {{ {axis} = ... }}."
                )
        if isinstance(given, schema.Lengths):
            self._check_bins(given, predicted)
            self.data = read_samples(name, given, keyed, self.axes, self._lengths(given))
            self.term: Term = self._composition(given, predicted)
        else:
            self.data = read_values(name, given, keyed)
            self.term = self._values(given, predicted)

    def _predicted(self) -> Node:
        given, context, key = self.given, self.context, f"{self.key}.predicted"
        if given.predicted is not None:
            if extra := [name for name in _SHAPE_THE_DEFAULT if name in given.model_fields_set]:
                raise context.error(
                    f"{self.key}.{extra[0]}",
                    "it has no effect where 'predicted' is given. Remove one.",
                )
            return self.scope.resolve(given.predicted, key)
        if isinstance(given, schema.Settlement):
            return self._settlement(given)
        if not context.spec.fleets:
            raise context.error(key, "with no [fleets], there is no default. Give a formula.")
        by_fleet = [
            at(self._seen_in(context.event_of(fleet)), "fleet", i)
            for i, fleet in enumerate(context.spec.fleets)
        ]
        return stack("fleet", by_fleet)

    def _seen_in(self, event: str) -> Node:
        """What each fleet sees during an event."""
        given, key = self.given, f"{self.key}.predicted"
        assert not isinstance(given, schema.Settlement)
        weight = " * weight" if getattr(given, "measure", "") == "weight" else ""
        if isinstance(given, schema.Catch):
            node = self.scope.resolve(_CATCH[given.part].format(event) + weight, key)
        else:
            formula = f"before({event}) * (fleet.selectivity{_SHARE_CAUGHT[given.part]}{weight})"
            timing = self.scope.resolve(given.timing, f"{self.key}.timing")
            self.limits.append(limits.Limit(f"{self.key}.timing", "'timing'", timing, limits.SHARE))
            elapsed = calculate("negative", product(timing, self.scope.state(event, "Z")))
            node = product(self.scope.resolve(formula, key), calculate("exp", elapsed))
        mixture = getattr(self.context.spec.events[event], "mixture", None)
        return sum_over(node, [mixture.axis] if mixture else [])

    def _settlement(self, given: schema.Settlement) -> Node:
        events, key = self.context.events("recruitment"), f"{self.key}.predicted"
        if len(events) != 1:
            raise self.context.error(
                key, "the default needs one recruitment event. Give a formula."
            )
        recruits = self.context.spec.events[events[0]].recruits  # type: ignore[union-attr]
        later = self.scope.resolve(f"lead(({recruits}) + 0 * year, {given.lag})", key, events[0])
        power = self.scope.resolve(given.power, f"{self.key}.power")
        self.limits.append(limits.Limit(f"{self.key}.power", "'power'", power, limits.POSITIVE))
        return calculate("^", later, calculate("/", number(1), power))

    def _supply(self, name: str, values: np.ndarray, axes: Sequence[str] = ("row",)) -> Node:
        return self.context.inputs.supply(f"{self.key}.<{name}>", Field(values, tuple(axes)))

    def _gather(self, node: Node, name: str, kept: Sequence[str] = ()) -> tuple[Node, np.ndarray]:
        cells = self.data.cells
        if "year" in node.shape and "year" in cells[0]:
            last = max(max(cell["year"]) for cell in cells)
            if last >= node.shape["year"]:
                year = self.axes["year"].labels[last]
                raise self.context.error(
                    f"{self.key}.{name}",
                    f"it ends before the data do, in {year}. Extend it with 'ahead'.",
                )
        return gather(node, cells, kept, lambda n, x: self._supply(f"{name} {n}", x.values, x.axes))

    def _by_row(self, name: str, value: float | str, allowed: limits.Range) -> Node:
        """A formula over the data's columns and the model's fields, for each record."""
        key, parts = f"{self.key}.{name}", iter(range(10**6))

        def at_rows(node: Node) -> Node:
            if not node.shape or (isinstance(node, Input) and "row" in node.shape):
                return node
            if "row" in node.shape:
                assert isinstance(node, Applied)
                if node.operation.along:
                    raise self.context.error(key, "a data column can only be used row by row.")
                return Applied(node.operation, *map(at_rows, node.arguments))
            if extra := [axis for axis in node.shape if axis not in self.data.cells[0]]:
                raise self.context.error(
                    key, f"it varies by {listing(extra)}, but the data do not. Select a label."
                )
            label = f"{name} {next(parts)}"
            total, counts = self._gather(node, label)
            return calculate("/", total, self._supply(f"{label} count", counts.astype(float)))

        def column(name: str) -> Node:
            return self._supply(f"column {name}", self.data.column(name))

        node = at_rows(self.scope.resolve(value, key, data=column))
        columns = [c for c in self.data.keyed.other_columns if f"data.{c}" in str(value)]
        sheet, shown = (
            self.data.keyed.sheet,
            next(iter(columns), self.data.error_column if "data.cv" in str(value) else None),
        )
        places = [sheet.place(row, shown) for row in self.data.first_rows]
        self.limits.append(limits.Limit(key, f"'{name}'", node, allowed, places=places))
        return node

    def _groups(self, name: str, by: Sequence[str]) -> tuple[Groups, Counter[object]]:
        cells, keys = self.data.cells, []
        for axis in by:
            if axis not in self.axes or self.axes[axis].base not in cells[0]:
                known = [n for n, x in self.axes.by_name.items() if x.base in cells[0]]
                raise self.context.error(
                    f"{self.key}.{name}.solved_by",
                    f"the data are not by '{axis}'. {choices(axis, known)}",
                )
        for cell in cells:
            found = [(self.axes[axis], list(cell[self.axes[axis].base])) for axis in by]
            keys.append(tuple(frozenset(x.membership[at].tolist()) for x, at in found))
        sizes = Counter[object](keys)
        numbers = {key: i for i, key in enumerate(sizes)}
        of_row = self._supply(f"{name} groups", np.array([numbers[key] for key in keys]))
        return Groups(of_row, len(sizes)), sizes

    def _default_sd(self, given: schema.Values) -> float | str:
        has_cv, errors = "cv" in self.data.keyed.other_columns, self.data.error_column
        if given.distribution == "lognormal" and (has_cv or errors):
            return "data.cv"
        if given.distribution == "normal" and errors:
            return f"data.{errors}"
        if given.sigma is None:
            raise self.context.error(
                f"{self.key}.sd",
                "nothing says how precise the data are. Give 'sd' or 'sigma', or add a column "
                f"'cv' (lognormal) or 'sd' (normal) to {self.data.keyed.sheet.name}.",
            )
        if has_cv or errors:
            self.warnings.append(
                f"'{self.name}' does not use its column '{errors or 'cv'}', which is not on the "
                f"scale of a {given.distribution}. Set 'sd' to use it."
            )
        return 1.0

    def _values(
        self, given: schema.Catch | schema.Index | schema.Settlement, predicted: Node
    ) -> Term:
        catchability = getattr(given, "catchability", 1.0)
        if catchability is None:
            raise self.context.error(
                f"{self.key}.catchability",
                "it is missing. Give a number, a parameter, or { solved_by = [...] } with the "
                "axes along which it differs.",
            )
        catchability_groups = sigma_groups = None
        if isinstance(catchability, schema.Solved):
            catchability_groups, _ = self._groups("catchability", catchability.solved_by)
        elif not isinstance(given, schema.Catch):
            key = f"{self.key}.catchability"
            factor = self.scope.resolve(catchability, key)
            self.limits.append(
                limits.Limit(key, "'catchability'", unrolled(factor), limits.POSITIVE)
            )
            others = [a for a in predicted.shape if a not in (*factor.shape, *self.data.cells[0])]
            predicted = product(sum_over(predicted, others), factor)
        if isinstance(given.sigma, schema.SolvedSigma):
            sigma_groups, sizes = self._groups("sigma", given.sigma.solved_by)
            sigma = self._by_row("sigma.floor", given.sigma.floor, limits.NOT_NEGATIVE)
            if given.sigma.floor == 0 and min(sizes.values()) < _FEW_ROWS:
                self.warnings.append(
                    f"'{self.name}' solves a sigma from as few as {min(sizes.values())} rows with "
                    "no floor, so the objective may fall without limit. Give sigma a 'floor'."
                )
        else:
            sigma = self._by_row(
                "sigma", 1.0 if given.sigma is None else given.sigma, limits.POSITIVE
            )
        sd = self._by_row(
            "sd", self._default_sd(given) if given.sd is None else given.sd, limits.POSITIVE
        )
        rows = len(self.data.values)
        return ValueTerm(
            name=self.name,
            shape=(("row", rows),),
            distribution=given.distribution,
            sd_is_constant=not sd.reads,
            observed=self._supply("observed", self.data.values[:, 0]),
            predicted=self._gather(predicted, "predicted")[0],
            sd=sd,
            sigma=sigma,
            weight=self._by_row("weight", given.weight, limits.NOT_NEGATIVE),
            used=self._supply("used", np.ones(rows)),
            catchability_groups=catchability_groups,
            sigma_groups=sigma_groups,
        )

    def _lengths(self, given: schema.Lengths) -> Sequence[Label]:
        return given.bins or self.axes["length"].labels

    def _check_bins(self, given: schema.Lengths, predicted: Node) -> None:
        edges = self.axes["length"].labels
        if given.bins and given.bins != [edge for edge in edges if edge in given.bins]:
            raise self.context.error(
                f"{self.key}.bins",
                f"list, in order, some of the model's lower edges: {listing(edges)}.",
            )
        binned = (*given.joint, "length")
        if (
            in_order(binned) != binned
            or set(binned) - set(predicted.shape)
            or {"year", "step", "fleet"} & set(binned)
        ):
            raise self.context.error(
                f"{self.key}.{'joint' if given.joint else 'predicted'}",
                f"the prediction should vary by {listing(binned)}, and 'joint' may list only "
                "area, sex and age, in that order.",
            )

    def _composition(self, given: schema.Lengths, predicted: Node) -> Term:
        binned, counts = (*given.joint, "length"), self.data.values
        predicted, _ = self._gather(predicted, "predicted", binned)
        if given.bins:
            model_bins = np.array(self.axes["length"].labels, float)
            data_bin = np.searchsorted(np.array(given.bins, float), model_bins, side="right") - 1
            predicted = mix(
                predicted, "length", 1.0 * (np.arange(len(given.bins))[:, None] == data_bin)
            )
        if given.sample_size is not None or "sample_size" in self.data.keyed.other_columns:
            stated = "data.sample_size" if given.sample_size is None else given.sample_size
            size = self._by_row("sample_size", stated, limits.POSITIVE)
        elif (counts != counts.round()).any():
            raise InputError(
                f"{self.data.keyed.sheet.name} holds fractions, not counts, so the size of each "
                f"sample is unknown. Add a column 'sample_size', or set {self.key}.sample_size."
            )
        else:
            size = self._supply("sample size", counts.sum(axis=1))
        padding = given.constant if given.constant_observed is None else given.constant_observed
        return CompositionTerm(
            name=self.name,
            observed=self._supply(
                "observed", counts / counts.sum(1, keepdims=True), ("row", "bin")
            ),
            predicted=predicted,
            sample_size=size,
            constant=self._by_row("constant", given.constant, limits.NOT_NEGATIVE),
            constant_observed=self._by_row("constant_observed", padding, limits.NOT_NEGATIVE),
            weight=self._by_row("weight", given.weight, limits.NOT_NEGATIVE),
            used=self._supply("used", np.ones(len(counts))),
        )
