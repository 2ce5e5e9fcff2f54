"""Run the chains of an MCMC as segments of a batch, so that they can be resumed."""

import zlib
from functools import partial

import jax
import numpy as np

from ispm.inference.nuts import SEGMENT, Chain, Segment, advance
from ispm.inference.problem import Problem
from ispm.inference.unbounded import Box, mode_and_root, unbounded
from ispm.numerics.arrays import Floats
from ispm.numerics.batches import Calls
from ispm.numerics.seats import calls_on
from ispm.observations.density import Space, log_density, log_jacobian_and_gradient
from ispm.observations.objective import Evaluation
from ispm.runs.convergence import run_at_each
from ispm.runs.labels import floats
from ispm.runs.parallel.batch import Batch
from ispm.runs.parallel.jobs import Arrays, Job, Worker
from ispm.runs.result import Fit, without_bulk
from ispm.runs.study import identity
from ispm.spec.likelihood.penalties import SHORTFALL
from ispm.spec.model import Model

THINNING = 10
"""Every tenth draw gets posterior predictions, which are as large as the data."""

_MOST_SHRINKINGS = 20


class NoModeError(ArithmeticError):
    """The posterior has no mode around which to scale the sampler's steps."""


def model_at(base: Fit, worker: Worker) -> Model:
    """The fit's model, starting at its estimates and holding what it held."""
    model = worker.build(base.document)
    return model.holding(base.parameters["fixed"].to_numpy()).starting_at(
        floats(base.parameters["estimate"])
    )


def _unbounded(model: Model, calls: Calls) -> tuple[Box, Problem]:
    problem = model.problem(calls)
    settings = model.arguments.parameters
    box = Box.of(problem)

    def jacobian(y: Floats) -> tuple[float, Floats]:
        value, gradient = log_jacobian_and_gradient(settings, box, y)
        return float(value), np.asarray(gradient)

    return box, unbounded(problem, box, jacobian)


def _precondition(base: Fit, worker: Worker) -> Arrays:
    """The mode of the posterior on the unbounded scale, and a root of its covariance there."""
    model = model_at(base, worker)
    box, problem = _unbounded(model, model.calls(worker.devices))
    settings = model.arguments.parameters
    # With their random effects, sds have no mode but at zero, so the marginal fit's are used.
    errors = floats(base.parameters["se"]) / settings.stretch(settings.start)
    sd = np.nan_to_num(errors[box.free] / np.exp(box.log_slopes(problem.start)), nan=1.0)
    held = (model.spreads & settings.random.any())[box.free]
    mode = mode_and_root(problem, np.where(held, np.minimum(sd, 1.0), 0.0), worker.progress)
    if isinstance(mode, str):
        raise NoModeError(
            f"the posterior has no mode to start from, and so may be improper: {mode}"
        )
    return {"centre": mode[0], "root": mode[1]}


def _first_state(problem: Problem, space: Space, random: np.random.Generator) -> Chain:
    """A draw from the normal approximation, brought in if the model fails there."""
    z = random.standard_normal(len(space.centre))
    for _ in range(_MOST_SHRINKINGS):
        value, gradient = problem.value_and_gradient(space.unbounded(z))
        if np.isfinite([value, *gradient]).all():
            break
        z = z / 2
    return Chain.at(z, np.float64(-value), -space.root.T @ gradient)


def _segment(
    base: Fit, shape: Arrays, state: Arrays | None, segment: Segment, worker: Worker
) -> Arrays:
    """A chain's state after one more segment, and its draws if the warm-up is over."""
    model = model_at(base, worker)
    calls = model.calls(worker.devices[:1])
    box, problem = _unbounded(model, calls)
    space = Space(box, shape["centre"], shape["root"])
    if state is None:
        chain = _first_state(problem, space, np.random.default_rng([segment.seed, segment.chain]))
    else:
        chain = Chain(*(state[f"state {name}"] for name in Chain._fields))
    sampler = calls_on((log_density, model.structure), (model.arguments, space), worker.devices[:1])
    chain, record = sampler.at(advance, jax.tree.map(np.asarray, (chain, segment)))
    kept = {f"state {name}": np.asarray(x) for name, x in chain._asdict().items()}
    if segment.first < segment.warmup:
        return kept
    positions = record.pop("position")[: segment.count]
    kept |= {f"sample_stats {name}": x[: segment.count] for name, x in record.items()}
    sds = np.linalg.norm(space.root, axis=1)
    kept["distances"] = (positions @ space.root.T / sds).astype(np.float32)
    points = [box.parameters(space.unbounded(z)) for z in positions]
    runs = zip(points, run_at_each(model, points, calls), strict=True)
    draws = []
    for draw, (x, run) in enumerate(runs, start=segment.first - segment.warmup):
        worker.progress(f"drawing {draw}")
        draws.append(_describe(model, x, run, segment, draw))
    return kept | {name: np.stack([x[name] for x in draws if name in x]) for name in draws[0]}


def _describe(model: Model, x: Floats, run: Evaluation, segment: Segment, draw: int) -> Arrays:
    """What is kept of one draw."""
    settings = model.arguments.parameters
    values = settings.balanced(settings.natural(x))
    terms = list(zip(model.structure.terms, run.details, run.values, strict=False))
    kept = {
        "parameters": values,
        "outputs": np.concatenate([[], *(np.ravel(output) for output in run.outputs)]),
        "untaken": np.array(any(value > 0 for term, _, value in terms if term.name == SHORTFALL)),
    }
    for term, details, _ in terms[: len(model.data)]:
        kept[f"log_likelihood {term.name}"] = -details["term"]
        if draw % THINNING == 0:
            key = jax.random.key(segment.seed)
            for part in (zlib.crc32(term.name.encode()), segment.chain, draw):
                key = jax.random.fold_in(key, part)
            kept[f"posterior_predictive {term.name}"] = np.asarray(
                term.simulate(key, details), np.float32
            )
    if draw % THINNING == 0:
        violations = (*model.violations(values), *model.run_violations(run.watched))
        kept["breach"] = np.array(next(iter(violations), ""), "U400")
    return kept


def run_chains(
    base: Fit, batch: Batch, chains: int, warmup: int, draws: int, acceptance: float, seed: int
) -> dict[int, Arrays]:
    """The draws of each chain that ran to its end. Random numbers go by chain and iteration."""
    light = without_bulk(base, to_rerun=True)
    shape = batch.run({"mode": Job(["mode", identity(base)], partial(_precondition, light))})[
        "mode"
    ].result
    if not isinstance(shape, dict):
        return {}
    kept: dict[int, list[Arrays]] = {chain: [] for chain in range(1, chains + 1)}
    for start, end in ((0, warmup), (warmup, warmup + draws)):
        for first in range(start, end, SEGMENT):
            count = min(SEGMENT, end - first)
            jobs = {}
            for chain, parts in kept.items():
                segment = Segment(seed, chain, first, count, warmup, acceptance)
                state = (
                    {n: x for n, x in parts[-1].items() if n.startswith("state")} if parts else None
                )
                work = partial(_segment, light, shape, state, segment)
                jobs[f"chain_{chain} to {first + count} of {warmup + draws}"] = Job(
                    ["nuts", identity(base), segment], work
                )
            outcomes = batch.run(jobs, one_process=True)
            for chain, outcome in zip(list(kept), outcomes.values(), strict=True):
                if isinstance(outcome.result, dict):
                    kept[chain].append(outcome.result)
                else:
                    del kept[chain]
    return {
        chain: {
            name: np.concatenate([part[name] for part in parts if name in part])
            for name in parts[-1]
            if not name.startswith("state")
        }
        for chain, parts in kept.items()
    }
