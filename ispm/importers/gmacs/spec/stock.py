"""The axes, weight, natural mortality, the initial state and the outputs."""

from itertools import product

import numpy as np
import pandas as pd

from ispm.errors import Message
from ispm.importers.gmacs.files import Mortality
from ispm.importers.gmacs.spec.blocks import Blocked
from ispm.importers.gmacs.spec.draft import (
    HALF_LOG_TWO_PI,
    Draft,
    blocks_by_year,
    choice,
    unsupported,
)
from ispm.importers.gmacs.spec.parameters import ParameterWriter
from ispm.importers.spec_text import Commented, number

State = tuple[str, str]

_NEGLIGIBLE = 1e-6


def write_axes(draft: Draft) -> None:
    model = draft.model
    text = draft.text
    years: dict[str, object] = {"first": model.first_year, "last": model.last_year}
    text.add("axes", "year", years | ({"next_start": True} if draft.has_next_start else {}))
    text.add("axes", "step", Commented({"first": 1, "last": model.seasons}, "GMACS's seasons"))
    for axis, labels in draft.states.items():
        kind = {"total": "both"} if axis == "sex" else {"stock": True}
        text.add("axes", axis, {"labels": sorted(labels, key=_LISTED.index), **kind})
    widths = np.diff(model.edges).round(9)
    length: dict[str, object] = {"edges": model.edges.tolist()}
    if (widths == widths[0]).all():
        length = {"first": model.edges[0], "width": widths[0], "bins": model.classes}
    if last := {s: draft.lengths[n - 1] for s, n in model.last_class.items() if n < model.classes}:
        if not draft.has_sexes:
            fix = "Make it the last of all, or remove the classes beyond it."
            raise unsupported("one sex that ends before the last class", draft.run.data.file, fix)
        length["last_bin"] = last
    text.add("axes", "length", length)

    seasons = range(1, model.seasons + 1)
    rows = pd.DataFrame(product(model.years, seasons), columns=["year", "season"])
    rows["duration"] = model.durations.ravel()
    if (model.durations == model.durations[0]).all():
        rows = rows.head(model.seasons).drop(columns="year")
    draft.table("duration", rows)


_LISTED = ("male", "female", "immature", "mature", "new", "old")


def by_state(draft: Draft, formulas: dict[State, str]) -> str:
    """One formula, from those of each sex and maturity."""
    model = draft.model
    return choice(
        "sex",
        {s: choice("maturity", {m: formulas[s, m] for m in model.maturities}) for s in model.sexes},
    )


def write_weight(draft: Draft) -> None:
    draft.text.topic = "Weight"
    weights = draft.control.weights
    formulas = {
        state: f"{number(x.allometry[0])} * length.mid ^ {number(x.allometry[1])}"
        for state, x in weights.items()
        if x.allometry
    }
    if formulas:
        draft.quantity("weight", by_state(draft, formulas))
        return
    rows: list[tuple[dict[str, object], np.ndarray]] = []
    for (sex, maturity), weight in weights.items():
        labels: dict[str, object] = {"sex": sex, "maturity": maturity}
        if weight.by_class is not None:
            rows.append((labels, weight.by_class))
        elif weight.by_year is not None:
            by_year = zip(draft.years, weight.by_year, strict=False)
            rows += [({"year": year, **labels}, values) for year, values in by_year]
    draft.table("weight", draft.by_length(rows))


def write_natural_mortality(draft: Draft, parameters: ParameterWriter) -> None:
    """M, and first of all the parameter on which Tier 4 rests."""
    draft.text.topic = "Natural mortality, per year"
    bases: dict[State, str] = {}
    rates: dict[State, str] = {}
    for state, row in draft.control.mortality.items():
        if row.copies is not None:
            bases[state], rates[state] = bases[row.copies], rates[row.copies]
            continue
        words = [draft.of_sex(state[0]), state[1] if "maturity" in draft.states else ""]
        stem = "_".join(["M", *filter(None, words)]) if any(words) else "M_base"
        bases[state] = base = _base_mortality(draft, parameters, stem, row, bases)
        if row.shares is not None:
            formula = f"{rates[row.shares]} * {base} / {bases[row.shares]}"
        else:
            formula = _in_blocks(draft, parameters, stem.removesuffix("_base"), row, base)
        is_plain = formula.isidentifier() or len(draft.control.mortality) == 1
        rates[state] = formula if is_plain else draft.quantity(draft.name(stem, "by_year"), formula)
    draft.quantity("M", by_state(draft, rates))


def _base_mortality(
    draft: Draft, parameters: ParameterWriter, stem: str, row: Mortality, bases: dict[State, str]
) -> str:
    assert row.base is not None
    suffix = "" if row.relative_to is None else "_log_ratio"
    formula = parameters.scalar(f"{stem}{suffix}", row.base)
    for length_class, parameter in row.breaks.items():
        edge = draft.edge(length_class)
        above = parameters.scalar(f"{stem}{suffix}_from_{edge.replace('.', '_')}", parameter)
        formula = f"where(length.lower >= {edge}, {above}, {formula})"
    if row.relative_to is not None:
        return draft.quantity(draft.name(stem), f"{bases[row.relative_to]} * exp({formula})")
    return draft.quantity(draft.name(stem, "by_length"), formula) if row.breaks else formula


def _in_blocks(
    draft: Draft, parameters: ParameterWriter, stem: str, row: Mortality, base: str
) -> str:
    assert row.base is not None
    spans = tuple((block.first, block.last) for block in row.base.blocks)
    blocks: list[str | None] = []
    for k, block in enumerate(row.base.blocks):
        if k not in blocks_by_year(spans, draft.model.years).values():
            blocks.append(None)
        elif block.is_relative:
            factor = parameters.scalar(f"{stem}_log_ratio_{block.first}", block.parameter)
            blocks.append(f"{base} * exp({factor})")
        else:
            blocks.append(parameters.scalar(f"{stem}_{block.first}", block.parameter))
    return Blocked(base, spans, tuple(blocks)).by_year(draft, draft.model.years)


def write_initial_state(draft: Draft, parameters: ParameterWriter) -> None:
    draft.text.topic = "The stock as the first year starts"
    control = draft.control
    model = draft.model
    state = control.settings.initial_state
    smoothness: list[str] = []
    squares: list[str] = []
    if state == "unfished":
        quantities: dict[str, object] = {"recruits": "exp(log_R0)"}
        quantities |= {"male_share": 0.5} if draft.has_sexes else {}
        draft.text.block("initial", "", {"quantities": quantities}, "unfished, at equilibrium")
        _check_equilibrium(draft, parameters)
    elif state == "empty":
        draft.text.block("initial", "", {"numbers": 0}, "the stock builds up from recruits")
    else:
        cells = [
            ({"sex": sex, "maturity": maturity, "shell": shell, "length": draft.lengths[n - 1]}, x)
            for (sex, maturity, shell, n), x in control.initial.items()
        ]
        if state == "free":
            logs = parameters.vector("log_initial_numbers", cells)
            numbers = f"exp({logs})"
        else:
            total = parameters.scalar("log_initial_total", control.leading["log_Rinit"])
            logs = parameters.vector("log_initial_share", cells, "0 in the reference class")
            axes = ", ".join([*draft.states, "length"])
            numbers = f"exp({total}) * normalise(exp({logs}), over = [{axes}])"
            if estimated := [labels for labels, x in cells if x.is_estimated]:
                mask = ""
                if len(estimated) < len(cells):
                    table = draft.table("estimated_shares", pd.DataFrame(estimated), "parameters")
                    mask = f" * listed({table})"
                why = "the sum of the squares of those that are estimated"
                squares = draft.penalty("initial_shares", logs + mask, 2, why)
        draft.text.block("initial", "", {"numbers": numbers})
        _check_last_classes(draft, parameters)
        smoothness = draft.penalty(
            "initial_smoothness",
            f"{logs} - lag({logs}, start = {logs}, over = length)",
            control.penalty_weights[10],
            "penalty 10",
        )
    published = draft.published("totals", "Initial_size_structure")
    draft.component("Initial size structure", squares, 0, published)
    differences = 2 ** len(draft.states) * (model.classes - 1)
    draft.numbered_penalty(10, "initial numbers", smoothness, differences * HALF_LOG_TWO_PI)


def _check_equilibrium(draft: Draft, parameters: ParameterWriter) -> None:
    """Warn if GMACS stops short of the equilibrium, which ispm solves for."""
    settings = draft.control.settings
    rows = [x.base for x in draft.control.mortality.values() if x.base and not x.relative_to]
    rate = min(map(parameters.held_value, rows))
    if np.exp(-rate * (settings.equilibrium_years - 1)) > _NEGLIGIBLE:
        problem = (
            f"GMACS runs {settings.equilibrium_years} years to reach the unfished state, which is "
            f"too few at an M of {rate:.3g}. ispm starts at the equilibrium itself."
        )
        fix = "For the two to agree, run GMACS with more years."
        draft.warnings.append(
            Message("assumed", problem, fix, place=settings.places["equilibrium_years"])
        )


def _check_last_classes(draft: Draft, parameters: ParameterWriter) -> None:
    """Warn of initial numbers beyond their sex's last class."""
    logs = {cell: parameters.held_value(x) for cell, x in draft.control.initial.items()}
    least = max(logs.values()) + np.log(_NEGLIGIBLE)
    for cell, row in draft.control.initial.items():
        if cell[3] > draft.model.last_class[cell[0]] and logs[cell] > least:
            problem = (
                f"the stock starts with {cell[0]}s beyond their last class. GMACS loses them when "
                "they moult, and ispm keeps them, so the results differ."
            )
            fix = "Fix the initial numbers of those classes at -100."
            draft.warnings.append(Message("assumed", problem, fix, place=row.place))
            return


def write_share_mature(draft: Draft) -> None:
    """With one maturity state, the share of each class that is mature."""
    control = draft.control
    if "maturity" not in draft.states:
        shares = [({"sex": sex}, np.array(x)) for sex, x in control.share_mature.items()]
        draft.table("share_mature", draft.by_length(shares))
    elif control.share_within_mature:
        what = "functional maturity, a share mature within the mature state"
        raise unsupported(what, control.file, "Turn it off, and add it to the spec's output.")


def write_outputs(draft: Draft) -> None:
    settings = draft.control.settings
    if settings.male_weight != 1:
        what = "a spawning biomass that gives females any weight"
        raise unsupported(what, settings.places["male_weight"], "Set the weight of males to 1.")
    males = ["sex == 'male'"] if draft.has_sexes else []
    if "maturity" in draft.states:
        selection = ", ".join([*males, "maturity == 'mature'"])
        biomass = f"(before(deaths) * weight)[{selection}]"
    else:
        biomass = "before(deaths) * weight * share_mature"
        biomass = f"({biomass})[{males[0]}]" if males else biomass
    text = draft.text
    unit = {"unit": draft.units.weight} if draft.units.weight else {}
    keys = {"value": biomass, "step": draft.model.mmb_season, **unit}
    text.add("outputs", "mature_male_biomass", keys)
    text.add("outputs", "recruits", {"unit": draft.units.numbers or ""})
    text.add("outputs", "catch", Commented({"label": "Retained catch"}, "by all fleets"))
    rates = {"value": "sum(deaths.F, over = step)", "by": ["fleet"], "unit": "per year"}
    text.add("outputs", "fishing_mortality", Commented(rates, "of fully selected males"))
    text.add("roles", "status", "mature_male_biomass")
    if draft.units.weight and any(x.log_fdev for x in draft.control.fishing.values()):
        text.add("roles", "catch_unit", draft.units.weight)
    sex_ratios = draft.control.sex_ratio_deviations.values()
    has_sex_ratio = draft.has_sexes and any(x.is_estimated for x in sex_ratios)
    deviations = ["recruit_deviation", *(["logit_male_share"] if has_sex_ratio else [])]
    text.add("roles", "recruitment_deviations", deviations)
