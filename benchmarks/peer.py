"""The eight-area assessment in ispm and in TMB, side by side."""

import json
import subprocess
from pathlib import Path

import jax
import numpy as np
from measure import SHARED, Results, duration, gigabytes, model_of, problem_of, race, show

import ispm
from ispm.numerics.compilation import Program
from ispm.observations.objective import objective
from ispm.runs.runtime import choose_devices, quiet_blas

DATA = SHARED / "wrl_8area"
AGREEMENT = 1e-6


def compare(
    job: Results, fit: ispm.Fit, folder: Path, device: str, minutes: float | None
) -> Results:
    """Time the objective and gradient, and unless `minutes` is None, all that TMB does too.

    Args:
        job: The whole job in ispm, from a cold cache.
        minutes: How long TMB's optimiser may run.
    """
    model = model_of("wrl_8area", DATA)
    problem, optimum = problem_of(model, device), fit.parameters["estimate"].to_numpy()
    arguments = jax.device_put(model.arguments, choose_devices(device)[0])
    value = Program(objective)
    with quiet_blas():
        calls = race(
            {
                "objective": lambda: float(value(model.structure, arguments, optimum)),
                "gradient": lambda: problem.value_and_gradient(optimum),
            }
        )
    stages = job["summary"]["seconds"]
    ours = {
        "set-up": stages["read"] + stages["compile"],
        **calls,
        "optimisation": stages["optimise"],
        "standard errors": stages["hessian"] + stages["standard_errors"],
        "whole job": job["seconds"],
    }
    results: Results = {"ispm": {"seconds": ours, "memory": job["memory"]}}
    if minutes is None:
        show(["Eight areas", "ispm"], [(name, duration(x)) for name, x in ours.items()])
        return results

    # The start has catches that the stock cannot supply, so it checks that part too.
    nearby = optimum + 0.01 * problem.magnitude(optimum) * np.sin(np.arange(len(optimum)))
    points = [problem.start, np.clip(nearby, problem.lower, problem.upper), optimum]
    settings = {
        "parameter": [cell.parameter for cell in model.cells],
        "start": problem.start.tolist(),
        "lower": [x if np.isfinite(x) else None for x in problem.lower],
        "upper": [x if np.isfinite(x) else None for x in problem.upper],
        "points": [x.tolist() for x in points],
        "minutes": minutes,
    }
    peer = _run_tmb(settings, folder)
    gaps = []
    for x, check in zip(points, peer.pop("checks"), strict=True):
        own, theirs = np.hstack(problem.value_and_gradient(x)), np.hstack(list(check.values()))
        gaps.append(np.max(np.abs(own - theirs) / np.maximum(np.abs(own), 1)))
    if not max(gaps) < AGREEMENT:
        raise SystemExit(f"TMB and ispm disagree, by {max(gaps):.2g}.")
    errors, own_errors = np.array(peer.pop("output_se"), float), fit.series["se"].to_numpy()
    error_gaps = np.abs(errors - own_errors) / np.where(own_errors > 0, own_errors, 1)
    peer |= {"disagreement": max(gaps), "se_disagreement": error_gaps.max()}
    _show(ours, job, peer)
    return {**results, "tmb": peer}


def _run_tmb(settings: Results, folder: Path) -> Results:
    job, result = folder / "job.json", folder / "result.json"
    job.write_text(json.dumps(settings))
    script = Path(__file__).parent / "tmb" / "run.R"
    run = subprocess.run(["Rscript", script, DATA, job, result], capture_output=True, text=True)
    if run.returncode:
        raise SystemExit(f"TMB failed; --no-peer skips it.\n{run.stderr[-2000:]}")
    found: Results = json.loads(result.read_text())
    return found


def _show(ours: dict[str, float], job: Results, peer: Results) -> None:
    stages = peer["seconds"]
    theirs = {
        "set-up": stages["compile"] + stages["read"] + stages["tape"],
        "objective": stages["objective"],
        "gradient": stages["gradient"],
        "optimisation": stages["optimise"],
        "standard errors": stages["standard_errors"],
    }
    theirs["whole job"] = sum(theirs[x] for x in ("set-up", "optimisation", "standard errors"))
    stages["whole_job"] = theirs["whole job"]
    cut_short = ("optimisation", "whole job") if peer["message"] == "out of time" else ()
    rows = [
        (
            name,
            duration(own),
            duration(theirs[name]) + " at least: cut short" * (name in cut_short),
            f"{theirs[name] / own:.1f}",
        )
        for name, own in ours.items()
    ]
    summary = job["summary"]
    rows += [
        ("peak memory", *map(gigabytes, (job["memory"], peer["memory"])), ""),
        ("objective reached", *(f"{x['objective']:.6f}" for x in (summary, peer)), ""),
        ("largest gradient", *(f"{x['max_gradient']:.1g}" for x in (summary, peer)), ""),
        ("iterations", summary["iterations"], peer["gradients"], ""),
    ]
    show(["Eight areas", "ispm", f"TMB {peer['version']}", "TMB / ispm"], rows)
    print(
        f"nlminb: {peer['message']}. Objectives and gradients agree to {peer['disagreement']:.1g}, "
        f"and the outputs' standard errors to {peer['se_disagreement']:.1g}.\n"
    )
