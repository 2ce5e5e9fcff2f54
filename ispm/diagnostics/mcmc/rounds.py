"""Take an MCMC on in rounds: longer each time, and with shorter steps if it diverges."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from ispm.diagnostics.mcmc.chains import Chains
from ispm.diagnostics.mcmc.checks import DIVERGENT
from ispm.diagnostics.mcmc.coordinates import set_up
from ispm.inference.nuts import SEGMENT
from ispm.inference.transport import Transport
from ispm.runs.parallel.batch import Batch
from ispm.runs.parallel.jobs import Job
from ispm.runs.result import Fit, without_bulk
from ispm.runs.study import identity

_GROWTH = 1.5
_ENOUGH = 1000  # Draws from which to judge the share that diverge.


@dataclass(frozen=True)
class Settings:
    """How to run an MCMC.

    Attributes:
        draws, max_draws: Those of each chain in the first round, and in the last that is allowed.
        acceptances: The rates to tune to. Chains that diverge start again at the next.
    """

    chains: int
    warmup: int
    draws: int
    max_draws: int
    acceptances: Sequence[float]
    seed: int


def rounds(base: Fit, batch: Batch, settings: Settings) -> Iterator[Chains]:
    """The chains after each round, until the budget is spent or all of them have failed."""
    light = without_bulk(base, to_rerun=True)
    found = batch.run({"mode": Job(["mode", identity(base)], partial(set_up, light))})[
        "mode"
    ].result
    if not isinstance(found, dict):
        return
    transport = Transport(*(found[name] for name in Transport._fields))
    gradients = {"setup": int(found["gradients"]), "warmup": 0, "draws": 0}
    for acceptance in settings.acceptances:
        chains = Chains(
            light, transport, settings.chains, settings.warmup, acceptance, settings.seed, gradients
        )
        draws = settings.draws
        while acceptance == settings.acceptances[-1] or not _diverge(chains, draws):
            if chains.draws == draws:
                yield chains
                if draws == settings.max_draws:
                    return
                draws = min(SEGMENT * math.ceil(_GROWTH * draws / SEGMENT), settings.max_draws)
            chains.advance(batch, draws)
            if not chains.parts:
                return
        batch.progress("too many draws diverge: starting again with shorter steps")
        gradients = {**gradients, "warmup": gradients["warmup"] + gradients["draws"], "draws": 0}


def _diverge(chains: Chains, draws: int) -> bool:
    """Whether chains that are on their way to so many draws will fail the check of divergences."""
    if not chains.draws:
        return False
    diverging = chains.joined("sample_stats diverging")
    return bool(
        diverging.sum() > DIVERGENT * max(diverging.size, min(_ENOUGH, len(diverging) * draws))
    )
