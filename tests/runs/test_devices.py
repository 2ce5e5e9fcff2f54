"""No GPU is needed: programs are lowered for one, and host devices stand in for several."""

import json
import os
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ispm
from ispm.numerics import batches
from ispm.observations import objective
from ispm.spec.building import build_model
from ispm.spec.bundled import find_spec
from ispm.spec.document import load_document
from tests.support import FAR_STARTS, command

ON_THREE_DEVICES = """
import json, sys, ispm
from ispm.observations import objective

used, probe = set(), objective.probe

def watched(*arguments):
    results = probe(*arguments)
    used.update(device.id for device in results[0].devices())
    return results

objective.probe = watched
fit = ispm.fit(sys.argv[1])
print(json.dumps({"devices": sorted(used), "se": fit.series["se"].tolist()}))
"""


@pytest.mark.parametrize("name", ["example", "lenmod", "wrl_2012", "wrl_8area", "golden_king_crab"])
def test_the_objective_and_its_gradient_lower_for_cuda(name, request):
    is_real = name in ("wrl_8area", "golden_king_crab")
    data = request.getfixturevalue("shared") / name if is_real else None
    model = build_model(load_document(find_spec(name), data))
    function = jax.value_and_grad(partial(objective.objective, model.structure, model.arguments))
    start = model.arguments.parameters.working(model.arguments.parameters.start)
    exported = jax.export.export(jax.jit(function), platforms=["cuda"])(start)
    assert [x.shape for x in exported.out_avals] == [(), start.shape]
    assert all(x.dtype == np.float64 for x in exported.out_avals)
    text = exported.mlir_module()
    assert "lapack" not in text
    assert "callback" not in text


def test_columns_are_spread_over_the_devices(line):
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=3"}
    run = subprocess.run(
        [sys.executable, "-c", ON_THREE_DEVICES, line],
        env={**os.environ, **flags},
        capture_output=True,
        check=True,
    )
    found = json.loads(run.stdout)
    assert found["devices"] == [0, 1, 2]
    assert_allclose(found["se"], ispm.fit(line).series["se"], rtol=1e-9)


@pytest.mark.parametrize("method", [{}, {"fit.hessian": "exact"}], ids=["differences", "exact"])
@pytest.mark.slow
def test_a_fit_in_batches_is_the_same(simulation, small_fit, monkeypatch, method):
    monkeypatch.setattr(batches, "free_memory", lambda _: 2**30)
    monkeypatch.setattr(batches, "_LARGEST_BATCH", 4)
    before = batches._batched._cache_size()
    fit = ispm.fit(simulation, overrides={**FAR_STARTS, **method})
    assert batches._batched._cache_size() > before
    assert_allclose(fit.series[["estimate", "se"]], small_fit.series[["estimate", "se"]], rtol=1e-5)


def outer(_, scale, x):
    return [scale * jnp.outer(x, x), x.sum()]


@pytest.mark.parametrize(("free", "size"), [(1e3, 1), (1e6, 4), (4e6, 16), (1e12, 256)])
def test_batches_fit_in_half_of_the_free_memory(monkeypatch, free, size):
    monkeypatch.setattr(batches, "free_memory", lambda _: int(free))
    points = list(np.random.default_rng(0).normal(size=(21, 100)))  # 80 kB of results for each.
    runner = batches.Batches(None, 2.0, jax.devices() * 2)
    assert runner.size(outer, points[0]) == size
    expected = [np.append(2 * np.outer(x, x), x.sum()) for x in points]
    assert_allclose(list(runner.map(outer, points)), expected)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="this machine has an accelerator")
def test_a_missing_gpu_is_bad_input(line, tmp_path):
    result = command("fit", line, "--device", "gpu", "--out", tmp_path / "run")
    assert result.exit_code == 2
    assert "'cuda' extra" in result.output
