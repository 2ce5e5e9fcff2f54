"""Recruitment: its size, sex ratio and lengths, and the penalties on its deviations."""

import math

from ispm.errors import InputError
from ispm.importers.gmacs.spec.draft import HALF_LOG_TWO_PI, Draft, choice, quirk, unsupported
from ispm.importers.gmacs.spec.parameters import ParameterWriter
from ispm.importers.spec_text import lines, number

_SEX_RATIO_SD = 2


def write_recruitment(draft: Draft, parameters: ParameterWriter) -> dict[str, object]:
    """The keys of the event."""
    draft.text.topic = "Recruitment"
    control = draft.control
    level = "log_R0" if control.settings.initial_state == "unfished" else "log_Rbar"
    if blocked := next((x for x in control.leading.values() if x.blocks), None):
        problem = "ispm cannot import blocks in a leading parameter."
        raise InputError(problem, "Give it block group 0.", code="unsupported", place=blocked.place)
    mean = parameters.scalar(level, control.leading[level], "per sex" if draft.has_sexes else "")
    cells = [({"year": year}, x) for year, x in control.recruitment_deviations.items()]
    deviation = parameters.vector("recruit_deviation", cells)
    draft.quantity("recruits", f"{'2 * ' * draft.has_sexes}exp({mean} + {deviation})")
    _penalise_deviations(draft, parameters, deviation)
    states = {"maturity": "immature", "shell": "new"}
    return {
        "kind": "recruitment",
        "steps": [draft.model.recruitment_season],
        "state": {axis: x for axis, x in states.items() if axis in draft.states} or None,
        "sex_share": _sex_share(draft, parameters),
        "length_share": _length_share(draft, parameters),
    }


def _penalise_deviations(draft: Draft, parameters: ParameterWriter, deviation: str) -> None:
    control = draft.control
    years = draft.model.years
    sigma = f"exp({parameters.scalar('log_sigma_R', control.leading['log_sigma'])})"
    rho = parameters.scalar("recruit_autocorrelation", control.leading["rho"])
    shift = f"+ log(2) * (1 - {rho} * (year > {years[0]}))"
    residual = lines(
        f"{deviation} - {rho} * lag({deviation}, start = 0)",
        quirk(shift, "some builds shift them by ln 2") if draft.run.shifts_recruitment else "",
    )
    ramp = _bias_ramp(draft)
    mean = ramp and f"-{ramp} * {sigma} ^ 2 / 2".replace("-1 * ", "-")
    ours = draft.penalty("recruitment", residual, 1, "in every year", mean=mean, sd=sigma)
    constant = len(years) * HALF_LOG_TWO_PI
    draft.component("Recruitment deviations", ours, constant, draft.published("recruitment", 0))

    is_estimated = any(x.is_estimated for x in control.recruitment_deviations.values())
    steps = f"{deviation} - lag({deviation}, start = {deviation})"
    weight = control.penalty_weights[6] * is_estimated
    ours = draft.penalty("recruitment_smoothness", steps, weight, "penalty 6")
    constant = is_estimated * (len(years) - 1) * HALF_LOG_TWO_PI
    draft.numbered_penalty(6, "smooth recruitment", ours, constant)


def _bias_ramp(draft: Draft) -> str | None:
    """The share of the bias correction in each year; None if it is always 0."""
    years = draft.model.years
    rise, full, fall, end = draft.control.settings.bias_ramp
    if rise >= years[-1] or max(full, fall, end) < years[0]:
        return None
    if rise < years[0] and full <= years[0] and fall >= years[-1]:
        return "1"
    second = quirk(f"- max(year - {years[1]}, 0)", "later years have the second year's ramp")
    year = draft.quantity("ramp_year", lines("year", second))
    a, b, c, d = map(number, (rise, full, fall, end))
    formula = f"where({year} <= {d}, ({d} - {year}) / ({d} - {c}), 0)" if end > fall else "0"
    formula = f"where({year} <= {c}, 1, {formula})"
    if full > rise:
        formula = f"where({year} <= {b}, ({year} - {a}) / ({b} - {a}), {formula})"
    return draft.quantity("bias_ramp", f"where({year} <= {a}, 0, {formula})")


def _sex_share(draft: Draft, parameters: ParameterWriter) -> str | None:
    control = draft.control
    cells = [({"year": year}, x) for year, x in control.sex_ratio_deviations.items()]
    is_estimated = cells[0][1].is_estimated
    constant = is_estimated * len(cells) * (HALF_LOG_TWO_PI + math.log(_SEX_RATIO_SD))
    ours: list[str] = []
    balance: list[str] = []
    share = None
    if not draft.has_sexes:
        parameters.leave_out([x for _, x in cells])
    else:
        # A .pin file replaces the fixed logits too, perhaps with one for each year.
        logits = [parameters.held_value(x) for _, x in cells]
        males = number(control.settings.male_share)
        if is_estimated:
            logit = parameters.vector("logit_male_share", cells, bounds=None, sum_to_zero=True)
            males = f"inv_logit({logit})"
            ours = draft.penalty("sex_ratio", logit, 1, "", sd=_SEX_RATIO_SD)
        elif any(x != cells[0][1].start for x in logits):
            males = f"inv_logit({parameters.vector('logit_male_share', cells, bounds=None)})"
        elif control.settings.male_share != 0.5 and len(cells) < len(draft.model.years):
            first, last = cells[0][0]["year"], cells[-1][0]["year"]
            males = f"where({first} <= year <= {last}, {males}, 0.5)"
        draft.quantity("male_share", males)
        share = "where(sex == 'male', male_share, 1 - male_share)"
        totals = [f"sum(recruits * {x}, over = year)" for x in ("(1 - male_share)", "male_share")]
        ratio = f"log({totals[0]} / {totals[1]})"
        weight = 2 * control.penalty_weights[7]
        balance = draft.penalty("overall_sex_ratio", ratio, weight, "penalty 7")
    draft.component("Sex ratio deviations", ours, constant, draft.published("recruitment", 2))
    draft.numbered_penalty(7, "overall sex ratio", balance, 0)
    return share


def _length_share(draft: Draft, parameters: ParameterWriter) -> str:
    control = draft.control
    model = draft.model
    names = []
    for key, name, what in (("ra", "recruit_length", "ra"), ("rb", "recruit_length_scale", "rb")):
        name = parameters.scalar(name, control.leading[key], f"GMACS's {what}")
        if draft.has_sexes:
            offset = parameters.scalar(f"female_{name}_log_ratio", control.leading[f"female_{key}"])
            by_sex = f"{name} * exp({offset} * (sex == 'female'))"
            name = draft.quantity(draft.name(name, "by_sex"), by_sex)
        names.append(name)
    mean, scale = names
    if any(n > model.last_class[sex] for sex, n in control.recruit_classes.items()):
        what = "recruits beyond the last class of their sex, which GMACS loses when they moult"
        raise unsupported(what, control.file, "Give fewer classes recruits.")
    edges = {sex: draft.edge(n) for sex, n in control.recruit_classes.items()}
    last = draft.quantity("last_recruit_bin", choice("sex", edges))
    if control.settings.recruit_form == 0:
        sd = draft.quantity("recruit_length_sd", f"sqrt({mean} * {scale})")
        mass = lines(
            f"(gamma_cdf(length.upper, {mean}, {sd})",
            f"- gamma_cdf(length.lower, {mean}, {sd}))",
            f"* (length.lower <= {last})",
        )
    else:
        middle = model.midpoints
        above = f"(length.mid - {number(middle[0] - (middle[1] - middle[0]) / 2)})"
        density = f"{above} ^ ({mean} / {scale} ^ 2 - 1) * exp(-{above} / {scale})"
        density = draft.quantity("recruit_density", density)
        mass = lines(
            f"{density} * (length.lower < {last}) + (length.lower == {last})",
            f"* sum({density} * (length.lower >= {last}), over = length)",
        )
    return f"normalise({draft.quantity('recruit_mass', mass)}, over = length)"
