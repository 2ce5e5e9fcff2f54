"""Scale a mail survey's catches to a diary survey's (de Lestang et al. 2012, section 4.8)."""

from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from ispm.analyses.framework.method import ONE_OR_MORE, Method, MethodResult, Settings
from ispm.analyses.framework.records import Records
from ispm.analyses.indices._cpue_glm import index_table
from ispm.analyses.statistics.annual_series import (
    leave_out_others,
    read_series,
    values_in,
    years_with,
)
from ispm.analyses.statistics.glm import regress
from ispm.charts import Chart, Panel, Trace
from ispm.errors import InputError, listing


class CalibrationSettings(Settings):
    """The settings of `recreational_calibration`."""

    years: Annotated[list[int], ONE_OR_MORE] = Field(
        [], description="Those that give the ratio; by default, all."
    )


def recreational_calibration(settings: CalibrationSettings, surveys: Records) -> MethodResult:
    """Estimate the ratio of mail to diary catches, and correct every year's mail catch by it."""
    mail, diary = (read_series(surveys, x, positive=True) for x in ("mail_catch", "diary_catch"))
    leave_out_others(surveys, mail, "they have no mail catch")
    paired = years_with((mail, 0), (diary, 0))
    years = years_with((mail, 0))
    if absent := sorted(set(settings.years) - set(paired)):
        raise InputError(
            f"{surveys.name} lacks one survey or both in {listing(absent)}.",
            "Correct 'years'.",
            code="missing",
            place=surveys.name,
        )
    paired = np.unique(settings.years) if settings.years else paired
    x = values_in(diary, paired)
    y = values_in(mail, paired)
    line = regress(y, {"ratio": x}, surveys.name)
    ratio = line["ratio"]
    gradients = np.full((len(years), 1), -1 / ratio)
    catch = line.from_logs("catch", np.log(values_in(mail, years) / ratio), gradients, year=years)
    ends = np.array([0, x.max()])
    panel = Panel("", [Trace(x, y, "dots"), Trace(ends, ratio * ends)])
    return MethodResult(
        pd.concat([line.derived("ratio", ratio, [1.0]), catch]),
        [Chart([panel], "diary catch", "mail catch", "The regression through the origin.")],
        notes=[f"The mail survey gives {ratio:.2f} times the diary's catch, in {listing(paired)}."],
        tables={"catch": index_table(catch)},
        statistics={"n": len(paired)},
    )


METHOD = Method(
    "Calibration of a recreational survey",
    {"surveys": "year, mail_catch, and diary_catch where there is one"},
    CalibrationSettings,
    recreational_calibration,
)
