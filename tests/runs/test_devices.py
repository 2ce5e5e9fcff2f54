"""No GPU is needed: programs are lowered for one, and host devices stand in for several."""

import json
import os
import subprocess
import sys
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ispm
from ispm.numerics import batches, compilation, vectorised
from ispm.numerics.compilation import Program
from ispm.observations import objective
from ispm.spec.build import build_model
from ispm.spec.document.bundled import find_spec
from ispm.spec.document.document import load_document
from tests.advice.stock import write_stock
from tests.support import FAR_STARTS, command

ON_THREE_DEVICES = """
import json, sys, ispm
from ispm.observations import objective

used, probe = set(), objective.gradient_and_outputs

def watched(results):
    results = probe(results)
    used.update(device.id for device in results[0].devices())
    return results

objective.gradient_and_outputs = watched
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


def test_a_gpu_is_given_none_of_the_cpus_compiler_options(monkeypatch):
    """They turn off a pass that its compiler needs."""
    program = compilation.Program(lambda static, arguments, x: x)
    on_cpu = program.compiled
    monkeypatch.setattr(compilation, "default_device", lambda: SimpleNamespace(platform="gpu"))
    options = compilation.compiler_options()
    assert options == compilation._GPU_OPTIONS
    assert all(name.startswith("xla_gpu_") for name in options)
    assert program.compiled is not on_cpu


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


def in_batches(monkeypatch):
    """Make the CPU take batches as a GPU does. Returns the sizes that are then compiled."""
    sizes = []

    def watched(*arguments):
        compiled = vectorised.vectorise(*arguments)
        sizes.append(compiled.size)
        return compiled

    monkeypatch.setattr(batches, "takes_batches", lambda _: True)
    monkeypatch.setattr(batches, "vectorise", watched)
    return sizes


@pytest.mark.parametrize("method", [{}, {"fit.hessian": "exact"}], ids=["differences", "exact"])
@pytest.mark.slow
def test_a_fit_in_batches_is_the_same(simulation, small_fit, monkeypatch, method):
    sizes = in_batches(monkeypatch)
    monkeypatch.setattr(vectorised, "LARGEST_BATCH", 4)
    fit = ispm.fit(simulation, overrides={**FAR_STARTS, **method})
    assert set(sizes) == {4}
    assert_allclose(fit.series[["estimate", "se"]], small_fit.series[["estimate", "se"]], rtol=1e-5)


@Program
def outer(_, scale, x):
    return [scale * jnp.outer(x, x), x.sum()]


@pytest.mark.parametrize(("memory", "size"), [(1e3, 1), (2e6, 4), (8e6, 16), (1e12, 256)])
def test_a_batch_fits_in_a_quarter_of_the_memory(monkeypatch, memory, size):
    sizes = in_batches(monkeypatch)
    monkeypatch.setattr(vectorised, "memory_of", lambda _: memory)
    points = list(np.random.default_rng(0).normal(size=(21, 100)))  # 80 kB of results for each.
    found = batches.Batches(None, 2.0, jax.devices() * 2).map(outer, points)
    expected = [np.append(2 * np.outer(x, x), x.sum()) for x in points]
    assert_allclose(list(map(batches.end_to_end, found)), expected)
    assert set(sizes) == {size}


@pytest.fixture
def no_default_device():
    """Any work that JAX is left to place, as it would on a GPU, is an error."""
    jax.config.update("jax_default_device", "tpu")
    yield
    jax.config.update("jax_default_device", None)


@pytest.mark.slow
@pytest.mark.usefixtures("no_default_device")
def test_no_verb_leaves_work_on_the_default_device(tmp_path):
    with pytest.raises(RuntimeError):
        jnp.ones(3) + 1
    spec = write_stock(tmp_path / "stock")
    ispm.check(spec)
    fit = ispm.fit(ispm.simulate(spec, seed=3), out=tmp_path / "fit")
    reference = {"reference": {"years": [2008, 2010]}}
    refitted = {"rule": {"kind": "constant_rate", "rate": 0.1}, "assessment": {}}
    studies = [
        ispm.assess(fit, peels=1, jitters=2, points=2, out=tmp_path / "assessed"),
        ispm.selftest(fit, replicates=1),
        ispm.refpoints(fit, out=tmp_path / "refpoints"),
        ispm.project(fit, years=2, draws=8, out=tmp_path / "projection"),
        ispm.advise(fit, {**reference, "rule": {"kind": "egg_production"}}, draws=64),
        ispm.mse(fit, {"procedures": {"a": refitted}}, replicates=2, years=2),
        ispm.analyse("grotag", example=True, out=tmp_path / "analysis"),
    ]
    assert [x.summary["failures"] for x in studies] == [[]] * len(studies)
    chains = ispm.mcmc(fit, chains=2, warmup=10, draws=10, out=tmp_path / "mcmc")
    assert chains.summary["runs"]["failed"] == 0


WORKERS_PLATFORMS = """
import jax, numpy
from ispm.runs.parallel.batch import Batch
from ispm.runs.parallel.jobs import Job

def work(site):
    return {"platforms": numpy.array(jax.config.jax_platforms or "all")}

if __name__ == "__main__":
    with Batch(lambda _: None, workers=1) as batch:
        print(batch.run({"only": Job(1, work)})["only"].result["platforms"])
"""


def printed(*arguments):
    """What Python prints, in an environment that leaves JAX free to use any device."""
    free = {name: x for name, x in os.environ.items() if name != "JAX_PLATFORMS"}
    run = subprocess.run([sys.executable, *arguments], env=free, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return run.stdout.splitlines()[-1]


@pytest.mark.slow
def test_cpu_workers_see_no_gpu_even_if_the_script_imports_jax_first(tmp_path):
    (tmp_path / "script.py").write_text(WORKERS_PLATFORMS)
    assert printed(tmp_path / "script.py") == "cpu"


def test_a_command_on_the_cpu_sees_no_gpu(line):
    script = "from ispm.cli import app; app(standalone_mode=False); import jax"
    assert printed("-c", f"{script}; print(jax.config.jax_platforms)", "check", line) == "cpu"


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="this machine has an accelerator")
def test_a_missing_gpu_is_bad_input(line, tmp_path):
    result = command("fit", line, "--device", "gpu", "--out", tmp_path / "run")
    assert result.exit_code == 2
    assert "'cuda' extra" in result.output
    result = command("analyse", "leslie", "--example", "--device", "gpu", "--out", tmp_path / "a")
    assert result.exit_code == 2
    assert "'cuda' extra" in result.output
