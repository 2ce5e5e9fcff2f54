"""Bootstrap errors for estimates made from counts of animals."""

from collections.abc import Callable
from typing import Annotated, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from ispm.analyses.framework.method import Settings
from ispm.errors import InputError, Message
from ispm.numerics.arrays import Floats

Bootstraps = Annotated[int, Field(ge=0, le=100_000, description="Resamples of the animals.")]


class BootstrapSettings(Settings):
    """The settings of a method whose errors may come from a bootstrap."""

    bootstraps: Bootstraps = 0
    seed: int = Field(1, ge=0, description="Of the resampling.")

    @model_validator(mode="after")
    def _check_seed(self) -> Self:
        if "seed" in self.model_fields_set and not self.bootstraps:
            raise ValueError("'seed' has no effect without bootstraps. Leave it out")
        return self


def bootstrapped(
    rows: pd.DataFrame,
    counts: Floats,
    refit: Callable[[Floats], Floats],
    settings: BootstrapSettings,
) -> tuple[pd.DataFrame, list[Message]]:
    """The rows with errors and percentile limits from resampling the animals, and any warning.

    Args:
        refit: The estimate of each row, given counts. It may fail by NaN or by `InputError`.
    """
    if not (n_resamples := settings.bootstraps):
        return rows, []
    rng = np.random.default_rng(settings.seed)
    draws = np.full((n_resamples, len(rows)), np.nan)
    samples = rng.multinomial(round(counts.sum()), counts.ravel() / counts.sum(), n_resamples)
    for k, sample in enumerate(samples):
        try:
            draws[k] = refit(sample.reshape(counts.shape).astype(float))
        except InputError:
            continue
    return with_percentiles(rows, draws)


def with_percentiles(rows: pd.DataFrame, draws: Floats) -> tuple[pd.DataFrame, list[Message]]:
    """The rows with errors and percentile limits from `draws`, and any warning.

    The draws are estimates by resample and row, which are NaN where a fit failed.
    """
    n_resamples = len(draws)
    kept = pd.DataFrame(draws[np.isfinite(draws).all(axis=1)])
    measures = {"se": kept.std(), "lower": kept.quantile(0.025), "upper": kept.quantile(0.975)}
    warnings = []
    if n_failed := n_resamples - len(kept):
        effect = "the intervals may be too narrow" if len(kept) else "there are no intervals"
        problem = f"{n_failed} of {n_resamples} resamples could not be fitted, so {effect}."
        warnings.append(Message("failed_resamples", problem))
    return rows.assign(**{k: x.to_numpy() for k, x in measures.items()}), warnings
