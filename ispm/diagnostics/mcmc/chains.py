"""Run the chains of an MCMC as segments of a batch, so that they can be resumed."""

import itertools
import zlib
from dataclasses import dataclass, field
from functools import partial

import jax
import numpy as np

from ispm.diagnostics.mcmc.coordinates import model_at, unbounded_posterior
from ispm.inference.nuts import SEGMENT, Chain, Segment, advance
from ispm.inference.problem import Problem
from ispm.inference.transport import Transport
from ispm.numerics.arrays import Floats
from ispm.numerics.seats import calls_on
from ispm.observations.density import Space, log_density
from ispm.observations.objective import Evaluation
from ispm.runs.convergence import run_at_each
from ispm.runs.parallel.batch import Batch
from ispm.runs.parallel.jobs import Arrays, Job, Worker
from ispm.runs.result import Fit
from ispm.runs.study import identity
from ispm.spec.likelihood.penalties import SHORTFALL
from ispm.spec.model import Model

THINNING = 10
"""Every tenth draw gets posterior predictions, which are as large as the data."""

_MOST_SHRINKINGS = 20


def _first_state(problem: Problem, transport: Transport, random: np.random.Generator) -> Chain:
    """A draw from the map's approximation, brought in if the model fails there."""
    w = random.standard_normal(len(transport.centre))
    for _ in range(_MOST_SHRINKINGS):
        y, log_jacobian = transport.forward(w)
        value, gradient = problem.value_and_gradient(y)
        if np.isfinite([value, *gradient]).all():
            break
        w = w / 2
    return Chain.at(w, log_jacobian - value, -transport.backward(y[None], gradient[None])[1][0])


def _segment(
    base: Fit, transport: Transport, state: Arrays | None, segment: Segment, worker: Worker
) -> Arrays:
    """A chain's state after one more segment, and its draws if the warm-up is over."""
    model = model_at(base, worker)
    calls = model.calls(worker.devices[:1])
    box, problem = unbounded_posterior(model, calls)
    if state is None:
        random = np.random.default_rng([segment.seed, segment.chain])
        chain = _first_state(problem, transport, random)
    else:
        chain = Chain(*(state[f"state {name}"] for name in Chain._fields))
    arguments = (model.arguments, Space(box, transport))
    sampler = calls_on((log_density, model.structure), arguments, worker.devices[:1])
    chain, record = sampler.at(advance, jax.tree.map(np.asarray, (chain, segment)))
    kept = {f"state {name}": np.asarray(x) for name, x in chain._asdict().items()}
    kept["gradients"] = np.asarray(record["n_steps"].sum())
    if segment.first < segment.warmup:
        return kept
    ys, log_jacobians = transport.forward(record.pop("position")[: segment.count])
    kept |= {f"sample_stats {name}": x[: segment.count] for name, x in record.items()}
    kept["sample_stats lp"] = kept["sample_stats lp"] - log_jacobians  # That of y.
    back = np.argsort(transport.order)
    kept["distances"] = ((ys - transport.centre[back]) / transport.sd[back]).astype(np.float32)
    points = [box.parameters(y) for y in ys]
    runs = zip(points, run_at_each(model, points, calls), strict=True)
    draws = []
    for draw, (x, run) in enumerate(runs, start=segment.first - segment.warmup):
        worker.progress(f"drawing {draw}")
        draws.append(_describe(model, x, run, segment, draw))
    names = max(draws, key=len)
    return kept | {name: np.stack([x[name] for x in draws if name in x]) for name in names}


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


@dataclass(eq=False)
class Chains:
    """Chains that advance together. Random numbers go by chain and iteration.

    Attributes:
        gradients: How many have been taken in all, by stage. The chains add their own.
        done: The iterations of each chain so far, with the warm-up.
        parts: The results of each segment, for each chain that has not failed.
    """

    base: Fit
    transport: Transport
    count: int
    warmup: int
    acceptance: float
    seed: int
    gradients: dict[str, int]
    done: int = 0
    parts: dict[int, list[Arrays]] = field(init=False)

    def __post_init__(self) -> None:
        self.parts = {chain: [] for chain in range(1, self.count + 1)}

    @property
    def draws(self) -> int:
        """How many each chain has kept."""
        return max(self.done - self.warmup, 0)

    @property
    def names(self) -> list[str]:
        """Those of the things that are kept of the draws."""
        names = dict.fromkeys(itertools.chain(*self.parts[min(self.parts)]))
        return [name for name in names if not name.startswith("state")]

    def advance(self, batch: Batch, draws: int) -> None:
        """Run one more segment of each chain, on the way to so many draws."""
        end = self.warmup + draws
        stage, stop = ("warmup", self.warmup) if self.done < self.warmup else ("draws", end)
        count = min(SEGMENT, stop - self.done)
        # A saved state means nothing under another map, which a GPU's rounding could give.
        checksum = zlib.crc32(b"".join(x.tobytes() for x in self.transport))
        jobs = {}
        for chain, parts in self.parts.items():
            segment = Segment(self.seed, chain, self.done, count, self.warmup, self.acceptance)
            state = {n: x for n, x in parts[-1].items() if n.startswith("state")} if parts else None
            jobs[f"chain_{chain} to {self.done + count} of {end}"] = Job(
                ["nuts", identity(self.base), checksum, segment],
                partial(_segment, self.base, self.transport, state, segment),
            )
        outcomes = batch.run(jobs, one_process=True)
        for chain, outcome in zip(list(self.parts), outcomes.values(), strict=True):
            if isinstance(outcome.result, dict):
                self.gradients[stage] += int(outcome.result.pop("gradients"))
                self.parts[chain].append(outcome.result)
            else:
                del self.parts[chain]
        self.done += count

    def joined(self, name: str) -> np.ndarray:
        """One of the things that are kept, by chain and draw."""
        by_chain = ([x[name] for x in parts if name in x] for parts in self.parts.values())
        return np.stack([np.concatenate(x) for x in by_chain])

    def taken(self, name: str) -> np.ndarray:
        """As `joined`, but the segments give it up, so that it is not in memory twice."""
        joined = self.joined(name)
        for part in itertools.chain(*self.parts.values()):
            part.pop(name, None)
        return joined
