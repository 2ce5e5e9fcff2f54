"""The data and estimates that are available to a harvest control rule."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from ispm.advice.operating_model.indices import RegionalIndex, picked_rows
from ispm.advice.operating_model.trajectories import Trajectories, in_regions
from ispm.advice.plan import schema
from ispm.advice.plan.regions import Regions
from ispm.advice.shapes import ByRegion, ByYearAndRegion, Landings
from ispm.errors import choices
from ispm.fields.axes import Label
from ispm.numerics.arrays import Floats, Integers, ratio
from ispm.runs.frames import joined
from ispm.spec.population.outputs import ALL, Output

Estimates = Mapping[str, tuple[Output, Floats]]
"""Outputs by name, with their values by replicate and year."""


class AvailableData:
    """The data up to `lag` years before a decision, and any estimates up to the year before it.

    With `next_start`, surveys and estimates of the start of a year go one year further.
    """

    def __init__(self, trajectories: Trajectories, lag: int, estimates: Estimates | None) -> None:
        self._trajectories = trajectories.fork()
        self.estimates = estimates
        self.om = trajectories.om
        self.size = trajectories.size
        self.year = trajectories.year
        self.seen = trajectories.year - lag

    def rows(self, name: str) -> tuple[Integers, Integers, Floats]:
        """Each record so far: the fitted one that it is like, its year, and its values.

        The values are by replicate, record and bin.
        """
        design = self.om.extended.designs[name]
        old = np.flatnonzero(design.collected <= self.seen)
        values = np.broadcast_to(
            design.data.values[old], (self.size, *design.data.values[old].shape)
        )
        parts = [(old, design.years[old], values)]
        for year, drawn in self._trajectories.samples.get(name, {}).items():
            is_seen = year - self.om.year_starts.surveys(name, year) <= self.seen
            if is_seen.any():
                like = design.template_rows[design.repeated_in(year)][is_seen]
                parts.append(
                    (
                        like,
                        np.full(len(like), year),
                        drawn[:, is_seen].reshape(self.size, len(like), values.shape[2]),
                    )
                )
        records, years, row_values = zip(*parts, strict=True)
        return np.concatenate(records), np.concatenate(years), np.concatenate(row_values, axis=1)

    def landings(self) -> Landings:
        """The landings so far, by replicate, year, fleet and area."""
        return np.asarray(
            self.om.accounts.read("landed", self._trajectories.between(0)).sum(axis=2)
        )

    def indicator(
        self,
        source: schema.IndicatorSource | Mapping[str, float],
        key: str,
        regions: Regions,
        average: int,
        relative_to: Sequence[int] | None = None,
        *,
        is_amount: bool = False,
    ) -> ByRegion:
        """An indicator's mean in its last years, by replicate and region; NaN if it has none."""
        om = self.om
        if not isinstance(source, schema.IndicatorSource):
            if relative_to is not None:
                raise om.plan.error(
                    key,
                    "a number has no past to be relative to.",
                    "Remove 'relative_to'.",
                    code="conflict",
                )
            zone_sources = om.geography.each(source, regions, key, is_amount=is_amount)
            return np.tile(zone_sources, (self.size, 1))
        is_data = source.name in om.extended.designs
        is_output = source.name in (self.estimates or ())
        if is_data and is_output and source.model_fields_set == {"name"}:
            raise om.plan.error(
                key,
                f"'{source.name}' is both a data set and an output.",
                f"For the data, write {{ name = '{source.name}', only = {{}} }}; for the "
                "estimate, add an output of another name.",
                code="ambiguous",
            )
        known = self.years_known(source)
        recent = _mean(self.series(source, key, regions, range(max(known - average, 0), known)))
        if is_data and is_amount and not source.total and max(om.regional_indices[key].counts) > 1:
            raise om.plan.error(
                key,
                f"'{source.name}' has several rows to a zone and year, whose mean is not a "
                "biomass.",
                f"To add up its areas, write {{ name = '{source.name}', total = true }}; or pick "
                "one series with 'only', or name an output of an assessment.",
            )
        if relative_to is None:
            return recent
        reference_key = f"{key.rpartition('.')[0]}.relative_to"
        span = om.span(relative_to, reference_key, min(om.period.start, known))
        usual = _mean(self.series(source, key, regions, span))
        if is_data and np.isnan(usual).any():
            raise om.plan.error(
                reference_key,
                f"'{source.name}' has no data then.",
                "Choose other years.",
                code="insufficient_data",
            )
        return ratio(recent, usual, np.nan)

    def years_known(self, source: schema.IndicatorSource) -> int:
        """How many years of a data set or an output are available."""
        if (design := self.om.extended.designs.get(source.name)) is None:
            estimate = (self.estimates or {}).get(source.name)
            return self.year if estimate is None else estimate[1].shape[1]
        # A year counts once all of its series that are read have come in.
        year = self.seen + 1
        if source.name not in self.om.sampled:
            return year
        is_read = np.isin(design.template_rows, picked_rows(design, source))
        is_early = self.om.year_starts.templates(source.name, year)[is_read]
        return year + bool(is_early.size and is_early.all())

    def series(
        self, source: schema.IndicatorSource, key: str, regions: Regions, years: range
    ) -> ByYearAndRegion:
        """A data set or an output in some years; NaN where it has no value."""
        if source.name in self.om.extended.designs:
            return self._regional_index(source, key, regions, years)
        return self._output(source, key, regions)[:, years]

    def _output(self, source: schema.IndicatorSource, key: str, regions: Regions) -> Floats:
        plan = self.om.plan
        designs = self.om.extended.designs
        if source.name not in (self.estimates or self.om.outputs):
            known = [*designs, *(self.estimates or self.om.outputs)]
            raise plan.error(
                key,
                f"'{source.name}' is not a data set or an output.",
                choices(source.name, known),
                code="unknown_name",
            )
        if self.estimates is None:
            raise plan.error(
                key,
                f"'{source.name}' is an output, which only an assessment can tell.",
                "Give the procedure assessment = {}, or { perfect = true }; or name a data set.",
                code="missing",
            )
        for option in ("only", "total"):
            if getattr(source, option):
                raise plan.error(
                    f"{key}.{option}",
                    "it is for the rows of a data set, not an output.",
                    "Remove it.",
                    code="conflict",
                )
        return in_regions(plan, *self.estimates[source.name], regions, key)

    def _regional_index(
        self, source: schema.IndicatorSource, key: str, regions: Regions, years: range
    ) -> Floats:
        om = self.om
        samples = self._trajectories.samples.get(source.name, {})
        if key not in om.regional_indices:
            design = om.extended.designs[source.name]
            om.regional_indices[key] = RegionalIndex(design, source, regions, om.plan, key)
        return om.regional_indices[key].in_years(years, samples, self.size)


def _mean(series: Floats) -> Floats:
    is_known = np.isfinite(series)
    return ratio(np.where(is_known, series, 0.0).sum(axis=1), is_known.sum(axis=1), np.nan)


@dataclass(frozen=True, eq=False)
class Evidence:
    """The data available to a harvest control rule written in Python, in one replicate.

    Attributes:
        year: The year whose catch is to be set.
        limit: The last catch limit, by zone.
    """

    year: int
    limit: dict[Label, float]
    _available: AvailableData = field(repr=False)
    _replicate: int = field(repr=False)

    @cached_property
    def observations(self) -> pd.DataFrame:
        """The data: `observation`, their labels, and `value`. A sample has a row for each bin."""
        parts = []
        om = self._available.om
        for name, design in om.extended.designs.items():
            records, years, values = self._available.rows(name)
            labels = design.frame.iloc[records].reset_index(drop=True)
            if "year" in labels:
                labels["year"] = om.year(0) + years
            if design.data.bins[0]:
                labels = labels.merge(pd.DataFrame(design.data.bins), how="cross")
            labels = labels.assign(observation=name, value=values[self._replicate].ravel())
            parts.append(labels[design.data.fitted[records].ravel()])
        return joined(parts, ["observation"], ["value"])

    @cached_property
    def catch(self) -> pd.DataFrame:
        """The landings: `year`, `fleet`, `area` and `value`."""
        om = self._available.om
        values = self._available.landings()[self._replicate]
        labels = {
            "fleet": om.accounts.fleets,
            "area": om.geography.every.labels[: values.shape[2]],
        }
        return self._frame(values, labels, "value")

    @cached_property
    def series(self) -> pd.DataFrame:
        """The outputs of any assessment: `quantity`, `year`, `area` and `estimate`."""
        parts = [
            self._frame(values[self._replicate], output.labels, "estimate").assign(
                quantity=name, **({} if "area" in output.labels else {"area": ALL})
            )
            for name, (output, values) in (self._available.estimates or {}).items()
        ]
        return joined(parts, ["quantity"], ["estimate"], always=["year", "area"])

    def _frame(
        self, values: Floats, labels: Mapping[str, Sequence[Label]], column: str
    ) -> pd.DataFrame:
        others = {axis: x for axis, x in labels.items() if axis != "year"}
        index = {"year": self._available.om.year(0) + np.arange(len(values)), **others}
        levels = pd.MultiIndex.from_product(list(map(list, index.values())), names=list(index))
        return pd.DataFrame({column: values.ravel()}, levels).reset_index()
