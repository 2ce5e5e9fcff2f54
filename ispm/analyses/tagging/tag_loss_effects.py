"""The effects of covariates on tag loss (de Lestang et al. 2021, section 5.6.3).

If R is the probability that a tag is retained, the odds that a recapture has both its marks are
R / (1 - R) with a clipped pleopod, and half of that with two tags. So one binomial GLM, with an
offset of -ln 2 for two tags, gives logit(R) from both kinds of trial.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from ispm.analyses.framework import time_at_liberty
from ispm.analyses.framework.method import MEASURES, Method, MethodResult
from ispm.analyses.framework.records import Records
from ispm.analyses.framework.seasons import calendar_of
from ispm.analyses.tagging import _shedding as shedding
from ispm.analyses.tagging._glm import EffectSettings, fit_effects
from ispm.errors import InputError, Message
from ispm.numerics.arrays import Values
from ispm.tables.sheet import Sheet

_LIBERTY = "liberty_months"
_TIMES = (_LIBERTY, "liberty_days", "liberty_years")
_FEWEST_LOSSES = 5  # For each coefficient.


def tag_loss_effects(settings: EffectSettings, trials: Records) -> MethodResult:
    """Test whether tag retention depends on sex, length and the like, given the time at liberty."""
    paired = [x for pair in settings.interactions for x in pair.split(":")]
    factors = [*settings.factors, *paired]
    numeric = [*settings.covariates, *settings.splines]
    terms, counts = _read(trials, factors, numeric)
    kept = counts["kept"].to_numpy()
    lost = counts["lost"].to_numpy()
    if not (kept.any() and lost.any()):
        raise InputError(
            f"there is no contrast, since {'every' if lost.any() else 'no'} animal lost a tag.",
            code="insufficient_data",
            place=trials.name,
        )
    # Without it, a group that was recaptured later would seem to lose more tags.
    if not {*factors, *numeric} & set(_TIMES) and terms[_LIBERTY].nunique() > 1:
        settings = settings.model_copy(update={"covariates": [_LIBERTY, *settings.covariates]})
    columns = tuple(terms.columns)
    cells = [dict(zip(columns, row, strict=True)) for row in terms.astype(str).to_numpy()]
    table = Records(Sheet(trials.name, columns, dict(enumerate(cells))))
    offset = np.where(counts["is_double"], -np.log(2), 0.0)
    result = fit_effects(
        settings, table, "retention", kept / (kept + lost), kept + lost, "binomial", offset=offset
    )
    months = settings.reference.get(_LIBERTY, np.average(terms[_LIBERTY], weights=kept + lost))
    note = f"{lost.sum():,.0f} of {(kept + lost).sum():,.0f} recaptures had lost a tag."
    if _LIBERTY in (*settings.covariates, *settings.splines):
        note += f" Retention is given at {months:.3g} months at liberty."
    [chart] = result.charts
    result = replace(
        result,
        charts=[replace(chart, y_label="proportion of recaptures with both marks")],
        notes=[note, *result.notes],
        warnings=_sparse_warnings(result, min(kept.sum(), lost.sum())),
    )
    return _allowing_separation(result)


def _read(
    trials: Records, factors: list[str], numeric: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The terms and the counts, with a row for each kind of trial in each of the table's rows."""
    kinds = shedding.kinds_of_trial(trials)
    is_dated = "release_month" not in trials and "release_date" in trials
    sources = {"release_month": "release_date"} if is_dated else {}
    needed = [sources.get(x, x) for x in (*factors, *numeric) if x != _LIBERTY]
    trials = trials.complete(
        *needed, *(x for x in time_at_liberty.time_columns(trials) if x in trials)
    )
    total = np.sum([shedding.mark_counts(trials, x) for kind in kinds for x in kind[:2]], axis=0)
    trials = trials.without(total == 0, "they have no recaptures that show whether a tag was lost")
    trials.need(1, "a test of tag loss")

    columns: dict[str, Values] = {_LIBERTY: 12 * time_at_liberty.years_at_liberty(trials)}
    for column in (*factors, *numeric):
        if column in sources:
            columns[column] = calendar_of(trials.dates(sources[column]))[1]
        elif column != _LIBERTY:
            columns[column] = trials.numbers(column) if column in numeric else trials.labels(column)
    terms = pd.concat([pd.DataFrame(columns).round({_LIBERTY: 9})] * len(kinds), ignore_index=True)
    counts = pd.concat(
        [
            pd.DataFrame(
                {
                    "kept": shedding.mark_counts(trials, kind[0]),
                    "lost": shedding.mark_counts(trials, kind[1]),
                    "is_double": kind is shedding.DOUBLE,
                }
            )
            for kind in kinds
        ],
        ignore_index=True,
    )
    has_animals = counts["kept"] + counts["lost"] > 0
    return terms[has_animals], counts[has_animals]


def _sparse_warnings(result: MethodResult, n_rarer: float) -> list[Message]:
    """A warning, if the rarer outcome is too rare for the chi-square tests to be trusted."""
    n_coefficients = (result.estimates["name"] == "effect").sum() - 1
    if n_rarer >= _FEWEST_LOSSES * n_coefficients:
        return []
    problem = (
        f"The rarer outcome has only {n_rarer:g} animals for {n_coefficients} coefficients, so the "
        "p-values are rough."
    )
    return [Message("few_outcomes", problem, "Test fewer terms at once, or pool levels.")]


def _allowing_separation(result: MethodResult) -> MethodResult:
    """The result with a warning in place of a failure, if some group lost no tags.

    That is common where few are lost. Its effect is infinite, but the deviances are not.
    """
    separation = [x for x in result.failures if x.code == "separation"]
    if not separation:
        return result
    rows = result.estimates.reset_index(drop=True)
    is_effect = rows["name"] == "effect"
    rows.loc[is_effect & ~(rows["se"] < 1e3), list(MEASURES)] = np.nan
    rows.loc[~is_effect & (rows["upper"] - rows["lower"] > 1 - 1e-9), list(MEASURES[1:])] = np.nan
    problem = separation[0].problem
    fix = f"The likelihood-ratio tests do not need those effects. {separation[0].fix}"
    warning = Message("separation", problem[0].upper() + problem[1:], fix)
    return replace(result, estimates=rows, warnings=[*result.warnings, warning], failures=[])


METHOD = Method(
    "The effects of covariates on tag loss",
    {"trials": f"{shedding.COLUMNS}; and any factors and covariates"},
    EffectSettings,
    tag_loss_effects,
)
