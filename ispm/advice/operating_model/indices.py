"""A data set as one figure a year in each region, for a rule to read."""

from collections.abc import Collection, Mapping

import numpy as np

from ispm.advice.operating_model.sampling_design import SamplingDesign
from ispm.advice.plan import schema
from ispm.advice.plan.plan import Plan
from ispm.advice.plan.regions import Regions
from ispm.advice.shapes import ByYearAndRegion
from ispm.errors import choices, listing
from ispm.numerics.arrays import Floats, Integers, ratio


def picked_rows(design: SamplingDesign, source: schema.IndicatorSource) -> Integers:
    """The recent records that have the labels which a rule asks for."""
    rows = design.template_rows
    for column, labels in source.only.items():
        rows = rows[[design.labels[k].get(column) in labels for k in rows]]
    return rows


class RegionalIndex:
    """An index by year and region: the mean or total of a data set's rows.

    It is adjusted for any usual series that a year lacks.

    The usual series are those of the recent years. A year's total is set against their means.

    Attributes:
        counts: How many series each region has.
    """

    def __init__(
        self,
        design: SamplingDesign,
        source: schema.IndicatorSource,
        regions: Regions,
        plan: Plan[schema.Common],
        key: str,
    ) -> None:
        self.design = design
        data = design.data
        picked = picked_rows(design, source)
        if data.bins[0]:
            raise plan.error(
                key, f"'{source.name}' holds samples, not one value to a row.", "Name an index."
            )
        for column in source.only:
            if column not in data.keyed.keys:
                advice = choices(column, data.keyed.keys)
                raise plan.error(
                    f"{key}.only.{column}",
                    "the data have no such label.",
                    advice,
                    code="unknown_name",
                )
        self.counts: list[int] = []
        everywhere = range(regions.members.shape[1])
        expected = []
        usual_values = []
        for label, members in zip(regions.labels, regions.members, strict=True):
            inside = [
                k for k in picked if members[list(design.cells[k].get("area", everywhere))].all()
            ]
            if not inside:
                raise plan.error(
                    key,
                    f"'{source.name}' has no such rows within {label} in the recent years.",
                    "Pick others, or give the rule by = 'all'.",
                    code="insufficient_data",
                )
            if len(fleets := {str(design.labels[k].get("fleet")) for k in inside}) > 1:
                raise plan.error(
                    key,
                    f"'{source.name}' has the fleets {listing(sorted(fleets))}, whose units may "
                    "differ.",
                    f"Pick one, as in {{ name = '{source.name}', only = {{ fleet = ... }} }}.",
                    code="ambiguous",
                )
            usual: dict[object, list[float]] = {}
            for k in inside:
                usual.setdefault(design.series[k], []).append(data.values[k, 0])
            means = {series: float(np.mean(values)) for series, values in usual.items()}
            expected.append([means.get(series, np.nan) for series in design.series])
            usual_values.append(sum(means.values()) / (1 if source.total else len(means)))
            self.counts.append(len(means))
            areas = {design.series[k]: design.cells[k].get("area", everywhere) for k in inside}
            if source.total and np.bincount(np.concatenate(list(areas.values()))).max() > 1:
                raise plan.error(
                    key,
                    f"'{source.name}' has several series in one area of {label}, whose total "
                    "would count its animals again.",
                    "Pick one with 'only'.",
                    code="ambiguous",
                )
        self._counts = 1.0 * np.isfinite(expected).T
        self._expected = np.nan_to_num(expected).T / np.array([usual_values])
        rows = (np.flatnonzero(design.years == year) for year in range(design.history))
        self._past = np.stack([self._of(x, data.values[x].T) for x in rows], axis=1)

    def in_years(self, years: range, samples: Mapping[int, Floats], size: int) -> ByYearAndRegion:
        """The index by replicate, year and region; NaN in a year with no rows."""
        design = self.design
        index_values = np.empty((size, len(years), self._past.shape[2]))
        for k, year in enumerate(years):
            if year < design.history:
                index_values[:, k] = self._past[:, year]
                continue
            records = np.flatnonzero(design.is_early & (design.years == year))
            values = np.tile(design.data.values[records, 0], (size, 1))
            if year in samples:
                records = np.append(records, design.template_rows[design.repeated_in(year)])
                values = np.hstack([values, samples[year]])
            index_values[:, k] = self._of(records, values)
        return index_values

    def records_by_series(self) -> list[Integers]:
        """The records of each series that the index is made of, in order of year."""
        by_series: dict[object, list[int]] = {}
        records = np.flatnonzero(self._counts.any(axis=1))
        for record in records[np.argsort(self.design.years[records], kind="stable")]:
            by_series.setdefault(self.design.series[record], []).append(record)
        return [np.array(x) for x in by_series.values()]

    def records_read(self, years: Collection[int]) -> list[int]:
        """The records that the index rests on in some fitted years.

        If one of those lacks a series, the recent records count too, by which it is adjusted.
        """
        design = self.design
        series = self.records_by_series()
        records = np.concatenate(series)
        is_read = np.isin(design.years[records], list(years))
        sampled = set(design.years[records[is_read]])
        if not all(sampled <= set(design.years[x]) for x in series):
            is_read |= np.isin(records, design.template_rows)
        return list(records[is_read].tolist())

    def _of(self, records: Integers, values: Floats) -> Floats:
        is_known = np.isfinite(values)
        total = np.where(is_known, values, 0.0) @ self._counts[records]
        return ratio(total, is_known @ self._expected[records], np.nan)
