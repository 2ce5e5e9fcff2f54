import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ispm
from tests.support import YEARS, observed, output, table, write_small, write_tables

CATCH = np.array([3e4, 5e4, 4e4, 1e4, 0, 2e4])


def fishery(folder, areas):
    """The small fishery, with its recruits and catch shared equally among some areas."""
    spec = write_small(folder)
    write_tables(
        spec,
        catch=table(CATCH[:, None] / len(areas), year=YEARS, area=areas),
        cpue=table([9, 7, 6, 6, 7, 8], year=YEARS).assign(cv=0.1),
        sizes=pd.read_csv(spec / "sizes.csv").query("area == 'north'").drop(columns="area"),
    )
    overrides = {
        "axes.area": areas,
        "observations.cpue.catchability.solved_by": [],
        "parameters.R.start": 1.2e5 / len(areas),
        "outputs.catch": {},
    }
    if len(areas) == 1:
        overrides["remove"] = ["events.migration", "parameters.move"]
    else:
        overrides["events.migration.share"] = "move * (to_area in ['bay', 'reef', 'bank'])"
    return ispm.evaluate(spec, overrides=overrides)


def test_one_area_split_in_three_gives_the_same_totals(tmp_path):
    one = fishery(tmp_path / "one", ["bay"])
    three = fishery(tmp_path / "three", ["bay", "reef", "bank"])
    for name in ("biomass", "recruits", "catch"):
        whole = output(one, name, area="all")
        assert_allclose(output(three, name, area="all"), whole, rtol=1e-10)
        assert_allclose(output(three, name, area="reef"), whole / 3, rtol=1e-10)
    assert_allclose(output(one, "catch", area="all"), CATCH, rtol=1e-10)
    assert_allclose(observed(three, "sizes"), observed(one, "sizes"), rtol=1e-10)
    assert three.objective == pytest.approx(one.objective, rel=1e-10)
