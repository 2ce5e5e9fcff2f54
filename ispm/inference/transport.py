"""A transport map: an invertible change of coordinates that makes a posterior nearly normal.

Its Jacobian is exact, so a poor map costs the sampler time and never changes the posterior.
docs/equations.md has its equations, in the symbols used here.
"""

from typing import NamedTuple

import jax
import numpy as np

from ispm.numerics.arrays import Flags, Floats, Integers, Values, namespace, special

_KNEE = 1.5
_LEVEL = float(np.logaddexp(0.0, _KNEE))
_SLOPE = _LEVEL * (1 + float(np.exp(-_KNEE)))
WARP_CURVATURE = 1 - _SLOPE / (1 + float(np.exp(_KNEE)))
"""Minus the second derivative of a warp at 0, for each unit of its strength."""

_REACH = 6.0  # In sds. Beyond it a ridge goes straight on, so that far tails stay within reach.
_MOST_LOG_SCALE = 3.0


class Transport(NamedTuple):
    """The map from w, which is near the standard normal, to the unbounded y.

    It goes through `a = shift + mix w`, then z, in which the ridge is curved, then `u = root z`,
    and each u is warped. Coordinates run from the stiffest direction, and each depends only on
    those after it. The last stand for single parameters, such as those near a bound.

    Attributes:
        order: The position in y of each parameter here.
        share: How far each centre is from its lower to its upper bound; 0 with fewer than two.
        power: Whether the others follow a last parameter's working scale (1) or its y (0).
        bend: For each of the first coordinates, the quadratic form of its ridge.
        taper: For each of those, how its bend grows along the others, which makes it cubic.
        spread: For each coordinate, the slopes of the logarithm of its precision's root.
    """

    order: Integers
    centre: Floats
    sd: Floats
    is_last: Flags
    share: Floats
    root: Floats
    inverse_root: Floats
    power: Values
    warp: Values
    bend: Values
    taper: Values
    spread: Values
    shift: Values
    mix: Values

    def forward(self, w: Values) -> tuple[Values, Values]:
        """The y of a point, or of each row, and the log Jacobian less a constant."""
        xp = namespace(w, self.mix)
        count = len(self.bend)
        a = _rows(self.shift, w) + w @ self.mix.T
        is_last = _rows(self.is_last, w)
        z = xp.where(is_last, self._followed(_warped(self.warp, a)[0])[0], a)
        log_scale = xp.where(
            _rows(np.arange(a.shape[-1]) < count, w), 0.0, _log_scale(_held(z)[0] @ self.spread.T)
        )

        def place(z: Values, row: tuple[Values, ...]) -> tuple[Values, Values]:
            unit, bend, taper, spread = row
            held = _held(z)[0]
            log_scale = _log_scale(held @ spread)
            ridge = (held @ bend * held).sum(-1) / 2 * (1 + held @ taper)
            placed = z * xp.exp(-log_scale)[..., None] - ridge[..., None]
            return xp.where(_rows(unit, z), placed, z), log_scale

        z = z * xp.exp(-log_scale)
        total = log_scale.sum(-1)
        rows = (np.eye(count, a.shape[-1], dtype=bool), self.bend, self.taper, self.spread[:count])
        if xp is np:
            for row in reversed([*zip(*rows, strict=True)]):
                z, log_scale = place(z, row)
                total = total + log_scale
        elif count:
            z, log_scale = jax.lax.scan(place, z, rows, reverse=True)
            total = total + log_scale.sum(0)
        distance, log_slopes = _warped(self.warp, xp.where(is_last, a, z @ self.root.T))
        y = _rows(self.centre, w) + _rows(self.sd, w) * distance
        return y[..., xp.argsort(self.order)], log_slopes.sum(-1) - total

    def backward(self, y: Values, gradient: Values) -> tuple[Values, Values]:
        """The w of each row of y, and the gradient there of minus the log density of w.

        Args:
            gradient: That of minus the log density of y.
        """
        xp = namespace(y, self.mix)
        count = len(self.bend)
        is_last = self.is_last[None]
        distance = (y[:, self.order] - self.centre[None]) / self.sd[None]
        u, slope, log_slope_by_u = _unwarped(self.warp, distance)
        by_u = gradient[:, self.order] * self.sd[None] * slope - log_slope_by_u
        followed, followed_slope = self._followed(distance)
        z = xp.where(is_last, followed, u) @ self.inverse_root.T
        held, held_slope = _held(z)
        log_scale = _log_scale(held @ self.spread.T)
        scale_slope = 1 - (log_scale / _MOST_LOG_SCALE) ** 2
        bent = (held @ self.bend.reshape(-1, z.shape[1]).T).reshape(len(z), count, z.shape[1])
        quadratic, factor = (bent * held[:, None]).sum(-1) / 2, 1 + held @ self.taper.T
        across = z + xp.pad(quadratic * factor, [(0, 0), (0, z.shape[1] - count)])
        a = xp.where(is_last, u, across * xp.exp(log_scale))

        # The chain rule, by back substitution through the triangular Jacobian of a by z.
        by_z = xp.where(is_last, 0.0, by_u) @ self.root + scale_slope @ self.spread * held_slope
        widening = across * scale_slope
        if count:
            rows = bent * factor[..., None] + quadratic[..., None] * self.taper[None]
            rows = rows + widening[:, :count, None] * self.spread[None, :count]
            rows = rows * held_slope[:, None]
            first = _solve_unit_lower(rows[..., :count].swapaxes(1, 2), by_z[:, :count])
            by_z = by_z - (first[..., None] * rows).sum(1)
        by_z = by_z - (by_z * widening)[:, count:] @ self.spread[count:] * held_slope
        by_a = xp.where(is_last, by_u + by_z * followed_slope * slope, by_z * xp.exp(-log_scale))
        return (a - self.shift[None]) @ xp.linalg.inv(self.mix).T, by_a @ self.mix

    def _followed(self, distance: Values) -> tuple[Values, Values]:
        """The scale of a last parameter on which the others depend linearly, and its slope."""
        xp = namespace(distance, self.power)
        rate = _rows(_nonzero(self.power * self.sd), distance)
        growth = xp.expm1(xp.minimum(rate * distance, 100.0))
        room = 1 + _rows(self.share, distance) * growth
        return growth / room / rate, (1 + growth) / room**2

    def dependence(self) -> Flags:
        """Which coordinates (columns) may set the ridge and the spread of each (rows)."""
        k = np.arange(len(self.sd))
        is_read = (k[:, None] < len(self.bend)) | self.is_last[None]
        return np.asarray((k[:, None] < k[None]) & is_read & ~self.is_last[:, None])


def _rows(vector: Values, like: Values) -> Values:
    """A vector as one row, if it meets an array of rows."""
    return vector[None] if like.ndim > 1 else vector


def _nonzero(x: Values) -> Values:
    """Moved off 0, where the formulas that divide by it have only a limit."""
    return namespace(x).where(abs(x) < 1e-4, x + 2e-4, x)


def _warped(strength: Values, u: Values) -> tuple[Values, Values]:
    """The logarithm of a softplus, scaled to match u at 0; and the logarithm of its slope."""
    xp = namespace(strength, u)
    strength = _rows(_nonzero(strength), u)
    t = _KNEE + _SLOPE * strength * u
    floored = xp.maximum(t, -40.0)
    log_softplus = xp.log(xp.logaddexp(0.0, floored)) + (t - floored)
    log_slope = np.log(_SLOPE) - xp.logaddexp(0.0, -t) - log_softplus
    return (log_softplus - np.log(_LEVEL)) / strength, log_slope


def _unwarped(strength: Values, distance: Values) -> tuple[Values, Values, Values]:
    """The u that warps to a distance, the slope there, and the derivative of its logarithm."""
    xp = namespace(strength, distance)
    strength = _rows(_nonzero(strength), distance)
    softplus = _LEVEL * xp.exp(strength * distance)
    t = softplus + xp.log(-xp.expm1(-softplus))
    sigmoid = special(t).expit(t)
    by_u = _SLOPE * strength * (1 - sigmoid - sigmoid / softplus)
    return (t - _KNEE) / (_SLOPE * strength), _SLOPE * sigmoid / softplus, by_u


def _held(z: Values) -> tuple[Values, Values]:
    """z, held smoothly within its reach; and the slope of that."""
    xp = namespace(z)
    factor = 1 / xp.sqrt(xp.sqrt(1 + (z / _REACH) ** 4))
    return z * factor, factor**5


def _log_scale(linear: Values) -> Values:
    return _MOST_LOG_SCALE * namespace(linear).tanh(linear / _MOST_LOG_SCALE)


def _solve_unit_lower(below: Values, right: Values) -> Values:
    """x in `(I + below) x = right`, for each of some strictly lower triangular matrices."""
    if namespace(below) is np:
        return np.linalg.solve(np.eye(right.shape[1]) + below, right[..., None])[..., 0]
    solve = jax.scipy.linalg.solve_triangular
    return solve(below, right[..., None], lower=True, unit_diagonal=True)[..., 0]
