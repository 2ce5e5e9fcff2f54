"""The days that each licence fished in each season (Linnane et al. 2015, section 2.9)."""

import numpy as np
import pandas as pd

from ispm.analyses.framework.records import Records
from ispm.errors import InputError


def has_days(logbooks: Records) -> bool:
    """Whether the logbooks have the columns from which days fished are counted."""
    return "licence" in logbooks and ("days_fished" in logbooks or "date" in logbooks)


def days_by_row(logbooks: Records, amounts: pd.DataFrame) -> pd.DataFrame:
    """The `year`, `licence` and `days` of each row that shows some fishing.

    `amounts` has the `year` and any `effort` of every row, and the result keeps its index.
    """
    source = logbooks.first_of("days_fished", "date")
    is_usable = ~logbooks.blank("licence") & ~logbooks.blank(source)
    if source == "date" and "effort" in amounts:
        is_usable &= (amounts["effort"] != 0).to_numpy()  # A nil return is not a day fished.
    rows = logbooks.where(is_usable)
    days = amounts.loc[is_usable, ["year"]].assign(licence=rows.labels("licence"))
    if source == "days_fished":
        days["days"] = rows.not_negative(source)
        totals = days.groupby(["year", "licence"], sort=False)["days"].transform("sum")
        rows.refuse(
            totals.to_numpy() > 366,
            source,
            "its licence has over 366 days in the season.",
            "Give each day once, and not in every row of a trip or a month.",
        )
        return days[days["days"] > 0]

    dates = rows.dates(source)
    is_first = ~days.assign(date=dates).duplicated()
    months = days.assign(month=dates.astype("datetime64[M]")).drop_duplicates()
    if len(months) == is_first.sum() > len(days.drop_duplicates()):
        raise InputError(
            "no licence has two dates in one month, so these do not look like daily records.",
            "Give the days that each row covers in a column 'days_fished'.",
            code="ambiguous",
            place=logbooks.sheet.place(None, source),
        )
    return days.assign(days=np.where(is_first, 1.0, 0.0))
