"""Bootstrap errors for estimates made from counts of animals."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ispm.errors import InputError
from ispm.numerics.arrays import Floats


def bootstrapped(
    rows: pd.DataFrame, counts: Floats, refit: Callable[[Floats], Floats], times: int, seed: int
) -> tuple[pd.DataFrame, list[str]]:
    """The rows with errors and percentile limits from resampling the animals, and any warning.

    Args:
        refit: The estimate of each row, given counts. It may fail by NaN or by `InputError`.
    """
    if not times:
        return rows, []
    rng, draws = np.random.default_rng(seed), np.full((times, len(rows)), np.nan)
    samples = rng.multinomial(round(counts.sum()), counts.ravel() / counts.sum(), times)
    for k, sample in enumerate(samples):
        try:
            draws[k] = refit(sample.reshape(counts.shape).astype(float))
        except InputError:
            continue
    kept = pd.DataFrame(draws[np.isfinite(draws).all(axis=1)])
    measures = {"se": kept.std(), "lower": kept.quantile(0.025), "upper": kept.quantile(0.975)}
    lost = times - len(kept)
    warning = f"{lost} of {times} resamples could not be fitted, so the intervals are too narrow."
    return rows.assign(**{k: x.to_numpy() for k, x in measures.items()}), [warning] * bool(lost)
