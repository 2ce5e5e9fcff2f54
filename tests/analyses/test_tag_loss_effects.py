"""Covariates in tag loss."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ispm
from tests.analyses.results import analyse, assert_printed, covers, value, warned
from tests.analyses.tag_simulations import marked_animals
from tests.support import run_r

IN_R = """
d <- transform(read.csv("trials.csv"), kept = n_both_tags + n_tag_and_pleopod,
               two_tags = -log(2) * (n_both_tags + n_one_tag))
k <- quantile(unique(d$length), c(0.05, 0.35, 0.65, 0.95))
curve <- function(x) splines::ns(x, knots = k[2:3], Boundary.knots = k[c(1, 4)])
fit <- glm(kept ~ sex + liberty_months + curve(length) + offset(two_tags), binomial, d,
           epsilon = 1e-12)
write.csv(drop1(fit, test = "Chisq")[-1, c("LRT", "Df", "Pr(>Chi)")], "tests.csv")
at <- data.frame(sex = c("female", "male"), liberty_months = 12, length = 80, two_tags = 0)
write.csv(as.data.frame(predict(fit, at, type = "response", se.fit = TRUE)[1:2]), "retention.csv")
"""


def test_the_tests_and_retentions_are_those_of_rs_glm(tmp_path):
    rows = marked_animals(0)
    rows.to_csv(tmp_path / "trials.csv", index=False)
    run_r(IN_R, tmp_path)
    reference = {"liberty_months": 12, "length": 80}
    result = analyse("tag_loss_effects", rows, factors="sex", splines="length", reference=reference)
    tests, retention = (
        pd.read_csv(tmp_path / x, index_col=0) for x in ("tests.csv", "retention.csv")
    )
    assert_allclose(result.tables["tests"].set_index("term"), tests, rtol=1e-5)
    for sex, (_, expected) in zip(("female", "male"), retention.iterrows(), strict=True):
        found = [value(result, "retention", x, sex=sex) for x in ("estimate", "se")]
        assert_allclose(found, expected, rtol=1e-5)


def test_tags_that_are_lost_one_by_one_give_back_their_retention():
    rows = marked_animals(1, size=20_000).drop(columns="length")
    rows = rows.groupby(["sex", "liberty_months"], as_index=False).sum()
    result = analyse("tag_loss_effects", rows, factors="sex", reference={"liberty_months": 10})
    assert covers(result, "effect", -0.8, term="sex male")
    assert covers(result, "effect", -0.08, term="liberty_months")
    assert value(result, "retention", sex="female") == pytest.approx(
        1 / (1 + np.exp(-1.7)), abs=0.01
    )


def test_a_longer_time_at_liberty_is_not_taken_for_an_effect_of_sex():
    rows = marked_animals(2, size=5000, male_effect=0)
    assert covers(analyse("tag_loss_effects", rows, factors="sex"), "effect", 0, term="sex male")
    blind = analyse("tag_loss_effects", rows.assign(liberty_months=9), factors="sex")
    assert value(blind, "effect", "upper", term="sex male") < 0


def test_the_published_trials(shared):
    names = ("10_double_tag", "12_tag_pleopod_leeman", "14_tag_pleopod_seven_mile")
    tables = [pd.read_csv(shared / "tagging" / f"frr312_table{x}.csv") for x in names]
    # Tables 11, 13 and 15: time at liberty matters only at Leeman.
    for table, matters in zip(tables, (False, True, False), strict=True):
        tests = analyse("tag_loss_effects", table, factors="release_month").tables["tests"]
        assert (tests.set_index("term")["p"]["liberty_months"] < 0.05) == matters
    pooled = analyse("tag_loss_effects", tables[0].assign(liberty_months=1))
    assert_printed(100 * (1 - value(pooled, "retention")), "15.4")


def test_dates_give_the_month_of_release_and_the_time_at_liberty():
    rows = marked_animals(3, size=300)
    released = pd.to_datetime("2015-03-10") + pd.to_timedelta(31 * (rows.index % 3), "D")
    days = 30 * rows.pop("liberty_months")
    dates = {"release_date": released, "recapture_date": released + pd.to_timedelta(days, "D")}
    columns = {"release_month": released.month, "liberty_days": days}
    settings = {"factors": "release_month", "splines": "liberty_months"}
    found, expected = (
        analyse("tag_loss_effects", rows.assign(**x), **settings).estimates
        for x in (dates, columns)
    )
    pd.testing.assert_frame_equal(found, expected)


def test_a_group_that_lost_no_tags_has_a_test_but_no_effect():
    counts = {"n_tag_and_pleopod": [30, 20], "n_pleopod_only": [10, 0]}
    rows = pd.DataFrame({"sex": ["female", "male"], "liberty_months": 6, **counts})
    result = analyse("tag_loss_effects", rows, factors="sex")
    pooled = 50 * np.log(5 / 6) + 10 * np.log(1 / 6)
    apart = 30 * np.log(3 / 4) + 10 * np.log(1 / 4)
    assert result.tables["tests"]["chi_square"].item() == pytest.approx(2 * (apart - pooled))
    assert result.converged
    assert warned(result, "do not determine sex male")
    assert np.isnan(value(result, "effect", term="sex male"))
    assert np.isnan(value(result, "retention", "se", sex="male"))
    with pytest.raises(ispm.InputError, match="no animal lost a tag"):
        analyse("tag_loss_effects", rows.assign(n_pleopod_only=0), factors="sex")
