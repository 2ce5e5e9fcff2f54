"""The catch of each processor's grade from settlement (de Lestang et al. 2012, section 4.6)."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ispm.analyses.framework.method import Findings, Method
from ispm.analyses.framework.records import Records
from ispm.analyses.indices._catch_forecasts import PUERULUS, forecast_chart
from ispm.analyses.indices.catch_prediction import CatchSettings, predict_catch
from ispm.errors import InputError


def grade_prediction(settings: CatchSettings, catches: Records, puerulus: Records) -> Findings:
    parts, unused = {}, []
    for labels, rows in catches.groups(["grade"]):
        own = replace(puerulus, left_out={})
        try:
            parts[labels["grade"]] = predict_catch(settings, rows, own)
        except InputError as fault:
            raise InputError(f"For grade {labels['grade']}: {fault}") from None
        unused.append(own.left_out)
    puerulus.left_out.update({k: x for k, x in unused[0].items() if all(k in y for y in unused)})
    fitted = pd.concat([x.tables["fitted"].assign(grade=g) for g, x in parts.items()])
    years = fitted.groupby("year")["fitted"]
    # A share is of all the grades, so a year that lacks one has none.
    total = np.where(years.transform("size") == len(parts), years.transform("sum"), np.nan)
    fitted["share"] = fitted["fitted"] / total
    panels = [replace(x.charts[0].panels[0], title=f"grade {g}") for g, x in parts.items()]
    return Findings(
        pd.concat([x.estimates.assign(grade=grade) for grade, x in parts.items()]),
        [replace(forecast_chart(panels[0], "catch"), panels=panels)],
        notes=[f"Grade {grade}: {' '.join(x.notes)}" for grade, x in parts.items()],
        warnings=[f"Grade {grade}: {text}" for grade, x in parts.items() for text in x.warnings],
        tables={"fitted": fitted[["grade", "year", "catch", "fitted", "share"]]},
        statistics={"n": sum(x.statistics["n"] for x in parts.values())},
    )


METHOD = Method(
    "Catch by grade predicted from puerulus",
    {"catches": "year, grade, catch, and perhaps effort and covariates", "puerulus": PUERULUS},
    CatchSettings,
    grade_prediction,
)
