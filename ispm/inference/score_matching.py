"""Choose a transport map, and improve it, by the posterior's gradient at draws from the map.

Were w exactly standard normal, the gradient of minus its log density would be w itself. The squared
length of the difference is a draw's misfit, whose mean is the Fisher divergence.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

from ispm.inference.optimise import Progress
from ispm.inference.problem import Problem
from ispm.inference.straightening import gradients, straightened, warped
from ispm.inference.transport import Transport
from ispm.inference.unbounded import Box
from ispm.numerics.arrays import Flags, Floats, Values, namespace
from ispm.numerics.compilation import Program
from ispm.numerics.seats import calls_on

_PILOT = 64
_ROUND = 256
_MOST_ROUNDS = 8
_ITERATIONS = 30
_WIDEST = 1.3
_GAIN = 0.85  # A round that leaves more than this share of the misfit has gained little.
_HOPELESS = 1e12
_SMALL = 25  # In a larger model, each entry of a matrix is held nearer to its first value.
_TAPER = 0.3  # A taper multiplies a large bend, so it moves less.
_TUNED = ("power", "warp", "bend", "taper", "spread", "shift", "mix")


class _Trial(NamedTuple):
    """A map, with draws from it and the gradient and the misfit of each."""

    transport: Transport
    y: Floats
    gradient: Floats
    misfits: Floats

    @property
    def misfit(self) -> float:
        """A high quantile, since it is the worst places that make a chain diverge."""
        return float(np.quantile(self.misfits, 0.9))

    @property
    def is_good(self) -> bool:
        """Whether a better map would make the sampler little faster."""
        return self.misfit < 1 + len(self.transport.sd) / 20


def _trial(problem: Problem, transport: Transport, w: Floats) -> _Trial:
    with np.errstate(all="ignore"):
        y = transport.forward(w)[0]
        gradient = gradients(problem, y)
        misfits = ((transport.backward(y, gradient)[1] - w) ** 2).sum(axis=1)
    return _Trial(transport, y, gradient, np.fmin(misfits, _HOPELESS))


def fitted_transport(
    problem: Problem, box: Box, linear: Transport, device: jax.Device, progress: Progress
) -> Transport:
    """The best map found: the linear one if that will do, or else one straightened and tuned.

    Args:
        problem: Minus the log density of y.
    """
    random = np.random.default_rng(0)
    size = len(linear.sd)
    width = min(1 + 1.5 / np.sqrt(size), _WIDEST)  # Chains diverge in the tails, so draw there.
    w = width * random.standard_normal((_PILOT, size))
    plain = _trial(problem, linear, w)
    if plain.is_good:
        return linear
    start = warped(problem, box, linear, random)
    best = _trial(problem, start, w)
    for maps in straightened(problem, start):
        best = min((_trial(problem, x, w) for x in maps), key=lambda x: x.misfit)
        progress(f"straightened {len(best.transport.bend)} directions: misfit {best.misfit:.3g}")
    if best.is_good:
        return best.transport

    def attempt(transport: Transport) -> _Trial:
        return _trial(problem, transport, width * random.standard_normal((_ROUND, size)))

    best = _tuned(attempt(best.transport), attempt, device, progress)
    return best.transport if best.misfit < plain.misfit else linear


def _tuned(
    best: _Trial, attempt: Callable[[Transport], _Trial], device: jax.Device, progress: Progress
) -> _Trial:
    """The best of some rounds, each of which fits the map to the latest draws and draws afresh."""
    latest = (best, best)
    current, caution, idle = best, 1.0, 0
    for _ in range(_MOST_ROUNDS):
        if best.is_good or idle == 2:
            break
        trial = attempt(_matched(current, latest, caution, device))
        progress(f"tuning the sampler's coordinates: misfit {trial.misfit:.3g}")
        idle = 0 if trial.misfit < _GAIN * best.misfit else idle + 1
        best = min(best, trial, key=lambda x: x.misfit)
        latest = (latest[1], trial)
        current, caution = (
            (trial, caution) if trial.misfit < 2 * best.misfit else (best, 4 * caution)
        )
    return best


class _Data(NamedTuple):
    """What a map is fitted to.

    Attributes:
        scale: The misfit beyond which a draw counts for less, as in a Cauchy likelihood.
    """

    transport: Transport
    dependence: Flags
    y: Floats
    gradient: Floats
    scale: Values
    caution: Values


def _moved(transport: Transport, dependence: Flags, change: Values) -> Transport:
    """A map after a change, which is one vector of all that is tuned."""
    xp = namespace(change)
    shapes = [getattr(transport, name).shape for name in _TUNED]
    parts = xp.split(change, np.cumsum([np.prod(x) for x in shapes])[:-1])
    power, warp, bend, taper, spread, shift, mix = map(xp.reshape, parts, shapes)
    size = len(shift)
    small = min(1.0, _SMALL / size)
    after = dependence[: len(bend)]
    bend = (bend + bend.swapaxes(1, 2)) / 2 * after[:, :, None] * after[:, None, :]
    mix = mix * np.where(np.eye(size), 1.0, small)
    return transport._replace(
        power=transport.power + power * transport.is_last,
        warp=transport.warp + warp,
        bend=transport.bend + small * bend,
        taper=transport.taper + small * _TAPER * taper * after,
        spread=transport.spread + small * spread * dependence,
        shift=transport.shift + shift,
        mix=transport.mix + transport.mix @ mix,
    )


@Program
def penalised_misfit(_: None, data: _Data, change: Array) -> Any:
    """The value and gradient of a robust mean misfit, with a ridge penalty on the change."""

    def loss(change: Array) -> Array:
        moved = _moved(data.transport, data.dependence, change)
        w, gradient = moved.backward(data.y, data.gradient)
        misfits = ((gradient - w) ** 2).sum(axis=1)
        total = jnp.log1p(misfits / data.scale).sum() + data.caution * change @ change
        scaled: Array = data.scale * total / len(misfits)
        return scaled

    return jax.value_and_grad(loss)(change)


def _matched(
    current: _Trial, trials: tuple[_Trial, ...], caution: float, device: jax.Device
) -> Transport:
    """The current map, moved to fit the draws of some trials."""
    transport = current.transport
    y, gradient, misfits = (np.concatenate(x) for x in [*zip(*trials, strict=True)][1:])
    usable = np.flatnonzero(misfits < _HOPELESS)
    if not len(usable):
        return transport
    rows = np.resize(usable, len(y))  # One shape is compiled once.
    scale = current.misfit
    data = _Data(transport, transport.dependence(), y[rows], gradient[rows], scale, caution)
    calls = calls_on(None, jax.tree.map(np.asarray, data), [device])

    def loss(change: Floats) -> tuple[float, Floats]:
        value, slope = calls.at(penalised_misfit, change)
        is_finite = np.isfinite(value) and np.isfinite(slope).all()
        return (float(value), slope) if is_finite else (100 * scale, 0 * change)

    start = np.zeros(sum(getattr(transport, name).size for name in _TUNED))
    found = scipy.optimize.minimize(
        loss, start, jac=True, method="L-BFGS-B", options={"maxiter": _ITERATIONS}
    )
    return _moved(transport, data.dependence, found.x)
