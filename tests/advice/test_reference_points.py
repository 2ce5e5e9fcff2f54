import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import ispm
from ispm.advice.operating_model.conditioning import ConditionedModel, ProjectionInputs
from ispm.advice.plan.reference_schema import ReferencePoints
from ispm.advice.reference_points.equilibrium import Equilibria
from ispm.api.plans import plan_of
from ispm.spec.build import build_model
from tests.advice.stock import CURVE, EXACT, projected, write_stock
from tests.support import command, output, select, table, write_spec

pytestmark = pytest.mark.slow

ONE_CLASS = """
format = 1

[axes]
year = { first = 2001, last = 2006 }
length = { edges = [60, 70] }

[parameters]
M = { start = 0.2, prior = { normal = [0.2, 0.02] } }
R0 = { start = 1000, prior = { normal = [1000, 50] } }

[quantities]
weight = 2
selectivity = 1
spawn = "sum(after(deaths), over = length)"
recruits = "R0 * beverton_holt(lag(spawn) / unfished(spawn), 0.6)"

[[events]]
name = "settling"
kind = "recruitment"

[[events]]
name = "deaths"
kind = "mortality"

[fleets.pots]
driven_by = "effort"
driver = 100
catchability = 0.001

[equilibria.unfished]
quantities = { recruits = "R0" }

[initial]
quantities = { recruits = "R0" }

[outputs]
eggs = "after(deaths)"
"""


def point(study, name, quantity, column="estimate", area="all"):
    rows = select(study.tables["reference_points"], point=name, quantity=quantity, area=area)
    return rows[column].to_numpy().squeeze()


def closed_form(m, r0):
    """F at 35% of unfished; MSY with its F; and the F of the largest profit."""

    def spr(f):
        return np.expm1(m) / np.expm1(m + f)

    def catch(f):
        return 2 * f / (m + f) * r0 * (2.4 * spr(f) - 0.4) / (2 * spr(f))

    def peak(function):
        return scipy.optimize.brentq(
            lambda f: function(f + 1e-5) - function(f - 1e-5), 0.01, 0.7, xtol=1e-13
        )

    best = peak(catch)
    return np.array(
        [
            np.log1p(np.expm1(m) / 0.35) - m,
            best,
            catch(best),
            peak(lambda f: 5 * catch(f) - 4000 * f),
        ]
    )


def test_points_and_their_errors_have_their_closed_forms(tmp_path):
    fit = ispm.fit(write_spec(tmp_path, ONE_CLASS))
    study = ispm.refpoints(fit, {"economics": {"price": 5, "cost_per_lift": 4}})
    wanted = [("spr_35", "F"), ("msy", "F"), ("msy", "catch"), ("mey", "F")]
    assert_allclose([point(study, *x) for x in wanted], closed_form(0.2, 1000), rtol=1e-5)
    slopes = [
        (closed_form(0.2 + a, 1000 + b) - closed_form(0.2 - a, 1000 - b)) / 0.02
        for a, b in ((2e-4, 0), (0, 0.5))
    ]
    assert_allclose([point(study, *x, "se") for x in wanted], np.hypot(*slopes), rtol=2e-3)
    assert_allclose(point(study, "unfished", "eggs"), 1000 / np.expm1(0.2))
    f = point(study, "spr_35", "F")
    assert_allclose(point(study, "spr_35", "yield_per_recruit"), 2 * f / (0.2 + f))
    assert_allclose(point(study, "spr_35", "value_per_recruit"), 10 * f / (0.2 + f))


def test_an_output_does_not_replace_the_measure_of_its_name(tmp_path):
    outputs = {"outputs.F": "0 * after(deaths)", "outputs.spr": "after(deaths)"}
    fit = ispm.evaluate(write_spec(tmp_path, ONE_CLASS), overrides=outputs)
    study = ispm.refpoints(fit)
    assert_allclose(point(study, "spr_35", "F"), closed_form(0.2, 1000)[0], rtol=1e-5)
    assert_allclose(point(study, "spr_35", "spr"), 0.35)
    assert_allclose(point(study, "spr_35", "spr_output"), point(study, "spr_35", "eggs"))


@pytest.mark.parametrize("has_curve", [False, True])
def test_an_equilibrium_is_300_years_of_the_ordinary_step(stock, tmp_path, has_curve):
    curve = {
        "quantities.spawn": "sum(before(deaths)[step == 'summer'] * eggs, over = [area, length])",
        "quantities.recruits": f"R * exp(deviation) * {CURVE}",
    }
    fit = ispm.evaluate(write_stock(tmp_path), overrides=curve) if has_curve else stock
    study = ispm.refpoints(fit, {"recruitment_years": 2012}, share=0.4)
    levels = {name: point(study, name, "relative_effort").item() for name in ("unfished", "spr_40")}
    plan = {
        **EXACT,
        "years": 300,
        "scenarios": {n: {"relative_effort": x} for n, x in levels.items()},
    }
    long_run = ispm.project(fit, plan)
    for name in levels:
        for ours, theirs in (
            ("egg_production",) * 2,
            ("legal_biomass",) * 2,
            ("catch", "catch_taken"),
        ):
            end = projected(long_run, theirs, scenario=name, year=2312, area="all")
            assert_allclose(point(study, name, ours), end, rtol=1e-8)
    assert_allclose(point(study, "spr_40", "spr", area=["N", "S", "all"]), 0.4)


def test_thresholds_and_status_have_the_fits_own_errors(stock_data, tmp_path):
    fit = ispm.fit(stock_data, out=tmp_path / "fit")
    ran = command("refpoints", tmp_path / "fit", "--set", "reference.years=2005", "--share", 0.001)
    assert ran.exit_code == 0, ran.output
    assert "There is no spr_0.1 in N" in ran.output
    rows = pd.read_csv(tmp_path / "fit" / "refpoints" / "reference_points.csv")
    columns = {"estimate": "estimate", "se": "se", "lower": "lower_95", "upper": "upper_95"}
    for column, of_fit in columns.items():
        expected = output(fit, "egg_production", of_fit, year=2005, area=["N", "S", "all"])
        assert_allclose(select(rows, point="threshold")[column], expected, rtol=1e-4)
        assert_allclose(select(rows, point="limit")[column], 0.8 * expected, rtol=1e-4)
    status = select(
        pd.read_csv(tmp_path / "fit" / "refpoints" / "status.csv"),
        quantity="stock_over_threshold",
        year=2005,
    )
    assert_allclose(status[["estimate", "se"]], [[1, 0]] * 3, atol=1e-9)
    assert (
        "along lines of equal value" in (tmp_path / "fit" / "refpoints" / "report.html").read_text()
    )


def test_the_overfishing_limit_falls_along_its_slope(stock):
    study = ispm.refpoints(
        stock,
        {
            "overfishing_limit": {},
            "reference": {"quantity": "left"},
            "outputs": {"left": {"value": "after(deaths) * weight", "step": "winter"}},
        },
        share=0.9,
    )
    level, relative = (
        point(study, "ofl", x).item() for x in ("relative_effort", "relative_to_target")
    )
    assert relative < 1
    assert level == pytest.approx(
        point(study, "spr_90", "relative_effort") * (relative - 0.1) / 0.9
    )
    next_year = ispm.project(
        stock, {**EXACT, "years": 1, "scenarios": {"a": {"relative_effort": level}}}
    )
    assert_allclose(point(study, "ofl", "catch"), projected(next_year, "catch_taken", area="all"))


PER_RECRUIT = """
format = 1

[axes]                                    # a "year" here is a fortnight
year = { first = 1, last = 1 }
area = "cases.csv"
length = { first = 69.75, width = 0.5, bins = 340 }

[tables]
case = "values.csv"

[quantities]
M = "case.M / 26"
recruits = 1
increment = "min(max(von_bertalanffy(length.mid, case.l_inf, case.k / 26), 0), 239.5 - length.mid)"
growth = "max(1 - abs(destination(length.mid) - length.mid - increment) / 0.5, 0)"
selectivity = "inv_logit(case.c * (length.mid - case.l50))"
weight = "0.00054 * length.mid ^ 2.9796"
eggs = "inv_logit(case.slope * (length.mid - case.mature)) * 0.235 * length.mid ^ 2.912"

[[events]]
name = "settling"
kind = "recruitment"

[[events]]
name = "deaths"
kind = "mortality"

[[events]]
name = "moult"
kind = "growth"

[fleets.pots]
driven_by = "F"
driver = "case.F / 26"
retention = "legal_share(minimum = case.size)"

[outputs]
egg_production = {}
"""


def test_results_per_recruit_for_south_australia(shared, tmp_path):
    """Against the pack's own integrals, from the tables of Prescott et al. (1997)."""
    growth, gear = (
        pd.read_csv(shared / "south_australia" / f"{x}.csv", dtype={"mfa": str})
        for x in ("growth_grotag_by_mfa", "vulnerability_logistic")
    )
    maturity = {"55": (106, 0.10), "56": (92, 0.15), "48": (101, 0.17)}
    gains = {
        ("15", 0.16): 1.1,
        ("28", 0.24): 3.3,
        ("39", 0.53): 8.1,
        ("40", 0.48): 7.1,
        ("48", 0.47): 11.6,
    }
    eggs = {
        ("55", 0.42, 0.1): 10.8,
        ("55", 0.33, 0.1): 14.0,
        ("56", 0.61, 0.1): 12.1,
        ("56", 0.61, 0.15): 18.3,
        ("48", 0.47, 0.1): 14.0,
        ("48", 0.47, 0.15): 20.1,
    }

    def case(mfa, f, m, sex):
        g = select(growth, mfa=mfa, sex=sex, size_group="all").iloc[0]
        v = select(gear, mfa=mfa.replace("48", "48/49"), sex=sex, fit="weighted").iloc[0]
        a, b, fast, slow = g[["alpha_mm", "beta_mm", "g_alpha_mm_per_yr", "g_beta_mm_per_yr"]]
        mature, slope = maturity.get(mfa, (100, 0.1))
        curve = {
            "l_inf": (b * fast - a * slow) / (fast - slow),
            "k": -np.log1p((fast - slow) / (a - b)),
        }
        return {
            **curve,
            "F": f,
            "M": m,
            "c": v["c_per_mm"],
            "l50": v["l50_mm"],
            "mature": mature,
            "slope": slope,
            "size": 98.5 if mfa > "5" else 102,
        }

    cases = pd.DataFrame(
        [*(case(*x, 0.1, "male") for x in gains), *(case(*x, "female") for x in eggs)]
    )
    areas = table(0, area=range(len(cases))).assign(zone=lambda x: "z" + x["area"].astype(str))[
        ["area", "zone"]
    ]
    fit = ispm.evaluate(
        write_spec(tmp_path, PER_RECRUIT, cases=areas, values=cases.assign(area=areas["area"]))
    )
    # Only three equilibria of so many bins are solved, and not the command's whole grid.
    plan = plan_of(ReferencePoints, None, ())
    inputs = ProjectionInputs(fit, fit.document, "none")
    conditioned = ConditionedModel(inputs, build_model(fit.document), plan, 1, {})
    at = Equilibria(conditioned, plan).at
    unfished, now, larger = at(0.0), at(1.0), at(1.0, size=115.0)
    gain = larger["yield_per_recruit"] / now["yield_per_recruit"] - 1
    share = now["eggs_per_recruit"] / unfished["eggs_per_recruit"]
    assert_allclose(100 * gain[0, :5], list(gains.values()), atol=1)
    assert_allclose(100 * share[0, 5:11], list(eggs.values()), atol=1)
