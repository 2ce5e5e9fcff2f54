"""Slips in a table by length: weights, maturity, selectivity and the like."""

import re
from collections.abc import Iterator

import numpy as np

from ispm.fields.field import Field
from ispm.numerics.arrays import Floats
from ispm.spec.model import Model
from ispm.spec.plausibility.slips import Origin, Slip, SlipCode
from ispm.spec.resolve.inputs import Column
from ispm.tables.table import Table

_OF_A_SHARE = re.compile("selectiv|matur|legal|retention|retained|share|prop|prob", re.IGNORECASE)
_OF_MATURITY = re.compile("(?<!im)matur", re.IGNORECASE)
_OF_A_WEIGHT = re.compile(r"(mean_)?(weight|wt)(_k?g|_t|_lb)?", re.IGNORECASE)
_SPIKE = 4  # A bin over both its neighbours, or they over it.
_MATERIAL = 0.1  # Of the curve's usual height.
_OFF_THE_CUBE = 1.6  # How far the rise in weight from bin to bin may be from that in length cubed.
_HEAVIER = 5  # One sex's or area's weights over another's.
_FALL_IN_MATURITY = 0.4
_DECIMAL_POINT = "Check its decimal point and its unit, and that each row has the right length."


def curve_warnings(model: Model, table: Table, column: Column, field: Field) -> Iterator[Slip]:
    """The first kind of fault that a column's curves have, if they have any."""
    name = column.table if column.column in (None, "value") else str(column.column)
    curves = _Curves(model, table, column, name, field)
    is_weight = any(map(_OF_A_WEIGHT.fullmatch, (name, column.table if table.wide else name)))
    checks = [curves.not_weights, curves.uneven_weights] if is_weight else []
    checks += [curves.percentages, curves.spikes]
    if _OF_MATURITY.search(name) and not re.search("egg|weight|biomass", name):
        checks.append(curves.not_maturity)
    if slip := next(filter(None, (check() for check in checks)), None):
        yield slip


class _Curves:
    """The distinct curves of a column: `values` and `rows` have a row for each, by length."""

    def __init__(self, model: Model, table: Table, column: Column, name: str, field: Field) -> None:
        self.table = table
        self.column = column.column
        self.name = name
        self.lengths = model.axes["length"].labels
        self.midpoints = model.axes["length"].attributes["mid"]
        owners = Field(table.owners, table.keyed.axes).expand(field.sizes)
        rows = np.reshape(owners.values, (-1, len(self.lengths)))
        self.rows, first = np.unique(rows, axis=0, return_index=True)
        self.shared_bins = min(model.axes.last_bins, default=len(self.lengths)) + 1
        if model.axes.last_bins and "sex" in field.axes:
            is_beyond = np.arange(len(self.lengths)) > np.array(model.axes.last_bins)[:, None]
            field = field + Field(np.where(is_beyond, np.nan, 0.0), ("sex", "length"))
        self.values: Floats = np.reshape(field.values, rows.shape)[first]

    def slip(self, code: SlipCode, problem: str, fix: str, curve: int, bins: list[int]) -> Slip:
        heading = self.column or self.table.spread.get(bins[0]) if bins else self.column
        origin = Origin.of(self.table.keyed.sheet, heading)
        return origin.slip(code, problem, fix, self.rows[curve, bins or slice(None)])

    def step(self, code: SlipCode, is_odd: np.ndarray, why: str) -> Slip | None:
        """The warning of the first odd change from one bin to the next."""
        if not is_odd.any():
            return None
        curve, i = (int(x) for x in np.argwhere(is_odd)[0])
        one, other = (f"{self.values[curve, k]:.4g} at {self.lengths[k]}" for k in (i, i + 1))
        problem = f"'{self.name}' goes from {one} to {other}, {why}."
        return self.slip(code, problem, _DECIMAL_POINT, curve, [i, i + 1])

    def not_weights(self) -> Slip | None:
        rises = self.values[:, 1:] / self.values[:, :-1]
        cubes = (self.midpoints[1:] / self.midpoints[:-1]) ** 3
        is_odd = (rises < 0.9) | (rises > _OFF_THE_CUBE * cubes)
        is_odd[:, -1:] &= (rises[:, -1:] < 0.9) | (rises[:, -1:] > _SPIKE)  # A plus group is heavy.
        is_odd &= np.maximum.accumulate(self.values, axis=1)[:, :-1] > 0
        return self.step("implausible_curve", is_odd, "which is unlike a length-weight curve")

    def uneven_weights(self) -> Slip | None:
        means = self.values[:, : self.shared_bins].mean(axis=1)
        means = np.where(means > 0, means, np.nan)
        if np.isnan(means).all() or not np.nanmax(means) > _HEAVIER * np.nanmin(means):
            return None
        problem = (
            f"'{self.name}' averages {np.nanmax(means):.4g} here, but {np.nanmin(means):.4g} from "
            f"row {self.rows[np.nanargmin(means)].min()}."
        )
        fix = "Check that they are in the same unit."
        return self.slip("unit_mismatch", problem, fix, int(np.nanargmax(means)), [])

    def percentages(self) -> Slip | None:
        heights = np.nan_to_num(self.values)
        if not _OF_A_SHARE.search(self.name) or not 10 < heights.max() <= 100:
            return None
        problem = f"it rises to {heights.max():.4g}, though a share is at most 1."
        fix = "If these are percentages, divide them by 100."
        return Origin.of(self.table.keyed.sheet, self.column).slip(
            "percentages", problem, fix, self.rows[heights > 1]
        )

    def spikes(self) -> Slip | None:
        values = self.values
        if values.shape[1] < 4 or (values < 0).any():
            return None
        before = np.column_stack([values[:, 1], values[:, :-1]])
        after = np.column_stack([values[:, 1:], values[:, -2]])
        lower, higher = np.minimum(before, after), np.maximum(before, after)
        height = np.sort(np.nan_to_num(values), axis=1)[:, -2:-1]
        # Shares that crowd into one bin, as those of recruits may, are no spike.
        is_peak = (values > _SPIKE * higher) & (lower > _MATERIAL * height) & (values > 1)
        is_dip = (values < lower / _SPIKE) & (lower > _MATERIAL * height)
        is_dip[:, [0, -1]] = False
        if not (is_peak | is_dip).any():
            return None
        curve, i = (int(x) for x in np.argwhere(is_peak | is_dip)[0])
        problem = (
            f"'{self.name}' is {values[curve, i]:.4g} at length {self.lengths[i]}, against "
            f"{before[curve, i]:.4g} in the bin beside it."
        )
        return self.slip("input_spike", problem, _DECIMAL_POINT, curve, [i])

    def not_maturity(self) -> Slip | None:
        heights = np.nan_to_num(self.values).max(axis=1)
        # A sex that never counts as mature has a height of 0.
        if (is_odd := (heights > 1.001) | ((heights > 0) & (heights <= 0.1))).any():
            curve = int(is_odd.argmax())
            problem = f"'{self.name}' rises to {heights[curve]:.4g}, and not to about 1."
            bins = np.flatnonzero(self.values[curve] > 1.001).tolist()
            return self.slip("implausible_curve", problem, _DECIMAL_POINT, curve, bins)
        is_falling = np.diff(self.values, axis=1) < -_FALL_IN_MATURITY
        return self.step("implausible_curve", is_falling, "though maturity rises with length")
