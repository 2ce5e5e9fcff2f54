import pytest

import ispm.dynamics
from tests.shape_checks import check_shapes


@pytest.fixture(scope="module", autouse=True)
def checked_shapes():
    with pytest.MonkeyPatch.context() as monkeypatch:
        check_shapes(monkeypatch, ispm.dynamics)
        yield
