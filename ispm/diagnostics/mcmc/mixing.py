"""How well chains have mixed, by ArviZ: R-hat and the effective sample sizes (ESS)."""

import numpy as np

from ispm.numerics.arrays import Floats

_TAILS = (0.05, 0.95)


def mixing(draws: Floats) -> Floats:
    """Rank-normalised R-hat, the bulk ESS and the tail ESS of each quantity, in three rows.

    They are those of Vehtari et al. (2021), and NaN for a quantity that is constant or not finite.

    Args:
        draws: By chain, draw and quantity.
    """
    from arviz_stats.base import array_stats  # It is slow to import.

    found = np.full((3, draws.shape[2]), np.nan)
    with np.errstate(all="ignore"):
        # A catch that drives a fleet, say, differs between draws only by rounding.
        varies = draws.std(axis=(0, 1)) > 1e-9 * np.abs(draws.mean(axis=(0, 1)))
        for k in np.flatnonzero(varies):
            chains = np.ascontiguousarray(draws[..., k])
            found[:, k] = (
                array_stats.rhat(_two_or_more(chains)),
                array_stats.ess(chains, method="bulk"),
                array_stats.ess(chains, method="tail", prob=_TAILS),
            )
    return found


def _two_or_more(chains: Floats) -> Floats:
    """ArviZ has no R-hat for one chain, so its halves stand in for two."""
    half = chains.shape[1] // 2
    return chains if len(chains) > 1 else chains[0, -2 * half :].reshape(2, half)
