import pytest

import ispm
import ispm.advice
from tests.advice.depleted import write_depleted
from tests.advice.stock import write_stock
from tests.shape_checks import check_shapes


@pytest.fixture(scope="module", autouse=True)
def checked_shapes():
    with pytest.MonkeyPatch.context() as monkeypatch:
        check_shapes(monkeypatch, ispm.advice)
        yield


@pytest.fixture(scope="session")
def stock_spec(tmp_path_factory):
    return write_stock(tmp_path_factory.mktemp("advice") / "stock")


@pytest.fixture(scope="session")
def stock(stock_spec):
    """The fishery at its starting values."""
    return ispm.evaluate(stock_spec)


@pytest.fixture(scope="session")
def stock_data(stock_spec):
    return ispm.simulate(stock_spec, seed=3)


@pytest.fixture(scope="session")
def stock_fit(stock_data):
    fit = ispm.fit(stock_data)
    assert fit.converged
    return fit


@pytest.fixture(scope="session")
def depleted(tmp_path_factory):
    """The closed fishery at its starting values."""
    return ispm.evaluate(write_depleted(tmp_path_factory.mktemp("advice") / "depleted"))
