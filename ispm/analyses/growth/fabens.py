"""Von Bertalanffy growth from tags (Fabens 1965)."""

import numpy as np

from ispm.analyses.framework.method import Findings, Method
from ispm.analyses.framework.records import Records
from ispm.analyses.growth import _increments as curves
from ispm.analyses.statistics.fixed_parameters import holding
from ispm.analyses.statistics.maximum_likelihood import Named, Unknown, maximise
from ispm.dynamics.growth import von_bertalanffy
from ispm.numerics.arrays import Values


def _increment(p: Named, length: Values, years: Values) -> Values:
    return von_bertalanffy(length, p["l_inf"], p["k"] * years)


def fabens(settings: curves.CurveSettings, tags: Records) -> Findings:
    tags, data = curves.read_increments(settings, tags, 3)
    l_inf = 1.1 * float(np.max(data.length + data.grown))
    unknowns = {
        "l_inf": Unknown(l_inf, log=True),
        "k": Unknown(data.rate / (l_inf - data.mean(data.length)), log=True),
        "sigma": Unknown(data.spread, log=True),
    }
    found = maximise(
        lambda p, x: curves.normal_misfit(x.grown - _increment(p, x.length, x.years), p["sigma"]),
        holding(unknowns, settings.fixed),
        data,
        counts=data.counts,
        derived=curves.with_one_sigma(_increment, settings, data),
    )
    warning = "l_inf is far beyond any size seen: growth hardly slows with length in these data."
    is_far = bool(found.values["l_inf"] > 3 * l_inf)
    return curves.curve_findings(settings, tags, data, found, list(unknowns), [warning] * is_far)


METHOD = Method("Fabens growth", {"tags": curves.COLUMNS}, curves.CurveSettings, fabens)
