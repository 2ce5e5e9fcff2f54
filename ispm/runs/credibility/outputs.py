"""Judge a fit by its outputs: whether they are finite, and how precise the headline one is."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ispm.errors import Message, listing
from ispm.inference.estimate import UNDETERMINED
from ispm.runs.labels import floats, totals
from ispm.runs.result import Fit
from ispm.spec.roles import declared_status, foremost_first

_IMPRECISE = 0.5  # The CV at which a symmetric 95% interval reaches zero.
_UNDETERMINED = 10.0


def headline_cvs(series: pd.DataFrame, status: str | None) -> pd.DataFrame:
    """The yearly totals of the headline output with their `cv`; none unless all are positive."""
    yearly = totals(series)
    headline = next(iter(foremost_first(yearly["quantity"].unique(), status)), None)
    rows = yearly[(yearly["quantity"] == headline) & np.isfinite(floats(yearly["estimate"]))]
    if not (rows["estimate"] > 0).all():
        rows = rows[:0]
    return rows.assign(cv=rows["se"] / rows["estimate"]).dropna(subset="cv")


def undetermined_headline(series: pd.DataFrame, status: str | None) -> Iterator[Message]:
    """The failure of a fit whose headline output could be almost anything."""
    rows = headline_cvs(series, status)
    if len(rows) and (cv := rows["cv"].median()) > _UNDETERMINED:
        yield Message(
            UNDETERMINED,
            f"the data do not determine {rows['quantity'].iloc[0]}, whose CV is about {cv:.2g}.",
            "Add data that show the size of the stock, or a prior on its recruitment or on a "
            "catchability",
        )


def imprecise_headline(fit: Fit) -> Iterator[Message]:
    """A warning if the headline output of the last year has a very large CV."""
    rows = headline_cvs(fit.series, declared_status(fit.document))
    if len(rows) and (last := rows.iloc[-1])["cv"] > _IMPRECISE:
        yield Message(
            "imprecise_output",
            f"{last['quantity']} in {last['year']} is {last['estimate']:.3g} with a CV of "
            f"{last['cv']:.2g}, so the data say little of it, and its standard error is only a "
            "rough guide.",
            "Profile it, and rest no catch limit on the estimate alone.",
        )


def undefined_outputs(series: pd.DataFrame) -> Iterator[Message]:
    """A warning of outputs that are NaN or infinite."""
    if len(undefined := series[~np.isfinite(floats(series["estimate"]))]):
        names = listing(undefined["quantity"].unique())
        yield Message("undefined_output", f"These outputs are not finite in some cells: {names}.")
