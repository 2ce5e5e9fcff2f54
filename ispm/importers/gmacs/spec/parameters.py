"""Declare GMACS's parameter rows as named parameters, with their priors, blocks and deviations."""

import math
from collections.abc import Mapping, Sequence

import pandas as pd
from scipy.special import betaln, xlog1py, xlogy

from ispm.errors import InputError, Message, counted, listing
from ispm.importers.gmacs.files import Parameter
from ispm.importers.gmacs.files.published import parameters_in
from ispm.importers.gmacs.spec.blocks import Blocked, added_up
from ispm.importers.gmacs.spec.draft import HALF_LOG_TWO_PI, Draft, blocks_by_year, unsupported
from ispm.importers.spec_text import Commented, SpecText, number

Labels = Mapping[str, object]
Cells = Sequence[tuple[Labels, Parameter]]


class ParameterWriter:
    """Writes `[parameters]`, and their published values apart.

    Attributes:
        published: The text of published.toml.
        deviations: Each parameter of selectivity's deviations, with their sd and their number.
    """

    def __init__(self, draft: Draft) -> None:
        self.draft = draft
        self.published = SpecText()
        self.deviations: list[tuple[str, float, int]] = []
        self._declared: set[tuple[str, int]] = set()
        self._idle: set[tuple[str, int]] = set()
        self._prior_constant = 0.0
        self._replaced: list[str] = []
        self._moved: list[str] = []

    def scalar(self, name: str, row: Parameter, comment: str = "", **keys: object) -> str:
        """A parameter with one value."""
        return self.vector(name, [({}, row)], comment, **keys)

    def vector(self, name: str, cells: Cells, comment: str = "", **keys: object) -> str:
        """A parameter by some axes, which is 0 in any cell that has no row.

        A spec's parameter has one kind of prior, so rows of several kinds make a sum of parameters.
        """
        kinds: dict[str, list[tuple[Labels, Parameter]]] = {}
        for labels, row in cells:
            kinds.setdefault(_prior_kind(row), []).append((labels, row))
        names = [self._declare(name, part, kind, comment, keys) for kind, part in kinds.items()]
        return names[0] if len(names) == 1 else f"({' + '.join(names)})"

    def blocked(self, name: str, cells: Cells, years: range, **keys: object) -> Blocked:
        """A parameter with one more for each of its blocks that has any of those years."""
        layouts: dict[object, list[tuple[Labels, Parameter]]] = {}
        for labels, row in cells:
            layout = tuple((x.first, x.last, x.is_relative) for x in row.blocks)
            layouts.setdefault(layout, []).append((labels, row))
        return added_up([self._blocked(name, x, years, keys) for x in layouts.values()], years)

    def _blocked(
        self, name: str, cells: Cells, years: range, keys: Mapping[str, object]
    ) -> Blocked:
        first = cells[0][1]
        if first.is_logged and any(block.is_relative for block in first.blocks):
            raise unsupported("a relative block of a curve", first.place, "Give its own value.")
        spans = tuple((block.first, block.last) for block in first.blocks)
        used = blocks_by_year(spans, years)
        is_needed = len(used) < len(years) or any(block.is_relative for block in first.blocks)
        base = self.vector(name, cells, "", **keys) if is_needed else None
        blocks: list[str | None] = []
        for k, block in enumerate(first.blocks):
            if k not in used.values():
                blocks.append(None)
                continue
            rows = [(labels, row.blocks[k].parameter) for labels, row in cells]
            if block.is_relative:
                factor = self.vector(f"{name}_log_ratio_{block.first}", rows)
                blocks.append(f"{base} * exp({factor})")
            else:
                blocks.append(self.vector(f"{name}_{block.first}", rows, "", **keys))
        return Blocked(base or next(filter(None, blocks)), spans, tuple(blocks))

    def yearly(self, name: str, row: Parameter, years: range, **keys: object) -> str:
        """A name for a parameter in the years that are read, with its blocks and deviations."""
        draft = self.draft
        formula = self.blocked(name, [({}, row)], years, **keys).by_year(draft, years)
        if deviations := row.deviations:
            cells = [({"year": y}, x) for y, x in deviations.by_year.items() if y in years]
            # Unless it runs ahead, the year after the last would have the last's deviation.
            ahead = 1 if years[-1] > draft.model.last_year else None
            deviation = self.vector(f"{name}_deviation", cells, ahead=ahead) if cells else "0"
            self.deviations.append((deviation, deviations.sd, len(deviations.by_year)))
            formula = (
                f"{formula} * exp({deviation})"
                if deviations.is_added
                else f"({formula}) ^ exp({deviation})"
            )
        if formula.isidentifier():
            return formula
        return draft.quantity(draft.name(name, "by_year"), formula)

    def held_value(self, row: Parameter) -> float:
        """The value of a row that is not estimated. A .pin file replaces even those."""
        value = next(x for x in (row.published, row.pin, row.start) if x is not None)
        return row.start if _is_same(value, row.start) else value

    def leave_out(self, rows: Sequence[Parameter]) -> None:
        """Note rows that stand for nothing in this model, as is usual, so need no warning."""
        self._idle.update(row.position for row in rows)

    def finish(self) -> None:
        """Account for the priors, and warn of values that are not the control file's."""
        draft = self.draft
        rows = parameters_in(draft.control)
        unused = [x for x in rows if x.is_estimated and x.position not in self._declared]
        constant = self._prior_constant
        for row in unused:
            value = self.held_value(row)
            constant += _prior_constant(row) + _prior_kernel(row, value)
        draft.component("Priors", ["prior"], constant, draft.published("totals", "Priors"))
        if places := list(dict.fromkeys(x.place for x in unused if x.position not in self._idle)):
            problem = f"GMACS estimates parameters that affect nothing, at {listing(places)}."
            draft.warnings.append(Message("unused_input", f"{problem} They are left out."))
        if self._replaced:
            problem = (
                f"{counted(len(self._replaced), 'fixed parameter')} will have the values of "
                f"{draft.run.published_from}, which differ from those of {draft.control.file}: "
                f"{listing(self._replaced)}."
            )
            fix = (
                "That is right if the run began from a .pin file. If you have since edited the "
                "control file, move the results out of the folder, and import it again."
            )
            draft.warnings.append(Message("fixed_values_replaced", problem, fix))
        if self._moved:
            problem = f"Values outside their bounds were moved onto them: {listing(self._moved)}."
            draft.warnings.append(Message("start_outside_bounds", problem))

    def _declare(
        self, stem: str, cells: Cells, prior: str, comment: str, keys: Mapping[str, object]
    ) -> str:
        draft = self.draft
        name = draft.name(stem)
        rows = [row for _, row in cells]
        self._declared.update(row.position for row in rows)
        self._prior_constant += sum(_prior_constant(row) for row in rows if row.is_estimated)
        settings = pd.DataFrame([self._settings(name, row) for row in rows])
        if keys.get("sum_to_zero"):
            settings[["start", "published"]] -= settings[["start", "published"]].mean()
        labels = pd.DataFrame([labels for labels, _ in cells])
        by = [axis for axis in labels if axis in draft.states or axis in _OTHER_AXES]
        is_partial = "season" in by or len(cells) < math.prod(self._size(axis) for axis in by)
        is_partial |= bool(keys.get("ahead")) and len(cells) < len(draft.years)
        cells_formula = f"listed({name}_settings)" if is_partial else None
        if is_partial and by == ["year"] and (labels["year"].diff().dropna() == 1).all():
            cells_formula = f"{labels['year'].min()} <= year <= {labels['year'].max()}"
        table = f"{name}_settings"
        columns: list[str] = []

        def setting(column: str) -> object:
            if settings[column].nunique() == 1:
                return settings[column].iloc[0].item()
            columns.append(column)
            return f"{table}.{column}"

        is_estimated = not settings["fixed"].all()
        is_log = (rows[0].is_logged or keys.get("scale") == "log") and settings["start"].min() > 0
        if is_log:
            settings["lower"] = settings["lower"].clip(lower=0)
        is_bounded = is_estimated or all(x.lower < self.held_value(x) < x.upper for x in rows)
        if is_estimated:
            settings.loc[settings["fixed"], "phase"] = settings["phase"][~settings["fixed"]].max()
        declared: dict[str, object] = {
            "by": ["step" if axis == "season" else axis for axis in by] or None,
            "cells": cells_formula,
            "elsewhere": 0 if is_partial else None,
            "start": setting("start"),
            "bounds": [setting("lower"), setting("upper")] if is_bounded else None,
            **keys,
            "scale": "log" if is_log else None,
            "prior": {prior: [setting("prior_a"), setting("prior_b")]} if prior else None,
            "phase": setting("phase") if is_estimated and settings["phase"].max() > 1 else None,
            "fixed": setting("fixed") or None,
        }
        is_in_model = bool(columns) or table in (cells_formula or "")
        if is_estimated and draft.run.published_from:
            self.published.add("parameters", f"{name}.start", setting("published"))
        if columns or is_in_model:
            frame = pd.concat([labels, settings[columns]], axis=1)
            frame = frame.astype({"fixed": int}) if "fixed" in frame else frame
            draft.table(table, frame, "parameters", text=None if is_in_model else self.published)
        if "year" in by:
            draft.note_yearly(name)
        notes = [comment]
        if not by and not is_estimated and not _is_same(self.held_value(rows[0]), rows[0].start):
            notes.append(f"the control file has {number(rows[0].start)}")
        if prior == "lognormal":
            notes.append("the prior's median is the mode of GMACS's density")
        entry = {key: value for key, value in declared.items() if value is not None}
        note = "; ".join(filter(None, notes))
        draft.text.add("parameters", name, Commented(entry, note) if note else entry)
        return name

    def _size(self, axis: str) -> int:
        model = self.draft.model
        sizes = (len(model.fleets), len(model.years), model.seasons, model.classes)
        return dict(zip(_OTHER_AXES, sizes, strict=True)).get(axis, 2)

    def _settings(self, name: str, row: Parameter) -> dict[str, float]:
        lower, upper = row.lower, row.upper
        if not row.is_estimated:
            start = published = self.held_value(row)
            if not _is_same(start, row.start if row.pin is None else row.pin):
                self._replaced += [] if name in self._replaced else [name]
            lower = min(lower, start)
            upper = max(upper, start, lower + 1e-6)
        elif row.is_logged and upper <= 0:
            problem = f"the bounds of {name}, {lower:g} and {upper:g}, leave it no room."
            raise InputError(problem, "Widen them, or fix it.", place=row.place)
        else:
            given = (row.start, row.start if row.published is None else row.published)
            start, published = (min(max(x, lower), upper) for x in given)
            if not (_is_same(start, given[0]) and _is_same(published, given[1])):
                self._moved += [] if name in self._moved else [name]
        a, b = _prior_numbers(row)
        values = (start, published, lower, upper, a, b)
        names = ("start", "published", "lower", "upper", "prior_a", "prior_b")
        return {
            **dict(zip(names, map(float, values), strict=True)),
            "phase": max(row.phase, 1),
            "fixed": not row.is_estimated,
        }


_OTHER_AXES = ("fleet", "year", "season", "length")


def _is_same(a: float, b: float) -> bool:
    """Whether two values agree to the 8 decimals that Gmacsall.out prints."""
    return math.isclose(a, b, rel_tol=1e-7, abs_tol=1e-8)


def _prior_kind(row: Parameter) -> str:
    """The kind of a row's prior, if it has one that is not flat. Fixed rows have none."""
    if not row.is_estimated or row.prior is None or row.prior.kind == "uniform":
        return ""
    kind, a, b = row.prior.kind, row.prior.a, row.prior.b
    if row.position[0] in ("log_vn", "log_add_cv"):
        raise unsupported(f"a {kind} prior on this parameter", row.place, "Make it uniform.")
    if (
        not 0 < b < 1e6
        or (kind != "normal" and not 0 < a < 1e12)
        or (kind == "lognormal" and b > 20)
    ):
        problem = f"{a:g} and {b:g} cannot be the numbers of a {kind} prior."
        raise InputError(problem, "Correct them, or make it uniform.", place=row.place)
    return kind


def _prior_numbers(row: Parameter) -> tuple[float, float]:
    """A prior's two numbers in a spec. ispm's lognormal is a density of the logarithm."""
    if row.prior is None or not (kind := _prior_kind(row)):
        return 0.0, 0.0
    a, b = row.prior.a, row.prior.b
    return (a * math.exp(-(b**2)) if kind == "lognormal" else a), b


def _prior_constant(row: Parameter) -> float:
    """What GMACS's negative log prior has beyond ispm's."""
    if row.prior is None:
        return 0.0
    a, b = row.prior.a, row.prior.b
    match _prior_kind(row):
        case "normal":
            return HALF_LOG_TWO_PI + math.log(b)
        case "lognormal":
            return HALF_LOG_TWO_PI + math.log(b) + math.log(a) - b**2 / 2
        case "beta":
            return float(betaln(a, b))
        case "gamma":
            return math.lgamma(a) - a * math.log(b)
    if row.position[0] == "log_vn" and 0 < row.lower < row.upper:
        return math.log(math.log(row.upper / row.lower))
    return math.log(row.upper - row.lower) if row.upper > row.lower else 0.0


def _prior_kernel(row: Parameter, value: float) -> float:
    """What ispm's prior would add for a row that is left out of the spec."""
    a, b = _prior_numbers(row)
    match _prior_kind(row):
        case "":
            return 0.0
        case "normal":
            return ((value - a) / b) ** 2 / 2
        case "lognormal" if value > 0:
            return (math.log(value / a) / b) ** 2 / 2
        case "gamma" if value > 0:
            return float(b * value - xlogy(a - 1, value))
        case "beta" if row.lower < value < row.upper:
            position = (value - row.lower) / (row.upper - row.lower)
            return float(-xlogy(a - 1, position) - xlog1py(b - 1, -position))
    fix = "Give it a negative phase."
    raise unsupported("this prior on a parameter that affects nothing", row.place, fix)
