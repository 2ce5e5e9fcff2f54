"""What Leslie's and DeLury's regressions share."""

from typing import Literal

import numpy as np
from pydantic import Field

from ispm.analyses.method import Settings
from ispm.numerics.arrays import Floats

COLUMNS = "catch and effort, with a row for each period in order"


class DepletionSettings(Settings):
    accumulate_to: Literal["start", "middle"] = Field(
        "start", description="Of each period; 'middle' is Ricker's variant."
    )


def accumulated(values: Floats, settings: DepletionSettings) -> Floats:
    return np.cumsum(values) - values * (1.0 if settings.accumulate_to == "start" else 0.5)
