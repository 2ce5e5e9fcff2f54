"""The control file, in the order in which it is read."""

import math
from dataclasses import dataclass
from itertools import product
from typing import TypeVar

import pandas as pd

from ispm.importers.gmacs.files.curves import Curve, read_curves
from ispm.importers.gmacs.files.data import Data
from ispm.importers.gmacs.files.life_history import (
    Growth,
    Mortality,
    Weight,
    read_growth,
    read_mortality,
    read_weights,
)
from ispm.importers.gmacs.files.observation_settings import (
    Catchability,
    ExtraCv,
    SizeSettings,
    read_catchability,
    read_extra_cv,
    read_size_settings,
)
from ispm.importers.gmacs.files.parameters import Parameter, Rows, log_start

__all__ = ["Control", "Fishing", "Settings", "SizeSettings", "read_control"]

T = TypeVar("T")

_INITIAL_STATES = {0: "unfished", 2: "free", 3: "scaled", 5: "empty"}


@dataclass(frozen=True)
class Settings:
    """The general settings.

    Attributes:
        initial_state: "unfished" (0), "free" (2), "scaled" (3) or "empty" (5).
        reference_class: The cell of a scaled initial state that has no parameter, from 1.
        male_weight: The weight of males in the spawning biomass. Females get the rest.
        recruit_form: The form of the recruits' lengths, 0 or 1.
        places: The file and line of each of these, by its name here.
    """

    first_deviation_year: int
    last_deviation_year: int
    terminal_moult: bool
    recruitment_phase: int
    sex_ratio_phase: int
    male_share: float
    initial_state: str
    reference_class: int
    male_weight: float
    equilibrium_years: int
    deviation_phase: int
    bias_ramp: tuple[float, ...]
    recruit_form: int
    places: dict[str, str]


@dataclass(frozen=True)
class Fishing:
    """A fleet's fishing mortality.

    Attributes:
        start, start_ratio: The starting F and ratio of female to male F: penalty 2's targets.
        sd: The sd of penalty 2 in the last phase.
        log_fdev: By (year, season), for those with any catch row.
        log_fdov: By (year, season), for those with a row of females alone.
    """

    start: float
    start_ratio: float
    sd: float
    log_fbar: Parameter
    log_foff: Parameter
    log_fdev: dict[tuple[int, int], Parameter]
    log_fdov: dict[tuple[int, int], Parameter]


@dataclass(frozen=True)
class Control:
    """The control file.

    Attributes:
        leading: log_R0, log_Rinit, log_Rbar, ra, rb, (with two sexes) female_ra and female_rb,
            log_sigma, steepness and rho.
        initial: By (sex, maturity, shell, class from 1), without the reference cell.
        recruitment_deviations, sex_ratio_deviations: By year. The second are logits.
        weights, mortality: By (sex, maturity).
        share_mature: By sex, for each class.
        recruit_classes: By sex, the number of classes that get recruits.
        share_within_mature: Whether the share mature applies within the mature state too.
        selectivity, retention: By (fleet, sex).
        catchability, extra_cv: For each series in turn.
        sizes: For each composition table in turn.
        dispersion: By splice number.
        fleet_weights: w1 to w4, by fleet.
        penalty_weights: By the penalty's number, 1 to 13.
    """

    file: str
    settings: Settings
    leading: dict[str, Parameter]
    initial: dict[tuple[str, str, str, int], Parameter]
    recruitment_deviations: dict[int, Parameter]
    sex_ratio_deviations: dict[int, Parameter]
    weights: dict[tuple[str, str], Weight]
    share_mature: dict[str, tuple[float, ...]]
    recruit_classes: dict[str, int]
    share_within_mature: bool
    growth: dict[str, Growth]
    mortality: dict[tuple[str, str], Mortality]
    selectivity: dict[tuple[str, str], Curve]
    retention: dict[tuple[str, str], Curve]
    catchability: tuple[Catchability, ...]
    extra_cv: tuple[ExtraCv, ...]
    fishing: dict[str, Fishing]
    sizes: tuple[SizeSettings, ...]
    dispersion: dict[int, Parameter]
    tag_emphasis: float
    catch_emphasis: tuple[float, ...]
    fleet_weights: dict[str, tuple[float, ...]]
    penalty_weights: dict[int, float]


def read_control(rows: Rows, data: Data) -> Control:
    tokens, model = rows.tokens, rows.dimensions
    rows.read_groups()
    if rows.layout == "C":
        tokens.off("the number of covariate treatments", "covariate treatments")
    settings = _read_settings(rows)
    rows.deviation_phase = settings.deviation_phase
    leading, initial = _read_leading(rows, settings)
    weights = read_weights(rows)
    share_mature = {
        sex: tuple(tokens.numbers(f"the share of {sex}s mature", model.classes, 0, 1).tolist())
        for sex in model.sexes
    }
    tokens.numbers("the share legal", len(model.sexes) * model.classes)
    recruit_classes = {
        sex: tokens.integer(f"the number of classes that get {sex} recruits", 1, model.classes)
        for sex in model.sexes
    }
    share_within_mature = tokens.flag("whether the share mature applies to the mature state")
    growth = read_growth(rows)
    mortality = read_mortality(rows)
    selectivity, retention = read_curves(rows)
    catchability = read_catchability(rows, len(data.index_kinds))
    extra_cv = read_extra_cv(rows, len(data.index_kinds))
    fishing = {fleet: _read_fishing(rows, fleet, data.catches) for fleet in model.fleets}
    sizes, dispersion = read_size_settings(rows, data)
    tag_emphasis = tokens.number("the emphasis of the tags", 0)
    catch_emphasis = tokens.numbers("the emphasis of a catch table", data.catch_tables, 0)
    fleet_weights = {
        fleet: tuple(tokens.numbers(f"a weight on the F deviations of {fleet}", 4, 0).tolist())
        for fleet in model.fleets
    }
    penalty_weights = {n: tokens.number(f"the weight of penalty {n}", 0) for n in range(1, 14)}
    tokens.end()

    def yearly(vector: str, start: float, bound: float, phase: str) -> dict[int, Parameter]:
        years = range(settings.first_deviation_year, settings.last_deviation_year + 1)
        details = (start, (-bound, bound), getattr(settings, phase), settings.places[phase])
        return {year: rows.new(vector, *details) for year in years}

    logit = math.log(settings.male_share / (1 - settings.male_share)) if len(model.sexes) > 1 else 0
    return Control(
        file=tokens.source.name,
        settings=settings,
        leading=leading,
        initial=initial,
        recruitment_deviations=yearly("rec_dev_est", 0, 12, "recruitment_phase"),
        sex_ratio_deviations=yearly("logit_rec_prop_est", logit, 100, "sex_ratio_phase"),
        weights=weights,
        share_mature=share_mature,
        recruit_classes=recruit_classes,
        share_within_mature=share_within_mature,
        growth=growth,
        mortality=mortality,
        selectivity=selectivity,
        retention=retention,
        catchability=catchability,
        extra_cv=extra_cv,
        fishing=fishing,
        sizes=sizes,
        dispersion=dispersion,
        tag_emphasis=tag_emphasis,
        catch_emphasis=tuple(catch_emphasis.tolist()),
        fleet_weights=fleet_weights,
        penalty_weights=penalty_weights,
    )


def _read_settings(rows: Rows) -> Settings:
    tokens, model = rows.tokens, rows.dimensions
    places = {}

    def noted(name: str, value: T) -> T:
        places[name] = tokens.place
        return value

    what = "year with a recruitment deviation"
    first = tokens.integer(f"the first {what}", model.first_year, model.last_year)
    noted("first_deviation_year", first)
    last = noted("last_deviation_year", tokens.integer(f"the last {what}", first, model.last_year))
    terminal_moult = noted("terminal_moult", tokens.flag("whether there is a terminal moult"))
    recruitment = noted("recruitment_phase", tokens.integer("the phase of recruitment deviations"))
    sex_ratio = noted("sex_ratio_phase", tokens.integer("the phase of the sex ratio"))
    male_share = noted("male_share", tokens.number("the starting share of males", 0, 1))
    if len(model.sexes) == 2 and male_share in (0, 1):
        raise tokens.unexpected("the starting share of males", "above 0 and below 1")
    state = noted("initial_state", tokens.coded("the initial state", _INITIAL_STATES, (1, 4)))
    cells = len(model.sexes) * len(model.maturities) * len(model.shells) * model.classes
    span = (1, cells) if state == "scaled" else ()
    reference = noted("reference_class", tokens.integer("the reference class", *span))
    male_weight = noted("male_weight", tokens.number("the weight of males in the biomass", 0, 1))
    tokens.off("the kind of stock-recruit curve", "a stock-recruit curve")
    tokens.integer("the flag that goes with a stock-recruit curve")
    years = noted("equilibrium_years", tokens.integer("the years to reach equilibrium", 2, 10_000))
    deviations = noted("deviation_phase", tokens.integer("the phase of other deviations"))
    ramp = noted("bias_ramp", tuple(tokens.numbers("a year of the bias ramp", 4).tolist()))
    form = 0 if rows.layout == "A" else tokens.one_of("the form of recruits' lengths", (0, 1))
    return Settings(
        first_deviation_year=first,
        last_deviation_year=last,
        terminal_moult=terminal_moult,
        recruitment_phase=recruitment,
        sex_ratio_phase=sex_ratio,
        male_share=male_share,
        initial_state=state,
        reference_class=reference,
        male_weight=male_weight,
        equilibrium_years=years,
        deviation_phase=deviations,
        bias_ramp=ramp,
        recruit_form=noted("recruit_form", form),
        places=places,
    )


def _read_leading(
    rows: Rows, settings: Settings
) -> tuple[dict[str, Parameter], dict[tuple[str, str, str, int], Parameter]]:
    model = rows.dimensions
    offsets = ["female_ra", "female_rb"] if len(model.sexes) == 2 else []
    names = ["log_R0", "log_Rinit", "log_Rbar", "ra", "rb", *offsets]
    names += ["log_sigma", "steepness", "rho"]
    cells = list(product(model.sexes, model.maturities, model.shells, range(1, model.classes + 1)))
    if settings.initial_state == "scaled":
        del cells[settings.reference_class - 1]
    elif settings.initial_state != "free":
        cells = []
    described = [*names, *(f"the initial {sex}s in class {n}" for sex, _, _, n in cells)]
    if rows.layout == "C":
        found = rows.set("theta", described)
    else:
        found = tuple(rows.short("theta", what, phase_first=True) for what in described)
    return dict(zip(names, found, strict=False)), dict(zip(cells, found[len(names) :], strict=True))


def _read_fishing(rows: Rows, fleet: str, catches: pd.DataFrame) -> Fishing:
    tokens = rows.tokens
    start = tokens.number(f"the starting F of {fleet}", 0)
    place = tokens.place
    ratio = tokens.number(f"the starting ratio of female to male F of {fleet}", 0)
    sd = float(tokens.numbers(f"an sd of the penalty on the mean F of {fleet}", 2, 0)[1])
    phase = tokens.integer(f"the phase of F of {fleet}")
    female_phase = tokens.integer(f"the phase of the female F of {fleet}")
    mean, deviations, offset = tokens.matrix(f"a bound on the F of {fleet}", 3, 2).tolist()
    own = catches[catches["fleet"] == fleet]

    def times(table: pd.DataFrame) -> list[tuple[int, int]]:
        return sorted(set(zip(table["year"].tolist(), table["season"].tolist(), strict=True)))

    females = times(own[own["sex"] == "female"])
    return Fishing(
        start=start,
        start_ratio=ratio,
        sd=sd,
        log_fbar=rows.new("log_fbar", log_start(start, mean), mean, phase, place),
        log_foff=rows.new("log_foff", log_start(ratio, offset), offset, female_phase, place),
        log_fdev={
            t: rows.new(f"log_fdev {fleet}", 0, deviations, phase, place) for t in times(own)
        },
        log_fdov={
            t: rows.new(f"log_fdov {fleet}", 0, (-10, 10), female_phase, place) for t in females
        },
    )
