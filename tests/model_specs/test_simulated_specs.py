"""The bundled specs whose data are simulated are what their READMEs say."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ispm
from tests.support import ROOT


@pytest.mark.parametrize("name", ["example", "lenmod", "wrl_2012"])
@pytest.mark.slow
def test_the_stated_command_gives_the_bundled_data_and_truth(name):
    folder = ROOT / "model_specs" / name
    drawn = ispm.simulate(folder / "truth.toml", seed=1)
    assert ispm.check(name).simulated
    assert ispm.check(name).warnings == []
    assert_allclose(
        drawn.truth["estimate"], pd.read_csv(folder / "truth.csv")["estimate"], rtol=1e-6
    )
    for path, table in drawn.tables.items():
        pd.testing.assert_frame_equal(table, pd.read_csv(folder / path), rtol=1e-6)
