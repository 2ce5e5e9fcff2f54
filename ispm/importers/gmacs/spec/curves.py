"""Selectivity and retention."""

import math
from collections.abc import Mapping

import numpy as np

from ispm.importers.gmacs.files import Curve
from ispm.importers.gmacs.spec.draft import HALF_LOG_TWO_PI, Draft, quirk, unsupported
from ispm.importers.gmacs.spec.parameters import ParameterWriter
from ispm.importers.spec_text import lines

Key = tuple[str, str]

_JOIN = "inv_logit(5 * (length.mid - {1}))"
# For each kind of curve: its parameters' names, and its formula in terms of them.
_FORMS = {
    "logistic": (("l50", "width"), "inv_logit((length.mid - {0}) / {1})"),
    "logistic_95": (("l50", "l95"), "logistic(length.mid, {0}, {1})"),
    "ascending_normal": (
        ("sd_below", "peak"),
        lines(
            "inv_logit(5 * ({1} - length.mid)) * exp(-((length.mid - {1}) / {0}) ^ 2 / 2)",
            f"+ {_JOIN}",
        ),
    ),
    "double_normal": (
        ("sd_below", "peak", "sd_above"),
        lines(
            "(inv_logit(5 * ({1} - length.mid)) * exp(-((length.mid - {1}) / {0}) ^ 2 / 2)",
            f"  + {_JOIN})",
            f"* ({_JOIN} * exp(-((length.mid - {{1}}) / {{2}}) ^ 2 / 2)",
            "  + inv_logit(5 * ({1} - length.mid)))",
        ),
    ),
    "declining_logistic": (("l50", "slope"), "inv_logit({1} * ({0} - length.mid))"),
    "one_parameter_logistic": (
        ("slope",),
        "inv_logit(log(999) - {0} * (max(length.mid, over = length) - length.mid))",
    ),
}
_TINY = 1e-10


class CurveWriter:
    """Writes each curve once, when it is first asked for."""

    def __init__(self, draft: Draft, parameters: ParameterWriter) -> None:
        self.draft = draft
        self.parameters = parameters
        self.curves: Mapping[str, Mapping[Key, Curve]] = {
            "selectivity": draft.control.selectivity,
            "retention": draft.control.retention,
        }
        self._written: dict[tuple[str, Key], str] = {}
        self._smoothness: list[str] = []
        self._periods = 0
        self._read_next = set(draft.next_fleets)
        for _ in draft.fleets:
            read = [
                x
                for own in self.curves.values()
                for key, x in own.items()
                if key[0] in self._read_next
            ]
            self._read_next |= {fleet for x in read for fleet in (x.copies, x.host) if fleet}

    def selectivity(self, fleet: str, sex: str) -> str:
        """With that of any fleet in which it is embedded."""
        fleets = self.draft.model.fleets
        own = self.curve("selectivity", fleet, sex)
        if (host := self.curves["selectivity"][fleet, sex].host) is None:
            return own
        if fleets.index(host) < fleets.index(fleet):
            return f"{own} * {self.selectivity(host, sex)}"
        return f"{own} * {self.curve('selectivity', host, sex)}"

    def curve(self, noun: str, fleet: str, sex: str) -> str:
        """The name of a selectivity or a retention, or a number if it is flat."""
        curve = self.curves[noun][fleet, sex]
        if curve.kind == "males":
            return self.curve(noun, fleet, "male")
        if curve.copies is not None:
            return self.curve(noun, curve.copies, sex)
        if curve.kind == "zero":
            return "0"
        if curve.kind == "one" and noun == "selectivity":
            return "1"
        if (noun, (fleet, sex)) not in self._written:
            self.draft.text.topic = f"Selectivity and retention of {fleet}"
            is_shared = self.curves[noun].get((fleet, "female"), curve).kind == "males"
            words = (self.draft.fleets[fleet], "" if is_shared else self.draft.of_sex(sex), noun)
            years = self.draft.years if fleet in self._read_next else self.draft.model.years
            stem = "_".join(filter(None, words))
            self._written[noun, (fleet, sex)] = self._write(stem, curve, years)
        return self._written[noun, (fleet, sex)]

    def finish(self) -> None:
        """The penalties on curves, which count even for a curve that nothing else reads."""
        draft = self.draft
        for noun, curves in self.curves.items():
            for key, curve in curves.items():
                is_rough = curve.kind in ("by_class", "first_classes")
                has_deviations = any(x.deviations for x in curve.parameters)
                if (is_rough and draft.control.penalty_weights[9]) or has_deviations:
                    self.curve(noun, *key)
        constant = self._periods * (draft.model.classes - 1) * HALF_LOG_TWO_PI
        draft.numbered_penalty(9, "smooth curves", self._smoothness, constant)
        ours = []
        constant = 0.0
        weight = draft.control.penalty_weights[13]
        for name, sd, count in self.parameters.deviations:
            constant += count * (HALF_LOG_TWO_PI + math.log(sd))
            ours += draft.penalty(f"{name}s", name, weight * (name != "0"), "penalty 13", sd=sd)
        draft.numbered_penalty(13, "deviations of selectivity", ours, constant)

    def _write(self, stem: str, curve: Curve, years: range) -> str:
        draft = self.draft
        if curve.kind == "one":
            almost = lines("1", quirk("- 1e-8", "a flat curve is just under 1"))
            return draft.quantity(draft.name(stem), almost)
        if curve.table is not None:
            values = np.clip(curve.table, _TINY, 1 - _TINY)
            rows = [({"year": year}, x) for year, x in zip(years, values, strict=False)]
            return draft.table(draft.name(stem), draft.by_length(rows))
        formula = (self._by_form if curve.kind in _FORMS else self._by_class)(stem, curve, years)
        if curve.scaled_at is not None:
            if not formula.isidentifier():
                formula = draft.quantity(draft.name(stem, "unscaled"), formula)
            formula = f"{formula} / {formula}[length == {draft.edge(curve.scaled_at)}]"
        return formula if formula.isidentifier() else draft.quantity(draft.name(stem), formula)

    def _by_form(self, stem: str, curve: Curve, years: range) -> str:
        names, form = _FORMS[curve.kind]
        rows = zip(names, curve.parameters, strict=False)
        formula = form.format(
            *(self.parameters.yearly(f"{stem}_{x}", row, years) for x, row in rows)
        )
        for n, row in enumerate(curve.parameters[len(names) :], start=1):
            own = self.parameters.yearly(f"{stem}_class_{n}", row, years)
            formula = f"where(length == {self.draft.edge(n)}, {own}, {formula})"
        return formula

    def _by_class(self, stem: str, curve: Curve, years: range) -> str:
        draft = self.draft
        weight = draft.control.penalty_weights[9]
        if any(row.deviations for row in curve.parameters):
            if weight:
                what = "penalty 9 on a curve with yearly deviations"
                raise unsupported(what, curve.place, "Use blocks, or give the penalty no weight.")
            terms = [
                f"{self.parameters.yearly(f'{stem}_class_{n}', row, years)}"
                f" * (length.lower {'==' if n < len(curve.parameters) else '>='} {draft.edge(n)})"
                for n, row in enumerate(curve.parameters, start=1)
            ]
            return lines(terms[0], *(f"+ {term}" for term in terms[1:]))
        cells = [
            ({"length": x}, row) for x, row in zip(draft.lengths, curve.parameters, strict=False)
        ]
        # The penalty counts the curve of the year after the last, even if no data read it.
        penalised = draft.model.years_and_next
        blocked = self.parameters.blocked(
            f"{stem}_at_length", cells, penalised if weight else years
        )

        def whole(formula: str) -> str:
            if len(cells) == draft.model.classes:
                return formula
            last = draft.edge(len(cells))
            return f"where(length.lower > {last}, ({formula})[length == {last}], {formula})"

        for period in dict.fromkeys(map(blocked.in_year, penalised)):
            values = whole(period)
            ratio = f"log({values} / lag({values}, start = {values}, over = length))"
            self._smoothness += draft.penalty(f"{stem}_smoothness", ratio, weight, "penalty 9")
            self._periods += 1
        return whole(blocked.by_year(draft, years))
