"""Formulas that change in blocks of years."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

from ispm.importers.gmacs.spec.draft import Draft, Spans

_LONGEST = 1000  # Well within a spec's limit on the characters in a formula.


@dataclass(frozen=True)
class Blocked:
    """A formula that has another in each of some blocks of years.

    Attributes:
        blocks: For each span, its formula; None if it has none of the years that are read.
    """

    base: str
    spans: Spans = ()
    blocks: tuple[str | None, ...] = ()

    def in_year(self, year: int) -> str:
        """The formula that holds in one year."""
        within = (
            formula
            for (first, last), formula in zip(self.spans[::-1], self.blocks[::-1], strict=True)
            if formula and first <= year <= last
        )
        return next(within, self.base)

    def by_year(self, draft: Draft, years: range) -> str:
        """One formula for all those years."""
        formula = self.base
        for block, own in reversed(list(enumerate(self.blocks))):
            if own in (None, self.base) or not (test := draft.in_block(self.spans, block, years)):
                continue
            if len(formula) > _LONGEST:
                formula = self._define(draft, f"after_{self.spans[block][1]}", formula)
            formula = f"where({test}, {own}, {formula})"
        return formula

    def named(self, draft: Draft, years: range) -> str:
        """A name for that formula."""
        formula = self.by_year(draft, years)
        return formula if formula.isidentifier() else self._define(draft, "by_year", formula)

    def _define(self, draft: Draft, suffix: str, formula: str) -> str:
        return draft.quantity(draft.name(re.findall(r"\w+", self.base)[0], suffix), formula)


def added_up(parts: Sequence[Blocked], years: range) -> Blocked:
    """The sum of formulas whose blocks may differ."""
    if len(parts) == 1:
        return parts[0]
    runs = groupby(years, lambda year: f"({' + '.join(part.in_year(year) for part in parts)})")
    periods = [(formula, list(own)) for formula, own in runs]
    spans = tuple((own[0], own[-1]) for _, own in periods)
    return Blocked(periods[0][0], spans, tuple(formula for formula, _ in periods))
