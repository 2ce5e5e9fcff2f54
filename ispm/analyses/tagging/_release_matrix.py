"""Counts of tags by the period of their release and the period of their recapture."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ispm.analyses.framework.records import Records
from ispm.charts import Chart, Panel, Trace
from ispm.errors import InputError
from ispm.numerics.arrays import Floats, Integers

_MAX_PERIODS = 2000


class ReleaseMatrix(NamedTuple):
    """The layout of a table of recaptures, by period of release and period of recapture.

    Periods are counted from the first release, which was in period `first` of the calendar.

    Attributes:
        cohort: The release that each row is of.
        period: The period of each row's recaptures.
        start: The period of each release.
    """

    first: int
    cohort: Integers
    period: Integers
    start: Integers
    released: Floats

    @property
    def periods(self) -> int:
        """The number of periods, from the first release to the last recapture."""
        return int(self.period.max()) + 1

    def matrix(self, counts: Floats) -> Floats:
        """A count for each row of the table, as a matrix by release and period."""
        cells = np.zeros((len(self.start), self.periods))
        cells[self.cohort, self.period] = counts
        return cells


def read_release_matrix(
    table: Records, released_in: Integers, recaptured_in: Integers, unit: str
) -> ReleaseMatrix:
    """The layout of a table, given each row's periods. `unit` names a period in messages."""
    table.refuse(
        recaptured_in < released_in,
        f"recapture_{unit}",
        "the recapture is before its release.",
        "Correct it, or delete the row.",
    )
    first = int(released_in.min())
    table.refuse(
        recaptured_in - first > _MAX_PERIODS,
        f"recapture_{unit}",
        f"it is over {_MAX_PERIODS} {unit}s after the first release.",
        "Check the two.",
    )
    twice = pd.DataFrame({"a": released_in, "b": recaptured_in}).duplicated().to_numpy()
    table.refuse(twice, None, "an earlier row has the same periods.", "Add them up, or set 'by'.")
    start, leading, cohort = np.unique(released_in - first, return_index=True, return_inverse=True)
    released = table.whole("n_released")
    table.refuse(
        released != released[leading][cohort],
        "n_released",
        "it differs from the release's first row.",
        "Give the whole release in each of its rows.",
    )
    if not table.whole("n_recaptured").any():
        raise InputError(
            "there is no contrast, since no tag was recaptured.",
            code="insufficient_data",
            place=table.name,
        )
    return ReleaseMatrix(first, cohort, recaptured_in - first, start, released[leading])


def residual_chart(
    times: Floats, starts: Integers, observed: Floats, fitted: Floats, unit: str
) -> Chart:
    """A bubble chart of Pearson residuals, by time of recapture and time at liberty."""
    cohort, period = np.nonzero(fitted > 1e-6)
    residuals = (observed - fitted)[cohort, period] / np.sqrt(fitted[cohort, period])
    bubbles = Trace(
        times[period], (period - starts[cohort]).astype(float), "bubbles", size=residuals
    )
    caption = (
        "Pearson residuals: blue where more were recaptured than expected, orange where fewer."
    )
    return Chart([Panel("", [bubbles])], "time of recapture", f"{unit}s at liberty", caption, 4.0)
