"""An imported run gives the objective, biomass and reference points that GMACS published."""

import tomllib
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ispm
from ispm.advice.plan.reference_schema import ReferencePoints
from ispm.importers.gmacs.files import read_run
from ispm.importers.gmacs.spec import translate
from ispm.importers.imported import write_specs
from tests.importers.gmacs_runs import STOCKS
from tests.support import select

# From the pack: how much higher the limit is with the rate of death, and the rounding of that.
CORRECTIONS = {
    "aleutian_golden_east": (0.009, 5e-4),
    "st_matthew_blue_king": (5e-5, 5e-6),
    "norton_sound_red_king": (0.003, 5e-4),
    "snow": (0.003, 5e-4),
    "bristol_bay_red_king": (0.010, 5e-4),
}


def written(run, folder):
    write_specs(translate(run), folder)
    return folder


def point(study, name, quantity, column="estimate"):
    return select(study.tables["reference_points"], point=name, quantity=quantity)[column].item()


def by_fleet(study, name, quantity):
    return select(study.tables["by_fleet"], point=name, quantity=quantity)["estimate"].to_numpy()


@pytest.fixture(scope="module")
def st_matthew(shared):
    return read_run(shared / "gmacs/st_matthew_blue_king")


@pytest.mark.slow
@pytest.mark.parametrize("stock", STOCKS)
def test_a_stock_is_reproduced_with_its_reference_points(shared, stock, tmp_path):
    run = read_run(shared / "gmacs" / stock)
    out = tmp_path / "imported"
    imported = ispm.import_gmacs(shared / "gmacs" / stock, out=out)
    assert imported.summary["reproduced"]
    components = imported.comparison["components"].dropna(subset="published")
    assert_allclose(components["difference"], 0, atol=1e-3)
    study = ispm.refpoints(ispm.evaluate(out / "published.toml"), out / "refpoints.toml")
    b_msy = point(study, "msy_proxy", "mature_male_biomass")
    limit = point(study, "ofl", "gmacs_dead_catch")
    assert study.summary["year"] == run.dimensions.last_year + 1
    assert_allclose(point(study, "abc", "gmacs_dead_catch"), run.projection.abc_multiplier * limit)
    if stock == "tanner":  # Its run has none, and these are the pack's.
        assert_allclose([b_msy, limit], [49.672, 43.528], rtol=2e-5)
        return
    published = {name: x[0] for name, x in run.output.derived.items()}
    ours = [b_msy, point(study, "ofl", "relative_to_target"), limit]
    assert_allclose(ours, [published[x] for x in ("BMSY", "Bcurr/BMSY", "OFL(tot)")], rtol=1e-5)
    fishing = [k for k, x in enumerate(run.control.fishing.values(), 1) if x.log_fdev]
    for theirs, name, quantity in (
        ("Fmsy", "msy_proxy", "F"),
        ("Fofl", "ofl", "F"),
        ("Ofl", "ofl", "gmacs_dead_catch_by_fleet"),
    ):
        expected = [published[f"{theirs} ({k})"] for k in fishing]
        # GMACS adds 1e-10 to each fleet's total F, which shows in Bristol Bay's mean of 1.3e-6.
        assert_allclose(by_fleet(study, name, quantity), expected, rtol=3e-5, atol=1e-8)
    higher, rounding = CORRECTIONS[stock]
    assert point(study, "ofl", "dead_catch") / limit - 1 == pytest.approx(higher, abs=rounding)


@pytest.mark.slow
def test_st_matthews_limit_has_its_published_standard_error(st_matthew, tmp_path):
    fit = ispm.fit(written(st_matthew, tmp_path) / "published.toml")
    study = ispm.refpoints(fit, tmp_path / "refpoints.toml")
    for theirs, *ours in (
        ("OFL(tot)", "ofl", "gmacs_dead_catch"),
        ("BMSY", "msy_proxy", "mature_male_biomass"),
        ("Fofl (1)", "ofl", "F"),
    ):
        estimate, se = st_matthew.output.derived[theirs]
        assert point(study, *ours) == pytest.approx(estimate, rel=1e-4)
        assert point(study, *ours, "se") == pytest.approx(se, rel=1e-3)


@pytest.mark.slow
def test_fleets_that_changed_season_share_fmsy_as_in_each_version(st_matthew, tmp_path):
    """Here the two bycatch fleets are scaled, and the first fished in season 3 until 1995."""
    pot, trawl, fixed, *_ = st_matthew.dimensions.fleets
    catches = st_matthew.data.catches.copy()
    catches.loc[(catches["fleet"] == trawl) & (catches["year"] <= 1995), "season"] = 3
    fishing = dict(st_matthew.control.fishing)
    moved = {(y, 3 if y <= 1995 else s): x for (y, s), x in fishing[trawl].log_fdev.items()}
    fishing[trawl] = replace(fishing[trawl], log_fdev=moved)
    run = replace(
        st_matthew,
        data=replace(st_matthew.data, catches=catches),
        control=replace(st_matthew.control, fishing=fishing),
        projection=replace(st_matthew.projection, held_fleets=(pot,)),
    )
    recent = [
        sum(
            np.exp(fishing[fleet].log_fbar.published + x.published)
            for (year, _), x in fishing[fleet].log_fdev.items()
            if year >= 2019
        )
        for fleet in (trawl, fixed)
    ]
    fit = ispm.evaluate(written(run, tmp_path) / "published.toml")
    for version, shares in ((17, np.ones(2)), (18, recent / np.sum(recent))):
        run = replace(run, output=replace(run.output, version=(2, 20, version)))
        study = ispm.refpoints(fit, tomllib.loads(translate(run).texts["refpoints.toml"]))
        expected = [0, *(0.23 * shares * [2, 1])]
        assert_allclose(by_fleet(study, "msy_proxy", "F"), expected, rtol=1e-6)


def test_a_plan_stays_valid_without_its_quirks(shared):
    text = translate(read_run(shared / "gmacs/tanner")).texts["refpoints.toml"]
    assert tomllib.loads(text)["closed_at_equilibrium"] == "(fleet == 'scf' and step == 2)"
    kept = [line for line in text.splitlines() if "# GMACS quirk:" not in line]
    plan = ReferencePoints.model_validate(tomllib.loads("\n".join(kept)))
    assert (plan.closed_at_equilibrium, plan.changes) == (None, {})
    assert plan.overfishing_limit.quantity == "dead_catch"


def test_a_run_that_holds_every_fleet_has_no_plan(st_matthew):
    held = replace(st_matthew.projection, held_fleets=st_matthew.dimensions.fleets[:3])
    translation = translate(replace(st_matthew, projection=held))
    assert "refpoints.toml" not in translation.texts
    assert any("holds every fleet" in x for x in translation.warnings)
