"""Von Bertalanffy growth from tags (Fabens 1965)."""

import numpy as np

from ispm.analyses.framework.method import Method, MethodResult
from ispm.analyses.framework.records import Records
from ispm.analyses.growth import _increments as increments
from ispm.analyses.statistics.fixed_parameters import fix_parameters
from ispm.analyses.statistics.maximum_likelihood import MLEParameter, NamedArrays, maximise
from ispm.dynamics.growth import von_bertalanffy
from ispm.errors import Message
from ispm.numerics.arrays import Values


def _increment(p: NamedArrays, length: Values, years: Values) -> Values:
    """The mean von Bertalanffy increment from this length, over so many years."""
    return von_bertalanffy(length, p["l_inf"], p["k"] * years)


def fabens(settings: increments.CurveSettings, tags: Records) -> MethodResult:
    """Estimate l_inf and k from increments, with normal errors of constant sd."""
    tags, data = increments.read_increments(settings, tags, 3)
    l_inf = 1.1 * float(np.max(data.length + data.increment))
    parameters = {
        "l_inf": MLEParameter(l_inf, log=True),
        "k": MLEParameter(data.rate / (l_inf - data.mean(data.length)), log=True),
        "sigma": MLEParameter(data.sd, log=True),
    }
    mle = maximise(
        lambda p, x: increments.normal_nll(
            x.increment - _increment(p, x.length, x.years), p["sigma"]
        ),
        fix_parameters(parameters, settings.fixed),
        data,
        counts=data.counts,
        derived=increments.with_one_sigma(_increment, settings, data),
    )
    warnings = []
    if mle.values["l_inf"] > 3 * l_inf and not settings.fixed.keys() & {"l_inf", "k"}:
        warnings.append(
            Message(
                "l_inf_beyond_data",
                "l_inf is far beyond any size seen: growth hardly slows with length in these data.",
                "Use the curve only for the sizes that were tagged.",
            )
        )
    return increments.curve_result(settings, tags, data, mle, list(parameters), warnings)


METHOD = Method("Fabens growth", {"tags": increments.COLUMNS}, increments.CurveSettings, fabens)
