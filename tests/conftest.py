import os
import tempfile
from pathlib import Path

import jax
import pytest
from hypothesis import settings

import ispm
from ispm.numerics.compilation import make_room
from ispm.numerics.lockstep import BATCHED_CALL
from tests import support

jax.config.update("jax_numpy_rank_promotion", "raise")

# The first example pays for compiling, so a deadline would be a timed test.
settings.register_profile("ispm", deadline=None, max_examples=25, derandomize=True)
settings.load_profile("ispm")


def pytest_configure(config):
    if config.getoption("markexpr") == "not slow":
        # These models are small, so optimising their code would take longer than running it.
        os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
    if not os.environ.get("ISPM_CACHE"):
        cache = tempfile.TemporaryDirectory(prefix="ispm-cache-")
        config.add_cleanup(cache.cleanup)
        os.environ["ISPM_CACHE"] = cache.name


@pytest.fixture(scope="module", autouse=True)
def room():
    """Made between files, so that it is not made within a test that counts compilations."""
    make_room(0.3)


@pytest.fixture(scope="session")
def shared():
    """The folder of reference data, which may not be copied into the project."""
    folder = Path(os.environ.get("ISPM_SHARED") or support.ROOT.parent / "shared")
    if not (folder / "wrl_8area").is_dir():
        reason = f"the reference data are not in {folder}; set ISPM_SHARED to their folder"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return folder


@pytest.fixture
def small(tmp_path):
    """The small fishery, in a folder that the test may alter."""
    return support.write_small(tmp_path / "small")


@pytest.fixture
def line(tmp_path):
    """The straight line, in a folder that the test may alter."""
    return support.write_line(tmp_path / "line")


@pytest.fixture
def line_fit(line):
    return ispm.fit(line)


@pytest.fixture(scope="session")
def simulation(tmp_path_factory):
    """Data drawn from the small fishery at its starting values."""
    spec = support.write_small(tmp_path_factory.mktemp("simulated") / "small")
    return ispm.simulate(spec, seed=1)


@pytest.fixture(scope="session")
def small_fit(simulation):
    return ispm.fit(simulation, overrides=support.FAR_STARTS)


@pytest.fixture
def compiling():
    """The stages of tracing and compiling that JAX reports during a test."""
    stages = []

    def listen(event, duration, **_):
        if "/compile/" in event:
            stages.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield stages
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def batched_calls():
    """An entry for each call that runs in lockstep make to their device during a test."""
    calls = []

    def listen(event, **_):
        if event == BATCHED_CALL:
            calls.append(event)

    jax.monitoring.register_event_listener(listen)
    yield calls
    jax.monitoring.unregister_event_listener(listen)
