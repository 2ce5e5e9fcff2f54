"""Work out a model's growth, movement and gear curves at its estimates."""

import numpy as np
import pandas as pd

from ispm.fields.field import Field
from ispm.fields.graph import Evaluator, Reads
from ispm.numerics.arrays import Floats
from ispm.observations.parameters import VALUES
from ispm.runs.frames import joined
from ispm.spec.model import Model

_MEASURES = ("mean", "lowest", "highest")


def curve_frame(model: Model, values: Floats) -> pd.DataFrame:
    """Each curve in the first and last years, with its range over steps and mixtures.

    Selectivity is over its peak in the year and area. A curve that reads the stock is left out.
    """
    value = Evaluator.of({**model.inputs.arrays, VALUES: values})
    parts = []
    years = np.unique([0, model.axes.years - 1])
    for curve in model.curves:
        if curve.node.reads & (Reads.STOCK | Reads.EQUILIBRIUM):
            continue
        with np.errstate(all="ignore"):
            field = value(curve.node).take("year", years)
            field = Field(np.asarray(field.values), field.axes)
            if curve.kind == "selectivity":
                field = _to_peak(field)
        field = _varying(field)
        kept = [axis for axis in field.axes if axis in ("year", *model.axes.stock)]
        others = tuple(i for i, axis in enumerate(field.axes) if axis not in kept)
        cells = np.indices([field.sizes[axis] for axis in kept], int)
        labels = {
            axis: np.array(model.axes[axis].labels, object)[years[at] if axis == "year" else at]
            for axis, at in zip(kept, (x.ravel() for x in cells), strict=True)
        }
        statistics = (
            np.ravel(summary(field.values, others)) for summary in (np.mean, np.min, np.max)
        )
        measures = dict(zip(_MEASURES, statistics, strict=True))
        parts.append(pd.DataFrame({"curve": curve.kind, "of": curve.of, **labels, **measures}))
    return joined(parts, ["curve", "of"], _MEASURES)


def _to_peak(field: Field) -> Field:
    """Sexes and steps share a peak, since their differences are part of the curve."""
    within = tuple(i for i, axis in enumerate(field.axes) if axis not in ("year", "area"))
    peak = field.values.max(within, keepdims=True)
    return Field(field.values / np.where(peak > 0, peak, 1.0), field.axes)


def _varying(field: Field) -> Field:
    for axis in field.axes:
        first = field.take(axis, 0)
        if np.allclose(field.values, first.lined_up(field.axes), rtol=1e-9, atol=1e-12):
            field = first
    return field
