"""The catch of each processor's grade from settlement (de Lestang et al. 2012, section 4.6)."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ispm.analyses.framework.method import Method, MethodResult, merged
from ispm.analyses.framework.records import Records
from ispm.analyses.indices._catch_forecasts import PUERULUS, forecast_chart
from ispm.analyses.indices.catch_prediction import CatchSettings, predict_catch
from ispm.errors import InputError


def grade_prediction(settings: CatchSettings, catches: Records, puerulus: Records) -> MethodResult:
    """Fit and forecast each grade's catch, as `catch_prediction` does, and its share of all."""
    results = {}
    unused = []
    for labels, rows in catches.groups(["grade"]):
        grade_puerulus = replace(puerulus, left_out={})
        try:
            results[labels["grade"]] = predict_catch(settings, rows, grade_puerulus)
        except InputError as error:
            raise error.at(f"For grade {labels['grade']}") from None
        unused.append(grade_puerulus.left_out)
    puerulus.left_out.update({k: x for k, x in unused[0].items() if all(k in y for y in unused)})
    fitted = pd.concat([x.tables["fitted"].assign(grade=grade) for grade, x in results.items()])
    years = fitted.groupby("year")["fitted"]
    # A share is of all the grades, so a year that lacks one has none.
    total = np.where(years.transform("size") == len(results), years.transform("sum"), np.nan)
    fitted["share"] = fitted["fitted"] / total
    panels = [
        replace(x.charts[0].panels[0], title=f"grade {grade}") for grade, x in results.items()
    ]
    return MethodResult(
        pd.concat([x.estimates.assign(grade=grade) for grade, x in results.items()]),
        [replace(forecast_chart(panels[0], "catch"), panels=panels)],
        notes=[f"Grade {grade}: {' '.join(x.notes)}" for grade, x in results.items()],
        warnings=merged(
            {f"Grade {grade}": x.warnings for grade, x in results.items()}, "Every grade"
        ),
        tables={"fitted": fitted[["grade", "year", "catch", "fitted", "share"]]},
        statistics={"n": sum(x.statistics["n"] for x in results.values())},
    )


METHOD = Method(
    "Catch by grade predicted from puerulus",
    {"catches": "year, grade, catch, and perhaps effort and covariates", "puerulus": PUERULUS},
    CatchSettings,
    grade_prediction,
)
