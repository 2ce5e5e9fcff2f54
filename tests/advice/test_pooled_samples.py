"""Pooled length samples and proportions, in the report and an MSE."""

import pytest
from numpy.testing import assert_allclose

import ispm
from tests.support import AREAS, LENGTHS, YEARS, select, table, write_small, write_tables

pytestmark = pytest.mark.slow

POOLED = {
    "observations.sizes.last_bin": "where(area == 'north', 80, 100)",
    "observations.shares": {
        "kind": "proportions",
        "data": "sizes.csv",
        "over": ["area"],
        "sample_size": 400,
    },
}


@pytest.fixture(scope="module")
def pooled_run(tmp_path_factory):
    rows = table(100, year=YEARS, area=AREAS, length=LENGTHS)
    wide = rows.pivot_table("value", ["year", "area"], "length").reset_index()
    spec = write_small(tmp_path_factory.mktemp("pooled") / "small")
    write_tables(spec, sizes=wide.assign(sample_size=500))
    out = spec.parent / "run"
    return ispm.evaluate(ispm.simulate(spec, overrides=POOLED, seed=1), out=out), out


def test_the_report_shows_the_shares(pooled_run):
    _, out = pooled_run
    assert "share of each sample" in (out / "report.html").read_text(encoding="utf-8")


def test_future_samples_are_pooled_as_those_that_they_repeat(pooled_run):
    seen = []

    def rule(evidence):
        seen.append(evidence)
        return 30000

    procedure = {"rule": {"kind": "function", "name": "mine", "every": 3}, "assessment": {}}
    plan = {"years": 4, "uncertainty": "none", "procedures": {"a": procedure}}
    study = ispm.mse(pooled_run[0], plan, replicates=1, rules={"mine": rule})
    assert study.summary["refits"] == {"total": 2, "failed": 0}
    rows = select(seen[-1].observations, year=2008)
    sizes = select(rows, observation="sizes")
    assert list(sizes["length"]) == [60, 70, 80, *LENGTHS]
    assert_allclose(sizes.groupby("area")["value"].sum(), 500)
    assert select(rows, observation="shares")["value"].sum() == 400


def test_an_assessment_may_not_fit_bins_that_are_not_drawn(small):
    run = ispm.evaluate(small, overrides={"observations.sizes.last_bin": 80})
    assessment = {"set": {"observations.sizes.last_bin": 90}}
    procedure = {"rule": {"kind": "constant_rate", "rate": 0.1, "biomass": "biomass"}}
    plan = {"uncertainty": "none", "procedures": {"a": {**procedure, "assessment": assessment}}}
    with pytest.raises(ispm.InputError, match="bins of 'sizes' that the operating model pools"):
        ispm.mse(run, plan, replicates=1, years=2)
