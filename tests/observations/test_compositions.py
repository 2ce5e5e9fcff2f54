"""Samples that are joint, spliced, pooled or finely binned, and ratios, against plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ispm
from ispm.diagnostics.samples import by_sample
from tests.support import LENGTHS, NO_STOCK, YEARS, observed, table, write_spec, write_tables

SPEC = f"""
format = 1

[axes]
year = {{ first = 2001, last = 2002 }}
sex = ["female", "male"]
part = ["a", "b", "c"]
source = ["logbook", "observer"]
length = {{ first = 10, width = 10, bins = 5 }}

[parameters]
power = {{ start = 2 }}

[quantities]
seen = "(length.lower / 10) ^ where(sex == 'female', 1, power)"

[observations.sizes]
kind = "lengths"
data = "sizes.csv"
predicted = "seen"
{NO_STOCK}"""

FEMALE = np.arange(1.0, 6)
MALE = FEMALE**2
HEAD = "10,20,30,40,50\n"
WIDE = f"year,sex,{HEAD}2001,male,1,2,3,4,5\n2001,female,5,4,3,,\n"
BY_SEX = {"joint": ["sex"], "last_bin": "where(sex == 'female', 30, 50)"}


def keys_of(keys):
    return {f"observations.sizes.{key}": value for key, value in keys.items()}


def evaluate(folder, text, **keys):
    return ispm.evaluate(write_spec(folder, SPEC, sizes=text), overrides=keys_of(keys))


def shares(x):
    return np.divide(x, np.sum(x))


def multinomial(counts, expected, c=0.0):
    o, p = shares(counts) + c, shares(expected) + c
    return np.sum(counts) * np.sum(o[o > 0] * np.log(o[o > 0] / p[o > 0]))


def assert_fits(run, counts, expected, c=1e-5):
    assert_allclose(observed(run, "sizes", "observed"), np.concatenate([*map(shares, counts)]))
    assert_allclose(observed(run, "sizes"), np.concatenate([*map(shares, expected)]))
    terms = [multinomial(x, p, c) for x, p in zip(counts, expected, strict=True)]
    assert run.objective == pytest.approx(sum(terms), rel=1e-12)


def long_table(**by_sex):
    lines = (f"2001,{sex},{x},{n}\n" for sex, counts in by_sex.items() for x, n in counts.items())
    return "year,sex,length,count\n" + "".join(lines)


MALES = {10: 1, 20: 2, 30: 3, 40: 4, 50: 5}


@pytest.mark.parametrize(
    "text",
    [
        WIDE,
        WIDE.replace("3,,", "1,NA,2"),
        WIDE.replace(",50\n", ",50,60\n").replace("4,5\n", "4,2,3\n").replace(",,\n", ",,,\n"),
        long_table(male=MALES, female={10: 5, 20: 4, 30: 3}),
        long_table(male=MALES, female={10: 2, 15: 3, 20: 1, 25: 3, 35: 1, 45: 2}),
        "year,sex,10,15,20,25,30,35,40,45,50,55\n"
        "2001,male,1,0,1,1,0,3,2,2,1,4\n2001,female,2,3,1,3,3,,,,,\n",
    ],
    ids=["blank", "pooled", "above the model's", "absent", "finer and long", "finer and wide"],
)
def test_a_sex_has_its_own_last_bin(tmp_path, text):
    run = evaluate(tmp_path, text, **BY_SEX)
    assert_fits(run, [[5, 4, 3, 1, 2, 3, 4, 5]], [[1, 2, 12, *MALE]])
    assert list(run.observations["length"]) == [10, 20, 30, 10, 20, 30, 40, 50]


def test_the_robust_normal_counts_only_the_bins_that_are_left(tmp_path):
    run = evaluate(tmp_path, WIDE, **BY_SEX, distribution="robust_normal", constant=0.01)
    o, p = (shares(shares(x) + 0.01) for x in ([5, 4, 3, 1, 2, 3, 4, 5], [1, 2, 12, *MALE]))
    variance = (o * (1 - o) + 0.1 / 8) / 27
    expected = -np.log((np.exp(-((o - p) ** 2) / (2 * variance)) + 0.01) / 1.01).sum()
    assert run.objective == pytest.approx(expected, rel=1e-12)


def test_unlike_parts_are_spliced_along_an_axis_of_their_own(tmp_path):
    text = f"year,sex,part,top,{HEAD}2001,male,c,20,7,8,,,\n2001,male,a,50,1,2,3,4,5\n"
    keys = {"predicted": "seen * where(part == 'c', 3, 1)", "last_bin": "data.top"}
    run = evaluate(tmp_path, text, joint=["part"], **keys)
    assert_fits(run, [[1, 2, 3, 4, 5, 7, 8]], [[*MALE, 3, 3 * 54]])
    assert list(run.observations["part"]) == [*"aaaaacc"]


def test_tails_are_pooled_by_each_samples_own_shares(tmp_path):
    text = f"year,sex,{HEAD}2001,male,1,1,10,7,1\n2002,male,2,8,10,0,0\n"
    run = evaluate(tmp_path, text, pool_tails=0.05)
    assert_fits(run, [[2, 10, 8], [2, 8, 10]], [[5, 9, 41], [1, 4, 50]])


def test_classes_that_straddle_the_models_bins_are_fitted_between_shared_edges(tmp_path):
    text = "year,sex,10,14,18,22,26,30,34,38\n2001,male,1,1,1,1,1,2,2,2\n"
    assert_fits(evaluate(tmp_path, text, bins=[10, 30]), [[5, 6]], [[5, 50]])


def test_a_sample_is_pooled_at_the_stocks_last_bin_for_its_sex(tmp_path):
    spec = write_spec(tmp_path, SPEC, sizes=WIDE.replace("3,,", "1,2,"))
    overrides = {**keys_of({"joint": ["sex"]}), "axes.length.last_bin": {"female": 30}}
    run = ispm.evaluate(spec, overrides=overrides)
    assert_fits(run, [[5, 4, 3, 1, 2, 3, 4, 5]], [[1, 2, 12, *MALE]])


def test_mean_lengths_of_samples_with_unequal_bins(tmp_path):
    samples = by_sample(evaluate(tmp_path, WIDE, last_bin=BY_SEX["last_bin"]).observations)
    middles = np.arange(15, 60, 10)
    gaps = [
        middles @ (shares([1, 2, 3, 4, 5]) - shares(MALE)),
        middles[:3] @ (shares([5, 4, 3]) - shares([1, 2, 12])),
    ]
    assert list(samples["sex"]) == ["male", "female"]
    assert_allclose(samples["gap"], gaps)


@pytest.mark.parametrize(
    "text",
    [
        WIDE.replace("3,,", "1,1,1"),
        long_table(male=MALES, female=MALES),
        long_table(male=MALES, female={10: 2, 15: 3, 20: 1, 25: 3, 35: 1, 45: 2}),
        "year,sex,10,15,20,25,30,35,40,45,50,55\n"
        "2001,male,1,0,1,1,0,3,2,2,1,4\n2001,female,2,3,1,3,3,1,1,1,1,1\n",
    ],
    ids=["wide", "long", "finer and long", "finer and wide"],
)
def test_simulated_tables_hold_only_the_bins_that_are_fitted(tmp_path, text):
    spec = write_spec(tmp_path, SPEC, sizes=text)
    simulation = ispm.simulate(spec, overrides=keys_of({**BY_SEX, "sample_size": 1e8}), seed=1)
    run = ispm.evaluate(simulation)
    assert_allclose(observed(run, "sizes", "observed"), shares([1, 2, 12, *MALE]), atol=3e-4)
    with pytest.raises(ispm.InputError):
        ispm.check(simulation, overrides={"remove": ["observations.sizes.last_bin"]})


STAGES = (
    f"year,source,sex,n,{HEAD}"
    "2001,logbook,female,40,0,0,0,0,0\n2001,logbook,male,40,1,2,3,4,5\n"
    "2001,observer,female,60,5,4,3,2,1\n2001,observer,male,60,1,1,1,1,1\n"
)


def test_stages_are_samples_of_their_own_and_their_shares_come_from_the_same_file(tmp_path):
    ratio = {"kind": "proportions", "data": "sizes.csv", "predicted": "seen", "over": ["sex"]}
    overrides = {
        **keys_of({"first_bin": "where(sex == 'male', 20, 10)", "last_bin": 40, "constant": 0}),
        "observations.ratio": {**ratio, "constant": 0, "sample_size": "data.n"},
    }
    run = ispm.evaluate(write_spec(tmp_path, SPEC, sizes=STAGES), overrides=overrides)
    samples = [([3, 3, 9], [5, 9, 41]), ([5, 4, 3, 3], [1, 2, 3, 9]), ([2, 1, 2], [5, 9, 41])]
    components = run.summary["components"]
    assert components["sizes"] == pytest.approx(sum(multinomial(*x) for x in samples))
    expected = multinomial([0, 40], [15, 55]) + multinomial([45, 15], [15, 55])
    assert components["ratio"] == pytest.approx(expected)


@pytest.mark.parametrize("size", [{"sample_size": 1e8}, {}], ids=["stated", "counted"])
def test_lengths_and_shares_are_both_drawn_into_their_one_file(tmp_path, size):
    ratio = {"kind": "proportions", "data": "sizes.csv", "predicted": "seen", "over": ["sex"]}
    spec = write_spec(tmp_path, SPEC, sizes=STAGES.replace(",1,1,1,1,1", ",1,1,1,1,100000000"))
    overrides = {**keys_of({"last_bin": 40, **size}), "observations.ratio": ratio}
    simulation = ispm.simulate(spec, overrides=overrides, seed=1)
    rows = ispm.evaluate(simulation).observations.query("source == 'observer'")
    assert list(rows["observation"]) == ["sizes"] * 8 + ["ratio"] * 2
    assert_allclose(rows["observed"], rows["predicted"], atol=1e-3)
    assert not np.allclose(rows["observed"], rows["predicted"], rtol=1e-9, atol=0)
    assert [x.code for x in simulation.warnings] == ["empty_sample"]


def test_a_sample_is_joint_over_the_fleets_that_its_table_has(small):
    write_tables(small, sizes=table(9, year=YEARS, fleet=["late", "early"], length=LENGTHS))
    overrides = {
        "fleets.early": {"selectivity": "length.lower / 100"},
        "fleets.late": {"selectivity": "length.lower / 300"},
        "remove": ["observations.cpue"],
        "observations.sizes.joint": ["fleet"],
    }
    run = ispm.evaluate(small, overrides=overrides)
    early, late = observed(run, "sizes").reshape(6, 2, 5).transpose(1, 0, 2)
    assert list(run.observations["fleet"][:10]) == ["early"] * 5 + ["late"] * 5
    assert_allclose(early, 3 * late)
    assert_allclose((early + late).sum(axis=1), 1)


RATIO = {"kind": "proportions", "over": ["sex"]}


@pytest.mark.parametrize(
    ("text", "keys", "expected"),
    [
        ("year,sex,count\n2001,male,6\n2001,female,4\n", {}, [15, 55]),
        ("year,sex,share,sample_size\n2001,male,0.6,10\n2001,female,0.4,10\n", {}, [15, 55]),
        ("year,male,female\n2001,6,4\n", {}, [15, 55]),
        (f"year,sex,{HEAD}2001,male,1,1,1,1,2\n2001,female,3,1,,,\n", {}, [15, 55]),
        (
            "year,sex,count\n2001,male,2\n2001,female,4\n2001,male,4\n",
            {"data": {"file": "sizes.csv", "repeats": True}},
            [15, 55],
        ),
        ("year,length,sex,count\n2001,30,male,6\n2001,30,female,4\n", {}, [3, 9]),
    ],
    ids=["counts", "shares", "a column for each", "by length bin", "repeats", "at one length"],
)
def test_sex_ratios(tmp_path, text, keys, expected):
    assert_fits(evaluate(tmp_path, text, **RATIO, **keys), [[4, 6]], [expected])


ONE = f"year,sex,{HEAD}2001,male,1,2,3,4,5\n"


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (WIDE, {"joint": ["sex"]}, "row 3, column '40'"),
        (WIDE, {"joint": ["sex"], "last_bin": 40}, "row 3.*no count for sex female, length 40"),
        (ONE.replace("2,3", "2,"), {"pool_tails": 0.1}, "no count for length 30"),
        ("year,10,14,18,22,26,30,34\n2001,1,1,1,1,1,1,1\n", {}, r"none starts at 20.*\[10, 30\]"),
        (ONE, BY_SEX, "no count for sex female"),
        (ONE, {"last_bin": 35}, "last_bin.*35 for .*row 2.*not the lower edge"),
        (ONE, {"first_bin": 40, "last_bin": 20}, "above 'last_bin'"),
        (ONE, {"last_bin": "10 * power"}, "reads a parameter"),
        (ONE, {"pool_tails": 0.5}, "pool_tails"),
        (ONE, {"joint": ["part"]}, "joint.*prediction offers sex"),
        (ONE, {**RATIO, "over": ["length"]}, "over.*not year, step or length"),
        ("year,sex,count\n2001,male,6\n", RATIO, "no count for sex female"),
        ("year,sex,count\n2001,male,6\n2001,male,1\n2001,female,4\n", RATIO, "row 3.*duplicates"),
        ("year,sex,count\n2001,male,6\n2001,female,-1\n", RATIO, "row 3.*negative"),
        (WIDE.replace("1,2,3", "1,,3"), RATIO, "row 2, column '20'"),
    ],
)
def test_refusals(tmp_path, text, keys, message):
    with pytest.raises(ispm.InputError, match=message):
        ispm.check(write_spec(tmp_path, SPEC, sizes=text), overrides=keys_of(keys))
