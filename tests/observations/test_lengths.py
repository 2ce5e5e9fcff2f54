"""The layouts of length samples, and samples that are binned otherwise than the model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ispm
from tests.support import NO_STOCK, observed, write_spec

SPEC = f"""
format = 1

[axes]
year = {{ first = 2001, last = 2002 }}
sex = ["female", "male"]
length = {{ edges = [1, 2, 3, 4] }}

[observations.sizes]
kind = "lengths"
data = "sizes.csv"
predicted = "length.lower ^ where(sex == 'female', 1, 2)"
constant = 0
{NO_STOCK}"""

LONG = "year,sex,length,count\n2001,male,3,6\n2001,male,1,4\n2001,male,2,0\n"


@pytest.mark.parametrize(
    ("text", "keys", "counts", "expected"),
    [
        (LONG, {}, [4, 0, 6], [1, 4, 9]),
        ("year,sex,1,2,3\n2001,male,4,0,6\n2002,male,0,0,0\n", {}, [4, 0, 6], [1, 4, 9]),
        ("year,sex,sample_size,1,2,3\n2001,male,10,40,0,60\n", {}, [4, 0, 6], [1, 4, 9]),
        ("year,1,2,3\n2001,0.4,0,0.6\n", {"sample_size": 10}, [4, 0, 6], [2, 6, 12]),
        ("year,sex,1,3\n2001,male,4,6\n", {"bins": [1, 3]}, [4, 6], [5, 9]),
        ("year,sex,2,3\n2001,male,4,6\n", {"bins": [2, 3]}, [4, 6], [4, 9]),
        (
            "year,sex,1,2,3\n2001,male,4,0,6\n2001,female,1,2,3\n",
            {"joint": ["sex"]},
            [1, 2, 3, 4, 0, 6],
            [1, 2, 3, 1, 4, 9],
        ),
    ],
    ids=["long", "wide", "stated size", "sexes pooled", "coarse", "truncated", "joint"],
)
def test_multinomial(tmp_path, text, keys, counts, expected):
    overrides = {f"observations.sizes.{key}": value for key, value in keys.items()}
    result = ispm.evaluate(write_spec(tmp_path, SPEC, sizes=text), overrides=overrides)
    counts, p = np.array(counts), np.array(expected) / sum(expected)
    seen = counts > 0
    assert_allclose(observed(result, "sizes"), p)
    assert_allclose(observed(result, "sizes", "observed"), counts / counts.sum())
    assert result.objective == pytest.approx(
        np.sum(counts[seen] * np.log(counts[seen] / (counts.sum() * p[seen])))
    )


def test_shares_need_a_sample_size(tmp_path):
    with pytest.raises(ispm.InputError, match="fractions, not counts"):
        ispm.check(write_spec(tmp_path, SPEC, sizes="year,1,2,3\n2001,0.4,0,0.6\n"))
