"""The published GMACS runs, altered to have their options in other combinations."""

from dataclasses import replace
from itertools import count, product

import numpy as np
import pandas as pd

from ispm.importers.gmacs.files import (
    Block,
    Curve,
    Deviations,
    Mortality,
    Parameter,
    Periods,
    Prior,
)

MATURE_MALES = ("male", "mature")
_POSITIONS = count(10_000)


def changed(whole, path, value):
    """A copy with one part replaced. A path is a tuple of keys, or attributes joined by dots."""
    key, *rest = path.split(".") if isinstance(path, str) else path
    if rest or callable(value):
        inner = whole[key] if isinstance(whole, dict | tuple) else getattr(whole, key)
        value = changed(inner, rest, value) if rest else value(inner)
    if isinstance(whole, tuple):
        return (*whole[:key], value, *whole[key + 1 :])
    return whole | {key: value} if isinstance(whole, dict) else replace(whole, **{key: value})


def controlled(run, changes):
    """A run with several parts of its control file replaced."""
    for path, value in changes.items():
        run = changed(run, "control", changed(run.control, path, value))
    return run


def row(value, prior=("uniform", 0, 1), vector="theta", blocks=None, relative=False, **fields):
    """An estimated parameter. `blocks` gives the value in each span of years."""
    is_logged = vector in ("S_pars_est", "log_vn", "log_add_cv")
    bounds = (value / 10, value * 10) if value > 0 else (value - 20, value + 20)
    position = (vector, next(_POSITIONS))
    own = tuple(Block(*span, row(x, vector=vector), relative) for span, x in (blocks or {}).items())
    found = Parameter(value, *bounds, 1, True, Prior(*prior), "line 1", position, is_logged, own)
    return replace(found, published=value, **fields)


def logged(value, *prior, **fields):
    return row(value, *prior, vector="S_pars_est", **fields)


def deviations(years, is_added=True):
    by_year = {y: replace(row(0.02 * np.cos(y), vector="par_devs"), prior=None) for y in years}
    return Deviations(is_added, 0.3, by_year)


def curve(kind, *parameters, **fields):
    rows = tuple(x if isinstance(x, Parameter) else logged(x) for x in parameters)
    return Curve(kind, "line 1", rows, **fields)


def mortality(base, breaks, relative_to=None, shares=None):
    return Mortality(relative_to, None, shares, "line 1", base, breaks)


def with_catches(run, catches):
    """Other catches, with the deviations of F and the emphases that they need."""
    tables = int(catches["table"].max())
    run = changed(run, "data", replace(run.data, catches=catches, catch_tables=tables))
    changes = {"catch_emphasis": tuple(1 + n / 4 for n in range(tables))}
    for fleet, own in run.control.fishing.items():
        rows = catches[catches["fleet"] == fleet]
        for name, part in (("log_fdev", rows), ("log_fdov", rows[rows["sex"] == "female"])):
            times = sorted(set(zip(part["year"].tolist(), part["season"].tolist(), strict=True)))
            changes["fishing", fleet, name] = {
                t: getattr(own, name).get(t) or replace(row(-0.5), prior=None) for t in times
            }
    return controlled(run, changes)


def with_compositions(run, *tables):
    """Other compositions: each is a table's index, the labels to change, and its settings."""
    found, sizes = [], []
    for index, labels, settings in tables:
        table = run.data.compositions[index]
        found.append(replace(table, rows=table.rows.assign(**labels)))
        sizes.append(replace(run.control.sizes[index], **settings))
    dispersion = {x.splice: row(1.0, vector="log_vn", is_estimated=False) for x in sizes}
    run = changed(run, "data.compositions", tuple(found))
    return controlled(run, {"sizes": tuple(sizes), "dispersion": dispersion})


def with_states(run, initial_state, **axes):
    """Another initial state, and perhaps other shell conditions or maturity states."""
    run = changed(run, "data.dimensions", replace(run.dimensions, **axes))
    model, control = run.dimensions, run.control
    cells = list(product(model.sexes, model.maturities, model.shells, range(1, model.classes + 1)))
    level = control.leading["log_Rbar"].published
    priors = [("uniform", 0, 1), ("normal", 0.5, 7)]
    initial = {
        cell: row(
            level * (initial_state == "free") - 1 + np.sin(n), priors[n % 2], is_estimated=n != 4
        )
        for n, cell in enumerate(cells)
        if initial_state == "free" or (initial_state == "scaled" and n != 2)
    }
    states = list(product(model.sexes, model.maturities))
    changes = {"settings.initial_state": initial_state, "settings.reference_class": 3}
    changes |= {("leading", "log_R0"): row(level), ("leading", "log_Rinit"): row(level + 2)}
    for name in ("weights", "mortality"):
        own = getattr(control, name)
        changes[name] = {x: own.get(x) or own[x[0], "mature"] for x in states}
    return controlled(run, changes | {"initial": initial})


def all_weighted(run):
    """Every penalty with a weight of its own."""
    fleets = {x: (1.0 + n, 2.0, 0.3 * n, 0.7) for n, x in enumerate(run.dimensions.fleets)}
    weights = {n: 0.5 + n / 10 for n in range(1, 14)}
    return controlled(run, {"fleet_weights": fleets, "penalty_weights": weights})


def growth_data(run, kind, **columns):
    frame = pd.DataFrame(columns).assign(line=1)
    tables = {"tags": run.data.tags[:0], "increments": run.data.increments[:0]}
    tables["tags" if kind == "tags" else "increments"] = frame
    run = controlled(run, {"tag_emphasis": 0.8})
    return changed(run, "data", replace(run.data, growth_kind=kind, **tables))


def one_sex_with_maturity(run):
    """From St Matthew: blocks and deviations that end just before the last survey."""
    seasons = {"mmb_season": 1, "recruitment_season": 2, "moult_season": 4}
    run = all_weighted(with_states(run, "scaled", maturities=("mature", "immature"), **seasons))

    catches = run.data.catches.copy()
    discards = catches["table"] == 2
    catches.loc[discards, "effort"] = 3.0 + np.arange(discards.sum())
    catches.loc[discards & (catches["year"] % 3 == 0), "value"] = 0
    catches.loc[discards & (catches["year"] % 2 == 0), "unit"] = "biomass"
    catches.loc[discards & (catches["year"] % 2 == 1), "unit"] = "numbers"
    second = catches[catches["table"] == 3][5:20].assign(season=3, table=5)
    second["value"] *= second["year"] % 4 > 0
    run = with_catches(run, pd.concat([catches, second], ignore_index=True))

    indices = run.data.indices.assign(timing=0.4)
    indices.loc[indices["series"] == 2, ["season", "maturity"]] = [2, "mature"]
    run = with_compositions(
        changed(run, "data.indices", indices),
        (
            0,
            {"maturity": "immature", "part": "discarded"},
            {"likelihood": "multinomial", "tail_threshold": 0.15},
        ),
        (1, {"maturity": "mature"}, {"splice": 2, "is_catch": True}),
        (1, {"maturity": "immature"}, {"splice": 2, "series": 2}),
        (1, {}, {"splice": 3}),
        (1, {"fleet": "ADFG_Pot"}, {"splice": 3, "series": 2}),
    )

    late = {year: int(1990 <= year <= 2000) for year in run.dimensions.years_and_next}
    immature = row(0.2, blocks={(1985, 1990): 0.3, (2010, 2023): -0.2}, relative=True)
    by_class = [
        logged(0.5, ("beta", 2, 3), blocks={(1978, 1999): 0.4, (2000, 2023): 0.3}),
        logged(0.7, ("gamma", 2, 3), blocks={(1990, 2023): 0.6}),
        logged(0.9, ("lognormal", 0.8, 0.3)),
    ]
    all_blocked = [logged(x, blocks={(1978, 2023): x**2}) for x in (0.6, 0.9)]
    l50 = logged(100.0, deviations=deviations(range(1978, 2024)))
    width = logged(9.0, deviations=deviations(range(1979, 2025), is_added=False))
    annual = {(year, year): 0.5 + year % 5 / 10 for year in range(1990, 2024)}
    changes = {
        ("growth", "male", "maturing"): Periods(np.array([[0.2, 0.5, 0.9], [0.3, 0.6, 1]]), late),
        ("mortality", ("male", "immature")): mortality(
            immature, {3: row(-0.1)}, relative_to=MATURE_MALES
        ),
        ("selectivity", ("Pot_Fishery", "male")): curve("first_classes", *all_blocked),
        ("selectivity", ("NMFS_Trawl", "male")): curve("by_class", *by_class),
        ("selectivity", ("Fixed_bycatch", "male")): curve("logistic", l50, width, scaled_at=2),
        ("selectivity", ("ADFG_Pot", "male")): curve("copy", copies="Fixed_bycatch"),
        ("retention", ("Trawl_Bycatch", "male")): curve("logistic", 125.0, 9.0),
        ("catchability", 0, "parameter"): row(0.9, ("normal", 1, 0.2), blocks=annual),
        ("extra_cv", 0, "parameter"): row(0.2, vector="log_add_cv", blocks={(2015, 2023): 0.1}),
        ("leading", "log_sigma"): row(-0.3, ("normal", 0, 1)),
        ("leading", "rho"): row(0.4, ("beta", 2, 2)),
        ("leading", "steepness"): row(0.7, ("beta", 3, 2)),
        ("leading", "log_R0"): row(9.0, ("gamma", 3, 2)),
        "settings.bias_ramp": (1975, 1985, 2010, 2020),
        "recruitment_deviations": lambda own: {y: own[y] for y in range(1982, 2021)},
    }
    return controlled(run, changes)


def two_sexes_with_shell(run):
    """From Bristol Bay: an unfished start, tags, and a sex ratio that a .pin file fixed."""
    run = all_weighted(with_states(run, "unfished", shells=("new", "old")))
    run = with_catches(run, run.data.catches.query("table <= 4"))
    indices = run.data.indices.query("series == 1")
    run = changed(run, "data.indices", indices.assign(fleet="Pot_Fishery", timing=0.3))
    seasons = {"season": lambda rows: 5 - rows["year"] % 2}
    run = with_compositions(
        run,
        *((n, {"shell": x, **seasons}, {"splice": 1}) for n in (3, 4) for x in ("new", "old")),
        (11, {"shell": "new"}, {"splice": 2, "series": 1}),
        (12, {}, {"splice": 2, "series": 2}),
    )
    run = growth_data(
        run,
        "tags",
        release_class=[3, 3, 5, 8],
        sex=["male", "male", "female", "female"],
        recapture_class=[6, 8, 6, 16],
        years_at_liberty=[1, 2, 1, 3],
        fleet=["Pot_Fishery", "Pot_Fishery", "Pot_Fishery", "NMFS_Trawl"],
        year=[1980, 1980, 1990, 2024],
        count=[3.0, 4.0, 5.0, 1.0],
    )
    females = (row(12.0, blocks={(1975, 1982): 13.0, (1990, 2024): 11.0}), row(0.05), row(0.3))
    males = (row(70.0), row(85.0, blocks={(1975, 1980): 84.0}), row(150.0), row(166.0))
    males += (row(3.0, blocks={(2000, 2030): 4.0}),)
    rate = row(0.2, blocks={(1975, 1977): 0.3, (1980, 1984): 0.6})
    years = range(1979, 2021)
    changes = {
        ("growth", "female"): lambda x: replace(
            x, matrix_kind=4, increment_kind=1, increment=females
        ),
        ("growth", "male"): lambda x: replace(x, matrix_kind=8, increment_kind=5, increment=males),
        ("mortality", MATURE_MALES): mortality(rate, {12: row(0.25)}),
        ("mortality", ("female", "mature")): mortality(
            row(0.1), {5: row(0.2)}, relative_to=MATURE_MALES, shares=MATURE_MALES
        ),
        ("selectivity", ("Trawl_Bycatch", "male"), "host"): "Pot_Fishery",
        ("selectivity", ("Trawl_Bycatch", "female")): curve("one", host="Pot_Fishery"),
        ("retention", ("Pot_Fishery", "female")): curve("males"),
        "recruitment_deviations": lambda own: {y: own[y] for y in years},
        "sex_ratio_deviations": lambda own: {y: replace(own[y], is_estimated=False) for y in years},
    }
    return controlled(run, changes)
