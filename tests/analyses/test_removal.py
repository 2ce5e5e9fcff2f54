"""Change in ratio and index removal, from two surveys and from logbooks."""

import numpy as np
import pandas as pd
import pytest

from ispm.analyses.removal._daily import instantaneous_rate
from ispm.errors import InputError
from tests.analyses.removal_simulations import logbook
from tests.analyses.results import analyse, assert_printed, covers, value, warned


def one(**columns):
    return pd.DataFrame([columns])


def test_change_in_ratio_gives_the_worked_examples(shared):
    file = shared / "tagging" / "change_in_ratio_examples.csv"
    result = analyse("change_in_ratio", file, by="example")
    for name, printed in {"N0": "1318.2", "N0_x": "597.9", "harvest_rate": "0.2337"}.items():
        assert_printed(value(result, name, example="mule_deer"), printed)
    result = analyse("change_in_ratio", file)
    assert value(result, "N0", row=3) == pytest.approx(2000)
    assert value(result, "harvest_rate_y", row=3) == pytest.approx(0.2)
    assert result.estimates["se"].isna().all()


def test_index_removal_gives_the_worked_examples(shared):
    result = analyse("index_removal", shared / "tagging" / "index_removal_examples.csv")
    assert value(result, "harvest_rate") == pytest.approx([0.25, 0.3])
    assert [value(result, "N0"), value(result, "q")] == pytest.approx([1000, 0.01])


def test_the_slipper_lobster_fails_by_ratio_but_not_by_index(shared):
    days = pd.read_csv(shared / "tagging" / "depletion_slipper_lobster.csv")
    first, last = days[:5].sum(), days[-5:].sum()
    counts = {
        f"{kind}_{time}": window[column]
        for time, window in (("before", first), ("after", last))
        for kind, column in (("x", "n_sublegal"), ("y", "n_legal"))
    }
    result = analyse("change_in_ratio", one(**counts))
    assert_printed(value(result, "harvest_rate_y"), "-2.047")
    assert warned(result, "harvest_rate_y is negative (-2.047), which is impossible")
    shares = result._sections[0].charts[0].panels[0].traces[0].y
    assert shares == pytest.approx([0.3368, 0.1429], abs=5e-5)
    before, after = (x["n_legal"] / x["trap_hauls"] for x in (first, last))
    assert [before, after] == pytest.approx([2.3925, 1.8580], abs=5e-5)
    result = analyse("index_removal", one(index_before=before, index_after=after))
    assert_printed(value(result, "harvest_rate"), "0.2234")


def test_index_removal_of_the_pei_lobster(shared):
    days = pd.read_csv(shared / "tagging" / "depletion_pei_lobster.csv", index_col="day")
    (c1, e1), (between, _), (c2, e2) = (
        days.loc[a:b].sum() for a, b in ((17, 19), (20, 30), (31, 33))
    )
    row = one(index_before=c1 / e1, index_after=c2 / e2, removed=between + (c1 + c2) / 2)
    assert row.iloc[0].tolist() == pytest.approx([0.8168, 0.4514, 53.6385], abs=5e-5)
    result = analyse("index_removal", row)
    assert_printed(value(result, "harvest_rate"), "0.4473")
    assert_printed(value(result, "N0"), "119.9")


def test_the_reports_instantaneous_rates():
    assert_printed(instantaneous_rate(0.064, 29), "0.832")
    assert_printed(instantaneous_rate(0.2748, 29), "4.044")


def test_change_in_ratio_covers_a_simulated_truth():
    rng = np.random.default_rng(0)
    before, after = rng.binomial(800, [[4000 / 10_000], [3800 / 6800]], (2, 150))
    counts = {
        "x_before": before,
        "y_before": 800 - before,
        "x_after": after,
        "y_after": 800 - after,
    }
    result = analyse("change_in_ratio", pd.DataFrame(counts).assign(removed_x=200, removed_y=3000))
    truth = {"N0": 10_000, "N0_y": 6000, "harvest_rate_x": 0.05, "harvest_rate_y": 0.5}
    for name, true in truth.items():
        assert 0.9 <= covers(result, name, true).mean() <= 0.99
    # Seber's variance, with the counts given instead as shares and sample sizes.
    row = one(x_before=0.4, y_before=0.6, x_after=0.5, y_after=0.5, n_before=300, n_after=500)
    result = analyse("change_in_ratio", row.assign(removed_x=0, removed_y=200))
    variance = (1000**2 * 0.24 / 300 + 800**2 * 0.25 / 500) / 0.1**2
    assert value(result, "N0", "se") == pytest.approx(np.sqrt(variance))


def test_index_removal_covers_a_simulated_truth():
    before, after = np.random.default_rng(0).normal([[10], [7]], 0.5, (2, 200))
    table = pd.DataFrame({"index_before": before, "index_after": after})
    result = analyse("index_removal", table.assign(removed=300, se_before=0.5, se_after=0.5))
    assert 0.91 <= covers(result, "N0", 1000).mean() <= 0.99


def test_a_rising_index_is_flagged_and_kept():
    result = analyse("index_removal", one(index_before=4, index_after=5, removed=100))
    assert [value(result, "N0"), value(result, "harvest_rate")] == [-400, -0.25]
    assert warned(result, "the index rose")


@pytest.mark.parametrize(
    ("method", "rate", "truth", "within"),
    [("change_in_ratio_logbook", "F", 1.5, 0.04), ("index_removal_logbook", "Z", 1.7, 0.15)],
)
def test_logbooks_recover_a_simulated_truth(method, rate, truth, within):
    result = analyse(method, logbook(1, days=200))
    assert value(result, rate) == pytest.approx(truth, rel=within)
    assert result.summary["statistics"][0]["n"] == 200 - 28 - 29 - 4


def test_the_logbook_form_is_two_centred_means_of_pooled_rates():
    table = logbook(2, days=70)
    legal, small = (np.convolve(table[x], np.ones(29), "valid") for x in ("catch", "undersize"))
    ratio = legal / small
    expected = np.convolve(1 - ratio[29:] / ratio[:-29], np.ones(5) / 5, "valid")
    boats = [table.assign(effort=1000, catch=0), table.assign(effort=4000, undersize=0)]
    daily = analyse("change_in_ratio_logbook", pd.concat(boats)[::-1]).tables["daily"].dropna()
    assert daily["harvest_rate"].to_numpy() == pytest.approx(expected)
    assert daily["date"].iloc[0] == table["date"][16]


def test_weights_become_numbers_by_each_months_sample():
    table = logbook(3, days=90)
    lengths = table["date"].str[5:7].astype(int) * 2 + 72
    each = (2.5053e-6 * lengths**2.778 + 1.6086e-6 * (lengths + 4) ** 2.8682) / 2
    animals = table[["date"]].assign(length=lengths, sex="female")
    animals = pd.concat([animals, animals.assign(length=lengths + 4, sex="male")])
    curves = {
        "weight_a": {"female": 2.5053e-6, "male": 1.6086e-6},
        "weight_b": {"female": 2.778, "male": 2.8682},
    }
    method, kg = "index_removal_logbook", table.assign(catch=table["catch"] * each)
    for result in (
        analyse(method, kg, animals, **curves),
        analyse(method, kg, table[["date"]].assign(weight=each)),
        analyse(method, kg.assign(mean_weight=each)),
    ):
        assert value(result, "Z") == pytest.approx(value(analyse(method, table), "Z"))
    with pytest.raises(InputError, match="no animals in 2021-05"):
        analyse(method, kg, animals[animals["date"] < "2021-05"], **curves)
    with pytest.raises(InputError, match="Set weight_a and weight_b"):
        analyse(method, kg, animals)
    with pytest.raises(InputError, match=r"weight_a\.female"):
        analyse(method, kg, animals, weight_a={"male": 1}, weight_b=3)


def test_a_moult_gives_negative_estimates_that_are_flagged_and_kept():
    table = logbook(4)
    table.loc[60:, "catch"] *= 2
    result = analyse("change_in_ratio_logbook", table)
    assert value(result, "harvest_rate") < 0
    assert warned(result, "are negative, which is impossible")


def test_days_without_fishing_break_the_means_unless_allowed():
    table = logbook(5).query("index % 14 != 6")
    with pytest.raises(InputError, match=r"too few days.*max_missing"):
        analyse("change_in_ratio_logbook", table)
    result = analyse("change_in_ratio_logbook", table, max_missing=3)
    assert value(result, "F") == pytest.approx(1.5, rel=0.08)


SAME = {"x_before": 10, "y_before": 20, "x_after": 5, "y_after": 10}


@pytest.mark.parametrize(
    ("method", "table", "message"),
    [
        ("change_in_ratio", one(**SAME, removed_x=0, removed_y=5), "no contrast"),
        ("change_in_ratio", one(**SAME, removed_y=5), "no column 'removed_x'"),
        ("change_in_ratio", one(**SAME).assign(x_after=0, y_after=0), "saw no animals"),
        ("index_removal", one(index_before=2, index_after=2, removed=5), "no contrast"),
        ("index_removal", one(index_before=0, index_after=2), "must be above 0"),
        ("index_removal", one(index_before=1, index_after=2)[:0], "too few rows"),
        ("index_removal_logbook", logbook(1, days=61), "too few days.*spans 62"),
        ("index_removal_logbook", logbook(1, days=9), "too few days"),
    ],
)
def test_the_cause_of_a_refusal_is_named(method, table, message):
    with pytest.raises(InputError, match=message):
        analyse(method, table)
