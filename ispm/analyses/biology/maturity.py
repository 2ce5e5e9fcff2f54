"""Length at maturity, and at double breeding, by binomial GLM."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field

from ispm.analyses.framework.length_classes import LengthIs, at_midpoints
from ispm.analyses.framework.method import Method, MethodResult, estimates
from ispm.analyses.framework.records import Records, titled
from ispm.analyses.statistics.bootstrap import BootstrapSettings, bootstrapped
from ispm.analyses.statistics.fieller import Ratio, ratio_rows
from ispm.analyses.statistics.glm import Regression, regress
from ispm.charts import Chart, Panel, Trace
from ispm.dynamics.selectivity import inv_logit
from ispm.errors import InputError, Message, choices, listing
from ispm.numerics.arrays import Floats
from ispm.spec.document.schema import Label, Names

_LOGITS = {"l50": 0.0, "l95": np.log(19)}
_PREFIXES = {"mature": "", "double": "double_"}
_CLASSES = 20  # Of the points that are drawn.
_MOST_BLANK = 0.1  # The share of rows.
_LEAST_CHANCE = 1e-3  # Of finding, in the whole sample, an animal so far from the curve.


class MaturitySettings(BootstrapSettings):
    """The settings of `maturity`."""

    factors: Names = Field([], description="Columns whose labels shift the curve along.")
    reference: dict[str, Label] = Field(
        {}, description="The label at which to hold a factor: reference.COLUMN=LABEL."
    )
    length_is: LengthIs = "midpoint"


@dataclass(frozen=True)
class _MaturityModel:
    """Cells of one length and one label of each factor, and the curves that are reported.

    Attributes:
        design: Each column of the GLM, by cell; the last is length.
        curves: The labels of each curve.
        intercepts: For each curve, the weight of each coefficient but the last in its intercept.
    """

    place: str
    cells: pd.DataFrame
    design: dict[str, Floats]
    curves: list[dict[str, Any]]
    intercepts: Floats

    def fit(self, counts: Floats) -> dict[str, Regression]:
        """A binomial GLM for each stage.

        `counts` are the animals of each cell that are immature, mature and perhaps double breeders.
        """
        total = counts.sum(axis=1)
        fits = {}
        is_sampled = total > 0
        design = {name: x[is_sampled] for name, x in self.design.items()}
        for k, stage in zip(range(1, counts.shape[1]), _PREFIXES, strict=False):
            share = counts[is_sampled, k:].sum(axis=1) / total[is_sampled]
            if not 0 < share.mean() < 1:
                raise InputError(
                    f"there is no contrast in '{stage}', which holds for "
                    f"{('all' if share.any() else 'none')} of the animals.",
                    code="insufficient_data",
                    place=self.place,
                )
            fits[stage] = regress(
                share, design, self.place, family="binomial", weights=total[is_sampled]
            )
        return fits

    def values(self, fits: dict[str, Regression]) -> Floats:
        """The estimates alone, in the order of `rows`."""
        parts = []
        l50s = []
        for fit in fits.values():
            intercepts = self.intercepts @ fit.coefficients[:-1]
            slope = fit.coefficients[-1]
            parts.append([(logit - x) / slope for x in intercepts for logit in _LOGITS.values()])
            parts.append([slope, slope / 4])
            l50s.append(-intercepts / slope)
        values = np.concatenate([*parts, *(x / l50s[0] for x in l50s[1:])])
        return np.where(any(fit.failures for fit in fits.values()), np.nan, values)

    def rows(self, fits: dict[str, Regression]) -> pd.DataFrame:
        """The rows of estimates.csv, with Fieller intervals for the lengths."""
        rows = []
        for stage, fit in fits.items():
            prefix = _PREFIXES[stage]
            slope = np.eye(len(fit.names))[-1]
            ratios = {prefix + name: _length_at(logit) for name, logit in _LOGITS.items()}
            for labels, intercept in zip(self.curves, self.intercepts, strict=True):
                contrasts = np.stack([np.append(intercept, 0), slope])
                centre = contrasts @ fit.coefficients
                covariance = contrasts @ fit.covariance @ contrasts.T
                rows.append(ratio_rows(ratios, centre, covariance, **labels))
            contrasts = np.stack([slope, slope / 4])
            names = [f"{prefix}slope", f"{prefix}slope_at_l50"]
            rows.append(fit.derived(names, contrasts @ fit.coefficients, contrasts))
        if "double" in fits:
            quotients = self.values(fits)[-len(self.curves) :]
            pairs = zip(quotients, self.curves, strict=True)
            rows += [estimates("double_ratio", x, **labels) for x, labels in pairs]
        return pd.concat(rows, ignore_index=True)


def _length_at(logit: float) -> Ratio:
    """The length at which the curve reaches this logit, as a ratio for Fieller's interval."""
    return lambda intercept, slope: (logit - intercept, slope)


def maturity(settings: MaturitySettings, animals: Records) -> MethodResult:
    """Estimate the lengths at 50% and 95% maturity, and at double breeding if it is recorded."""
    model, counts, notes = _read(settings, animals)
    fits = model.fit(counts)
    rows = model.rows(fits)
    warnings: list[Message] = []
    failures = [
        Message(
            failure.code,
            f"the {stage} animals do not overlap the others in length, or some label has only one "
            f"kind, so {failure.problem}",
            failure.fix,
        )
        for stage, fit in fits.items()
        for failure in fit.failures
    ]
    if not failures:
        rows, warnings = bootstrapped(rows, counts, lambda x: model.values(model.fit(x)), settings)
        warnings += _outlier_warnings(model, counts, fits["mature"])
    warnings += _blank_warnings(animals)
    curves = pd.DataFrame(model.curves)
    lengths = model.design["length"]
    for stage, fit in fits.items():
        names = [_PREFIXES[stage] + name for name in _LOGITS]
        curves = curves.assign(**{x: rows["estimate"][rows["name"] == x].to_numpy() for x in names})
        if fit["length"] <= 0:
            problem = f"The curve is impossible: the share '{stage}' falls with length."
            warnings.append(Message("impossible_estimate", problem))
        elif not curves[names[0]].between(lengths.min(), lengths.max()).all():
            problem = f"{names[0]} lies outside the lengths sampled, so is extrapolated."
            warnings.append(Message("extrapolated", problem))
    return MethodResult(
        rows,
        [_chart(model, counts, fits)],
        notes=notes,
        warnings=warnings,
        failures=failures,
        tables={"maturity": curves},
        statistics={"n": counts.sum(), "deviance": sum(fit.deviance for fit in fits.values())},
    )


def _blank_warnings(animals: Records) -> list[Message]:
    """A warning, if so many animals have no `mature` that a blank may stand for immature."""
    if "n_mature" in animals:
        return []
    is_blank = animals.blank("mature") & ~animals.blank("length")
    if is_blank.sum() <= max(2, _MOST_BLANK * len(animals)):
        return []
    problem = f"{is_blank.sum():,} of {len(animals):,} rows are blank, and were left out."
    fix = "If a blank means immature, write 0: without them, l50 is too low."
    return [Message("blank_maturity", problem, fix, place=animals.sheet.place(None, "mature"))]


def _outlier_warnings(model: _MaturityModel, counts: Floats, fit: Regression) -> list[Message]:
    """A warning of animals whose stage the curve all but rules out, and which flatten it."""
    logit = np.column_stack([*model.design.values()]) @ fit.coefficients
    limit = np.log(counts.sum() / _LEAST_CHANCE)
    is_odd = {
        "immature": (counts[:, 0] > 0) & (logit > limit),
        "mature": (counts[:, 1:].sum(axis=1) > 0) & (logit < -limit),
    }
    animals = [
        f"{stage} at {length:g}"
        for stage, cells in is_odd.items()
        for length in np.unique(model.design["length"][cells])
    ]
    if not animals:
        return []
    problem = f"Some animals lie far from the curve, and flatten it: {listing(animals, 6)}."
    return [Message("outlying_value", problem, "Check their lengths and stages.")]


def _read(settings: MaturitySettings, animals: Records) -> tuple[_MaturityModel, Floats, list[str]]:
    """The model, the animals of each of its cells by stage of maturity, and any findings."""
    factors = list(dict.fromkeys([*settings.factors, *settings.reference]))
    animals, tallies = _tallies(animals.complete("length", *factors))
    lengths, notes = at_midpoints(
        animals.positive("length"), tallies[0], settings.length_is, animals.name
    )
    keys = pd.DataFrame({x: animals.labels(x) for x in factors})
    keys = keys.assign(length=lengths).infer_objects()
    stages = pd.DataFrame(-np.diff(tallies, axis=0, append=0).T)
    pooled = stages.groupby([keys[x] for x in keys.columns], sort=False).sum()
    cells = pooled.index.to_frame(index=False)
    free = [x for x in factors if x not in settings.reference]
    curves = cells[free].drop_duplicates() if free else pd.DataFrame(index=[0])
    curves = curves.sort_values("year", kind="stable") if "year" in free else curves
    for column, label in settings.reference.items():
        if label not in (known := cells[column].unique().tolist()):
            raise InputError(
                f"reference.{column}: no animal has '{label}'.",
                choices(label, known),
                code="unknown_name",
            )
    levels = [(x, label) for x in factors for label in cells[x].unique()[1:]]

    def columns(rows: pd.DataFrame) -> dict[str, Floats]:
        dummies = {f"{x} {label}": (rows[x] == label).to_numpy(float) for x, label in levels}
        return {"the intercept": np.ones(len(rows)), **dummies}

    design = {**columns(cells), "length": cells["length"].to_numpy(float)}
    if np.ptp(design["length"]) == 0:
        raise InputError(
            "there is no contrast, since all have the same length.",
            code="insufficient_data",
            place=animals.name,
        )
    intercepts = np.column_stack([*columns(curves.assign(**settings.reference)).values()])
    labels = [{x: curves[x].iloc[k] for x in free} for k in range(len(curves))]
    model = _MaturityModel(animals.name, cells, design, labels, intercepts)
    return model, pooled.to_numpy(float), notes


def _tallies(animals: Records) -> tuple[Records, list[Floats]]:
    """The animals of each row that were examined, were mature, and perhaps bred twice."""
    has_totals = "n_mature" in animals
    prefix = "n_" if has_totals else ""
    mature, double = (prefix + stage for stage in _PREFIXES)
    stages = [mature, double] if double in animals else [mature]
    if has_totals:
        animals = animals.complete("n_examined")
        animals = animals.without(animals.whole("n_examined") == 0, "none were examined")
        tallies = [animals.whole(column) for column in ("n_examined", *stages)]
    else:
        animals = animals.complete(mature).counted()
        advice = "Call totals n_examined, n_mature and n_double."
        tallies = [animals.counts(), animals.counts() * animals.yes_or_no(mature, advice)]
        if double in stages:
            # An immature animal cannot breed twice, so its cell may be blank.
            is_known = (tallies[1] == 0) & animals.blank(double)
            is_double = np.zeros(len(animals), bool)
            is_double[~is_known] = animals.where(~is_known).yes_or_no(double, advice)
            tallies.append(tallies[0] * is_double)
    animals.need(2, "a maturity curve")
    animals.refuse(tallies[1] > tallies[0], mature, "it is more than n_examined.")
    animals.refuse(tallies[-1] > tallies[1], double, "double breeders must also be mature.")
    return animals, tallies


def _chart(model: _MaturityModel, counts: Floats, fits: dict[str, Regression]) -> Chart:
    """The chart of the fitted curves, and the shares observed in classes of length."""
    lengths = model.design["length"]
    panels = []
    design = np.column_stack([*model.design.values()])
    grid = np.linspace(lengths.min(), lengths.max(), 60)
    classes = np.digitize(lengths, np.linspace(lengths.min(), lengths.max(), _CLASSES))
    for labels, intercept in zip(model.curves, model.intercepts, strict=True):
        in_curve = (model.cells[list(labels)] == list(labels.values())).all(axis=1).to_numpy()
        traces = []
        total = counts.sum(axis=1)
        for k, (stage, fit) in enumerate(fits.items(), start=1):
            curve_intercept = intercept @ fit.coefficients[:-1]
            shifted = (design @ fit.coefficients - curve_intercept) / (fit["length"] or np.nan)
            sums = pd.DataFrame({"n": total, "x": shifted * total, "y": counts[:, k:].sum(axis=1)})
            sums = sums[in_curve].groupby(classes[in_curve]).sum()
            x, y = ((sums[column] / sums["n"]).to_numpy(float) for column in "xy")
            curve = inv_logit(curve_intercept + fit["length"] * grid)
            name = stage if len(fits) > 1 else ""
            traces += [Trace(x, y, "dots", name), Trace(grid, curve, name=name)]
        panels.append(Panel(titled(labels), traces))
    caption = "The curves, and the shares observed, shifted in length to any factor's reference."
    return Chart(panels, "length", "share", caption)


METHOD = Method(
    "Length at maturity",
    {
        "animals": "length; mature (1 or 0) and perhaps double and count, or else n_examined, "
        "n_mature and perhaps n_double"
    },
    MaturitySettings,
    maturity,
)
