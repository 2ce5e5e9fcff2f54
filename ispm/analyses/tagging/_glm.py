"""GLMs of tag reporting, loss, recapture and distance moved: their terms, tests and predictions."""

from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np
import pandas as pd
import scipy.special
import scipy.stats
from pydantic import Field

from ispm.analyses.framework.method import MethodResult, Settings, estimates
from ispm.analyses.framework.records import Records, label_columns
from ispm.analyses.statistics.glm import Regression, regress
from ispm.charts import Chart, Panel, Trace
from ispm.errors import InputError
from ispm.numerics.arrays import Floats, Values
from ispm.spec.document.schema import Names

Terms = dict[str, dict[str, Floats]]
"""The columns of the design, by the term that they belong to."""

_KNOTS = [0.05, 0.35, 0.65, 0.95]


class EffectSettings(Settings):
    """The settings that give the terms of a GLM."""

    factors: Names = Field([], description="Columns of labels that may have an effect.")
    covariates: Names = Field([], description="Columns of numbers with a straight-line effect.")
    splines: Names = Field([], description="Columns of numbers with a curved effect.")
    interactions: Names = Field([], description="Pairs of factors, as 'depth:release_method'.")
    reference: dict[str, float] = Field(
        {}, description="Where to predict, in place of a covariate's mean: reference.COLUMN=X."
    )


def exact_share(name: str, count: Values, total: float, **labels: Values) -> pd.DataFrame:
    """A binomial share, with the interval of Clopper and Pearson."""
    # statsmodels is slow to import. SciPy's binomtest refuses counts that are not whole.
    from statsmodels.stats.proportion import proportion_confint

    share = count / total
    interval = proportion_confint(count, total, alpha=0.05, method="beta")
    return estimates(name, share, np.sqrt(share * (1 - share) / total), interval, **labels)


def outcomes(table: Records, total: str, count: str) -> tuple[Records, Floats, Floats]:
    """Successes and trials, from `n_COUNT` of `n_TOTAL`, or from COUNT in a row for each tag."""
    if f"n_{count}" not in table and count in table:
        table = table.counted()
        table.need(1, "a rate")
        advice = f"Call totals n_{count} and n_{total}."
        return table, table.yes_or_no(count, advice) * table.counts(), table.counts()
    table = table.without(table.whole(f"n_{total}") == 0, f"none were {total}")
    trials = table.numbers(f"n_{total}")
    by_fisher = [k for k in range(1, 100) if f"fishers_returning_{k}" in table]
    if by_fisher and f"n_{count}" not in table:
        successes = np.sum([k * table.whole(f"fishers_returning_{k}") for k in by_fisher], 0)
    else:
        successes = table.whole(f"n_{count}")
    table.refuse(
        successes > trials, f"n_{total}", f"more were {count} than {total}.", "Correct one."
    )
    table.need(1, "a rate")
    return table, successes, trials


def fit_effects(
    settings: EffectSettings,
    table: Records,
    name: str,
    response: Floats,
    weights: Floats,
    family: Literal["binomial", "normal"],
    first: Sequence[str] = (),
    offset: Floats | None = None,
) -> MethodResult:
    """Fit a GLM, to give its coefficients and `name` for each combination of factors.

    Args:
        response: A share, or if normal then ln(1 + the quantity).
        first: Factors that the method always has.
        offset: A known part of each row's linear predictor, which `name` leaves out.
    """
    pairs = [text.split(":") for text in settings.interactions]
    if any(len(set(pair)) != 2 for pair in pairs):
        raise InputError("interactions: join two factors with a colon, as 'depth:release_method'.")
    factors = list(dict.fromkeys([*first, *settings.factors, *(x for pair in pairs for x in pair)]))
    numeric = [*settings.covariates, *settings.splines]
    if strays := [column for column in settings.reference if column not in numeric]:
        raise InputError(
            f"reference.{strays[0]}: it is not in covariates or splines.", "Add it to one."
        )
    cells, cell = table.numbered(factors)
    terms = _terms(settings, table, factors, pairs, weights)

    def fit(without: Sequence[str] = ()) -> Regression:
        design = {k: x for term in terms if term not in without for k, x in terms[term].items()}
        return regress(response, design, table.name, family=family, weights=weights, offset=offset)

    model = fit()
    # Covariates are centred, so their columns are 0 where predictions are made.
    typical = np.unique(cell, return_index=True)[1]
    design = np.column_stack(
        [
            np.zeros(len(typical)) if term in numeric else x[typical]
            for term in terms
            for x in terms[term].values()
        ]
    )
    inverse_link: Callable[[Values], Values] = (
        scipy.special.expit if family == "binomial" else np.expm1
    )
    linear = design @ model.coefficients
    se = model.error(design)
    value = inverse_link(linear)
    half_width = model.quantile * se
    slope = value * (1 - value) if family == "binomial" else value + 1
    interval = inverse_link(linear - half_width), inverse_link(linear + half_width)
    labels = label_columns(cells)
    rows = [estimates(name, value, se * slope, interval, **labels), *model.effects(model.names)]
    tests = _deviance_tests(terms, fit, model)
    at = np.arange(len(cells), dtype=float)
    means = [
        np.bincount(cell, weights * x) / np.bincount(cell, weights)
        for x in (model.fitted, response)
    ]
    fitted, observed = means if family == "binomial" else map(inverse_link, means)
    traces = [Trace(at, fitted, "vertical_bars"), Trace(at, observed, "dots")]
    titles = [", ".join(map(str, x.values())) or "all" for x in cells]
    caption = "As observed (dots) and as fitted (bars), over the rows of each group."
    if family == "normal":
        caption += " Both are means of ln(1 + x), transformed back, so are below the plain means."
    n_parameters = len(model.names) + 1 if family == "normal" else len(model.names)
    return MethodResult(
        pd.concat(rows),
        [Chart([Panel("", traces, titles)], ", ".join(factors), name.replace("_", " "), caption)],
        [
            f"{x['term']}: p < 1e-15." if x["p"] < 1e-15 else f"{x['term']}: p = {x['p']:.2g}."
            for x in tests.to_dict("records")
        ],
        failures=model.failures,
        tables={"tests": tests} if len(tests) else {},
        statistics={
            "objective": model.objective,
            "aic": 2 * (model.objective + n_parameters),
            "n": weights.sum(),
        },
    )


def _terms(
    settings: EffectSettings,
    table: Records,
    factors: Sequence[str],
    pairs: Sequence[Sequence[str]],
    weights: Floats,
) -> Terms:
    """The design's columns, by term, with covariates centred on their reference values."""
    terms: Terms = {"intercept": {"intercept": np.ones(len(table))}}
    for factor in factors:
        labels = table.labels(factor)
        table.need_contrast(labels.astype(str), 2, factor)
        levels = sorted(set(labels), key=lambda x: (isinstance(x, str), x))[1:]
        terms[factor] = {f"{factor} {level}": 1.0 * (labels == level) for level in levels}
    for column in (*settings.covariates, *settings.splines):
        if column in terms:
            raise InputError(
                f"'{column}' is in two of factors, covariates and splines.",
                "Keep one.",
                code="conflict",
            )
        values = table.numbers(column)
        is_curved = column in settings.splines
        table.need_contrast(values, len(_KNOTS) if is_curved else 2, column)
        at = np.append(values, settings.reference.get(column, np.average(values, weights=weights)))
        basis = _spline(at, np.quantile(np.unique(values), _KNOTS)) if is_curved else [at]
        terms[column] = {
            f"{column} {k + 1}" if is_curved else column: x[:-1] - x[-1]
            for k, x in enumerate(basis)
        }
    for first, second in pairs:
        known = [x for columns in terms.values() for x in columns.values()]
        rank = np.linalg.matrix_rank(np.array(known))
        kept = {}
        # Combinations that were never tried have no effect to estimate.
        for a, x in terms[first].items():
            for b, y in terms[second].items():
                if np.linalg.matrix_rank(np.array([*known, x * y])) > rank:
                    known = [*known, x * y]
                    rank = rank + 1
                    kept[f"{a}:{b}"] = x * y
        if not kept:
            raise InputError(
                f"the design is singular, since too few combinations of {first} and {second} were "
                "tried to show an interaction.",
                "Drop it.",
                code="insufficient_data",
                place=table.name,
            )
        terms[f"{first}:{second}"] = kept
    return terms


def _spline(x: Floats, knots: Floats) -> list[Floats]:
    """A basis of cubic splines that are straight beyond the outer knots."""
    last = np.maximum(x - knots[-1], 0) ** 3
    bends = [(np.maximum(x - knot, 0) ** 3 - last) / (knots[-1] - knot) for knot in knots[:-1]]
    return [x, *(bend - bends[-1] for bend in bends[:-1])]


def _deviance_tests(
    terms: Terms, fit: Callable[[Sequence[str]], Regression], model: Regression
) -> pd.DataFrame:
    """A type II test of each term: after all the others, bar the interactions that hold it."""
    rows = []
    for term in list(terms)[1:]:
        above = [x for x in terms if x != term and term in x.split(":")]
        gain = fit([term, *above]).deviance - (fit(above) if above else model).deviance
        chi_square = gain / model.dispersion
        df = len(terms[term])
        rows.append((term, chi_square, df, scipy.stats.chi2.sf(chi_square, df)))
    return pd.DataFrame(rows, columns=["term", "chi_square", "df", "p"])
