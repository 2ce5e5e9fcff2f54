"""Moulting, growth and maturing."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ispm.errors import InputError, Message
from ispm.importers.gmacs.files import Growth, Periods
from ispm.importers.gmacs.spec.draft import Draft, choice
from ispm.importers.gmacs.spec.parameters import ParameterWriter
from ispm.importers.spec_text import lines

# For each kind of increment: its parameters' names, and its mean in terms of them.
_INCREMENTS = {
    1: (("increment_intercept", "increment_decline"), "{0} - {1} * length.mid"),
    4: (("growth_log_a", "growth_power"), "exp({0}) * length.mid ^ {1} - length.mid"),
    5: (
        ("small_premoult", "small_postmoult", "large_premoult", "large_postmoult"),
        "{1} * (length.mid / {0}) ^ (log({3} / {1}) / log({2} / {0})) - length.mid",
    ),
}
_ROUNDING = 0.02


@dataclass(frozen=True)
class Increment:
    """The formulas of a sex's mean moult increment, and of its spread."""

    mean: str
    spread: str


def write_growth(
    draft: Draft, parameters: ParameterWriter
) -> tuple[dict[str, object], dict[str, Increment]]:
    """The keys of the event, and the first year's increment of each sex that has one."""
    draft.text.topic = "Moulting and growth"
    growth = draft.control.growth
    matrices = {}
    increments = {}
    by_kind: dict[int, dict[str, Increment]] = {}
    for sex, own in growth.items():
        stem = f"{sex}_" if draft.has_sexes else ""
        if own.matrices is not None:
            matrices[sex] = _matrix_table(draft, f"{stem}transitions", sex, own, own.matrices)
        else:
            by_year, increments[sex] = _increment(draft, parameters, stem, own)
            by_kind.setdefault(own.matrix_kind, {})[sex] = by_year
    for kind, by_sex in by_kind.items():
        matrices |= dict.fromkeys(by_sex, _matrix_formula(draft, kind, by_sex))
    draft.quantity("growth", choice("sex", matrices))
    moulting = {sex: _moult(draft, parameters, sex, own) for sex, own in growth.items()}
    moult = draft.quantity("moult_probability", choice("sex", moulting))
    event: dict[str, object] = {"kind": "growth", "steps": [draft.model.moult_season]}
    event["moult"] = moult
    if "shell" in draft.states:
        event["moulted"] = [{"axis": "shell", "from": "old", "to": "new"}]
        event["not_moulted"] = [{"axis": "shell", "from": "new", "to": "old"}]
    if "maturity" in draft.states:
        tables = {sex: own.maturing for sex, own in growth.items() if own.maturing}
        share = _table_by_period(draft, "maturing", tables, "at the length after the moult")
        if draft.control.settings.terminal_moult:
            event["moult"] = f"{moult} * (maturity == 'immature')"
        maturing = {"axis": "maturity", "from": "immature", "to": "mature", "share": share}
        event["moulted"] = [maturing]
    return event, increments


def _moult(draft: Draft, parameters: ParameterWriter, sex: str, own: Growth) -> str:
    stem = f"{sex}_moult" if draft.has_sexes else "moult"
    if own.moult_table is not None:
        return _table_by_period(draft, f"{stem}_table", {"": own.moult_table})
    if not own.moult:
        return "1"
    l50 = parameters.yearly(f"{stem}_l50", own.moult[0], draft.model.years)
    cv = parameters.yearly(f"{stem}_cv", own.moult[1], draft.model.years)
    return f"inv_logit(({l50} - length.mid) / ({l50} * {cv}))"


def _table_by_period(draft: Draft, name: str, by_sex: dict[str, Periods], comment: str = "") -> str:
    """A wide table, by year if it has several periods. It is 0 beyond a sex's last class."""
    years = draft.model.years
    is_yearly = any(len({x.of_year[year] for year in years}) > 1 for x in by_sex.values())
    rows = [
        (
            {**({"year": year} if is_yearly else {}), **({"sex": sex} if sex else {})},
            np.append(periods.tables[periods.of_year[year]], np.zeros(draft.model.classes)),
        )
        for sex, periods in by_sex.items()
        for year in (years if is_yearly else years[:1])
    ]
    return draft.table(name, draft.by_length(rows), comment=comment)


def _matrix_table(draft: Draft, name: str, sex: str, own: Growth, periods: Periods) -> str:
    years = draft.model.years
    is_yearly = len({periods.of_year[year] for year in years}) > 1
    frames = []
    worst = 0.0
    for year in years if is_yearly else years[:1]:
        given = periods.tables[periods.of_year[year]]
        matrix = np.eye(draft.model.classes)
        matrix[: len(given), : len(given)] = given
        worst = max(worst, np.abs(matrix.sum(axis=1) - 1).max())
        if worst > _ROUNDING:
            raise InputError(
                f"a column of the growth matrix of {sex}s is {worst:.3g} from summing to 1, so "
                "GMACS would lose or make animals.",
                "Each column should hold the shares of one class that go to each class.",
                place=own.place,
            )
        labels = {"year": year} if is_yearly else {}
        rows = zip(draft.lengths, matrix, strict=True)
        frames.append(draft.by_length(({**labels, "length": x}, row) for x, row in rows))
    draft.table(name, pd.concat(frames), comment="from each row's length to each column's")
    if worst <= 1e-9:
        return name
    if worst > 1e-6:
        problem = (
            f"the growth matrix of {sex}s has a column that is {worst:.2g} from summing to 1. "
            "ispm rescales it to conserve animals, so its results differ a little from GMACS's."
        )
        draft.warnings.append(Message("growth_rescaled", problem, place=own.place))
    return f"normalise({name}, over = to_length)"


def _increment(
    draft: Draft, parameters: ParameterWriter, stem: str, own: Growth
) -> tuple[Increment, Increment]:
    """A sex's increment in all years, and in the first."""
    *rows, spread_row = own.increment
    years = draft.model.years
    if own.increment_kind in _INCREMENTS:
        names, mean = _INCREMENTS[own.increment_kind]
        terms = [
            parameters.blocked(stem + n, [({}, x)], years) for n, x in zip(names, rows, strict=True)
        ]
    else:
        cells = [({"length": x}, row) for x, row in zip(draft.lengths, rows, strict=True)]
        terms, mean = [parameters.blocked(f"{stem}increment_at_length", cells, years)], "{0}"
    is_logged = own.increment_kind == 4
    noun = "growth_sd" if own.matrix_kind == 8 else "growth_scale"
    terms.append(parameters.blocked(f"{stem}{'log_' * is_logged}{noun}", [({}, spread_row)], years))

    def increment(values: Sequence[str]) -> Increment:
        *others, spread = (x if x.isidentifier() else f"({x})" for x in values)
        return Increment(mean.format(*others), f"exp({spread})" if is_logged else spread)

    by_year = increment([term.named(draft, years) for term in terms])
    if not by_year.mean.isidentifier():
        by_year = replace(
            by_year, mean=draft.quantity(draft.name(f"{stem}increment"), by_year.mean)
        )
    return by_year, increment([term.in_year(draft.model.first_year) for term in terms])


def _matrix_formula(draft: Draft, kind: int, by_sex: dict[str, Increment]) -> str:
    """One formula for all the sexes that have this kind of matrix."""

    def named(name: str, formulas: dict[str, str]) -> str:
        formula = choice("sex", formulas)
        return draft.quantity(draft.name(name), formula) if "where" in formula else formula

    mean = named("increment_by_sex", {sex: x.mean for sex, x in by_sex.items()})
    spread = named("growth_spread_by_sex", {sex: x.spread for sex, x in by_sex.items()})
    if kind == 8:
        return f"growth_matrix({mean}, {spread})"
    if kind == 3:
        return f"growth_matrix({mean}, sqrt(max({mean}, 1e-9) * {spread}), distribution = gamma)"
    gamma = f"length.mid + {mean}, sqrt((length.mid + {mean}) * {spread})"
    highest = ""
    if any(draft.model.last_class[sex] < draft.model.classes for sex in by_sex):
        last = named("last_bin", {sex: draft.edge(draft.model.last_class[sex]) for sex in by_sex})
        highest = f" <= max({last}, length.lower)"
    return lines(
        "normalise(  # the new length is gamma, and both its tails are dropped",
        f"  (gamma_cdf(to_length.upper, {gamma})",
        f"  - gamma_cdf(to_length.lower, {gamma}))",
        f"  * (length.lower <= to_length.lower{highest}), over = to_length)",
    )
