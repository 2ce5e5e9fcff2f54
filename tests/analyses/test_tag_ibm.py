import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ispm
from tests.analyses import tagged_coast as coast
from tests.analyses.results import assert_recovers, objective, value
from tests.analyses.tag_simulations import monthly_fishery
from tests.support import parameter, write_spec

HELD_GROWTH = {"maximum": 1, "minimum": 0, "inflection": 80, "scale": 9, "sigma": 1}


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    tables, harvest = coast.study(8000, areas=4, years=3)
    tags = tables["tags"]
    tags.loc[::7, "recapture_area"] = tags.loc[::5, "recapture_length"] = None
    folder = tmp_path_factory.mktemp("ibm") / "ibm"
    return ispm.analyse("tag_ibm", *tables.values(), out=folder), harvest, folder


@pytest.mark.slow
def test_the_truth_is_recovered(fitted):
    fit, harvest, _ = fitted
    growth = np.transpose([coast.GROWTH[x] for x in fit.estimates["sex"].dropna().unique()])
    shallow, deep = coast.PEAKS.values()
    peaks = np.transpose([shallow, deep, shallow])
    total = np.ones((3, 1)) * 4
    assert_recovers(
        fit,
        q=coast.Q,
        reporting_rate=coast.REPORTING,
        initial_retention=coast.RETENTION,
        shedding_rate=12 * coast.LOSS,
        sigma=coast.SIGMA,
        **dict(zip(("maximum", "minimum", "inflection", "scale"), growth, strict=True)),
        movement=peaks[0],
        movement_length=peaks[1],
        movement_sd=peaks[2, :2],
        harvest_rate=np.column_stack([harvest, harvest.mean(axis=1)]).ravel(),
        legal_biomass=coast.BIOMASS * np.hstack([np.ones((3, 4)), total]).ravel(),
    )
    assert (value(fit, "harvest_rate", "se") < 0.03).all()


@pytest.mark.slow
def test_a_spec_reads_the_movement_prior(fitted):
    fit, _, folder = fitted
    spec = """
        format = 1
        tables = { tagged = { file = "../ibm/movement_prior.csv", default = 0 } }
        events = [{ name = "migration", kind = "movement", share = "moving * (to_area == 4)" }]
        initial = { numbers = 1 }
        outputs = { left = "migration.departures" }
        [axes]
        year = { first = 2001, last = 2001 }
        area = [1, 2, 3, 4]
        length = { edges = [70, 80] }
        [parameters.moving]
        by = ["area"]
        cells = "tagged.sd"
        elsewhere = 0
        bounds = [0, 1]
        prior = { normal = ["tagged.mean", "tagged.sd"] }
    """
    run = ispm.evaluate(write_spec(folder.parent / "spec", spec))
    assert_allclose(parameter(run, "moving"), 1 - (1 - value(fit, "movement") / 2) ** 2)
    assert_allclose(parameter(run, "moving", "prior_sd"), fit.tables["movement_prior"]["sd"])


def test_with_one_area_and_monthly_steps_it_is_the_brownie_model():
    counts, effort = monthly_fishery(years=2, released=300)
    known = {"reporting_rate": 0.4, "initial_retention": 0.95}
    known["shedding_rate"] = 0.07
    brownie = ispm.analyse("brownie", counts, effort, overrides={**known, "fixed.M": 0.2})
    rows = []
    for (year, month), release in counts.groupby(["release_year", "release_month"]):
        seen = release.loc[release.index.repeat(release["n_recaptured"])]
        days = [f"{x.recapture_year}-{x.recapture_month:02}-10" for x in seen.itertuples()]
        rows += [(f"{year}-{month:02}-01", day) for day in days + [None] * (300 - len(days))]
    tags = pd.DataFrame(rows, columns=["release_date", "recapture_date"])
    months = range(1, 13)
    fit = ispm.analyse(
        "tag_ibm",
        tags.assign(release_area="all over", release_length=80),
        effort.rename(columns={"month": "step"}).assign(area="all over"),
        pd.DataFrame(
            {"step": months, "start_month_day": [f"{x:02}-01" for x in months], "duration": 1 / 12}
        ),
        overrides={"M": 0.2, "fixed": {**known, **HELD_GROWTH}},
    )
    assert objective(fit) == pytest.approx(objective(brownie), abs=1e-6)
    for column in ("estimate", "se"):
        assert_allclose(value(fit, "q", column), value(brownie, "q", column), rtol=1e-3)


def test_its_likelihood_is_a_plain_loops_and_its_fates_add_up(shared):
    tables, _ = coast.study(150, areas=4, years=2)
    held = {
        "reporting_rate": 0.6,
        "initial_retention": 0.95159,
        "shedding_rate": 12 * 0.008313,
        "q": 1e-6,
    }
    held |= {"movement": 0.7, "movement_length": 80, "movement_sd": 12, **HELD_GROWTH}
    steps = pd.read_csv(shared / "tagging" / "frr312_table4_time_steps.csv")
    tables["steps"] = steps.assign(step=steps["time_step"], duration=steps["months_of_growth"] / 12)
    tables["trials"] = pd.concat(
        map(pd.read_csv, (shared / "tagging").glob("frr312_table1[024]_*"))
    )
    fit = ispm.analyse("tag_ibm", *tables.values(), overrides={"fixed": held})
    days = pd.to_datetime([f"{2014 + t // 7}-{coast.STARTS[t % 7]}" for t in range(15)])
    clock = np.append(0, np.cumsum(np.tile(coast.MONTHS, 2)))
    total, watched = (
        tables["effort"][x].to_numpy().reshape(14, 4) for x in ("effort", "observed_effort")
    )
    routes, misfit = {0: [(1, 3)], 6: [(0, 1), (2, 3)]}, 0.0
    for tag in tables["tags"].itertuples():
        start, end = pd.Timestamp(tag.release_date), pd.Timestamp(tag.recapture_date)
        born, sizes = np.interp(start.value, days.as_unit("ns").asi8, clock), [tag.release_length]
        for _ in range(25):
            sizes.append(sizes[-1] + 1 / (1 + np.exp((sizes[-1] - 80) / 9)))
        p, unseen = 0.95159 * np.eye(4)[tag.release_area - 1], 1.0
        for t in np.flatnonzero(days[1:] > start):
            left = min((days[t + 1] - start) / (days[t + 1] - days[t]), 1)
            for half in (0, 1):
                length = np.interp(clock[t + half] - born, range(26), sizes)
                for source, target in routes.get(t % 7, ()) if half or left == 1 else ():
                    moved = p[source] * 0.35 * np.exp(-((length - 80) ** 2) / 288)
                    p[[source, target]] += [-moved, moved]
                if not half:
                    z = 1e-6 * total[t] + (0.0125 + 0.008313) * coast.MONTHS[t % 7]
                    told = 1e-6 * np.array([0.6 * (total[t] - watched[t]), watched[t]])
                    seen = p * told / z * (1 - np.exp(-left * z))
                    p, unseen = p * np.exp(-left * z), unseen - seen.sum()
            if days[t] <= end < days[t + 1]:
                unseen = seen[tag.observed, tag.recapture_area - 1]
                break
        misfit -= np.log(unseen)
    parts = fit.summary["statistics"][0]
    assert parts["capture"] + parts["movement"] == pytest.approx(misfit, rel=1e-10)
    assert round(parts["tag_loss"], 3) == 284.403  # That of the three trials' combined refit.
    fates = fit.tables["fates"].set_index("fate")["animals"]
    assert sorted(fates.index) == ["dead", "reported", "shed", "surviving", "unreported"]
    assert fates.min() > 5
    assert fates.sum() == pytest.approx(150, rel=1e-10)


@pytest.mark.parametrize(
    ("table", "change", "message"),
    [
        ("tags", lambda x: x.assign(release_date="2015-06-01"), "before its release"),
        ("tags", lambda x: x[:10], "too few rows"),
        ("tags", lambda x: x.assign(release_area=9), "release_area.*not in the table of effort"),
        ("tags", lambda x: x.assign(recapture_length=None), "too few rows with a length"),
        ("tags", lambda x: x.assign(recapture_area=1), "other details of a recapture"),
        ("effort", lambda x: x[1:], "no row for year 2014, step 1, area 1"),
        ("effort", lambda x: x.assign(observed_effort=0), "no effort of its kind"),
        ("effort", lambda x: x.assign(observed_effort=1e9), "cannot exceed"),
        ("steps", lambda x: x.assign(duration=2), "add up to 14"),
        ("steps", lambda x: x.assign(start_month_day="02-30"), "a month and a day"),
        ("trials", lambda x: x[:0], "Tag loss needs a table of trials"),
        ("routes", lambda x: x.assign(to_area=1), "the area that the route leaves"),
    ],
)
def test_bad_tables_are_named(table, change, message):
    tables, _ = coast.study(300, areas=2, years=2)
    tables[table] = change(tables[table])
    with pytest.raises(ispm.InputError, match=message):
        ispm.analyse("tag_ibm", *tables.values())
