"""The rows that an estimation model has at each decision: the real ones, and those drawn since."""

from collections.abc import Mapping

import jax
import numpy as np

from ispm.advice.operating_model.model import OperatingModel
from ispm.advice.operating_model.sampling_design import SamplingDesign
from ispm.advice.operating_model.trajectories import Trajectories
from ispm.advice.procedures.pooled_bins import refuse_finer_bins
from ispm.advice.procedures.reported_catch import ReportedFishing
from ispm.numerics.arrays import Flags, Floats
from ispm.spec.likelihood.masks import RowMask
from ispm.spec.model import Model
from ispm.spec.population.year_start import YearStart

_NEXT_TO_NOTHING = 1e-4  # Of a mean catch.


class AssessedData:
    """Matches an estimation model's future records with the operating model's draws.

    Args:
        model: The estimation model, built to the horizon.
        designs: Those of its data sets.
        lag: The years from the last data to the year that is decided.
    """

    def __init__(
        self,
        om: OperatingModel,
        model: Model,
        designs: Mapping[str, SamplingDesign],
        reported_fishing: ReportedFishing,
        lag: int,
    ) -> None:
        self.om = om
        self.model = model
        self.designs = designs
        self.reported_fishing = reported_fishing
        self.lag = lag
        self.key = reported_fishing.key
        years = range(om.axes.history, om.period.end)
        self.copies = {name: design.future_rows(years) for name, design in designs.items()}
        self.sources = {name: self._sources(name) for name in designs}
        refuse_finer_bins(om, model, self.copies, self.sources, self.key)
        self.copy_is_early = {name: self._early_copies(name) for name in designs}

    def masks(
        self, trajectories: Trajectories, replicate: int, reported: Floats
    ) -> dict[str, RowMask]:
        """The data and penalties of an assessment at the start of the trajectories' next year."""
        years_to_come = self.model.axes.years - trajectories.year
        penalties = {
            name: RowMask(used=np.arange(years) < years - years_to_come)
            for name, years in self.model.yearly_penalties.items()
        }
        data = {x: self._data_mask(x, trajectories, replicate, reported) for x in self.designs}
        return {**penalties, **data}

    def _data_mask(
        self, name: str, trajectories: Trajectories, replicate: int, reported: Floats
    ) -> RowMask:
        """The rows of a data set that have been collected, with their simulated values."""
        design = self.designs[name]
        is_catch = design.data.kind == "catch"
        may_be_zero = self.model.spec.observations[name].distribution == "normal"
        # Catches are known at once: the stock could not be followed without them.
        seen = trajectories.year - (1 if is_catch else self.lag)
        observed = self.model.observed(name)
        collected = np.array([year for _, year in self.copies[name]]) - self.copy_is_early[name]
        used = np.append(design.collected, collected) <= seen
        future = zip(self.copies[name], self.sources[name], strict=True)
        for row, ((template, year), at) in enumerate(future, start=len(design.years)):
            if not used[row]:
                continue
            value = trajectories.samples[name][year][replicate, at]
            cells = design.cells[template]
            if is_catch and self.reported_fishing.allow_catch(reported[year], cells):
                # Left out, a closure that is not reported would pass for fishing.
                value = np.maximum(value, _NEXT_TO_NOTHING * design.data.values.mean())
            used[row] = np.isfinite(value).all() and (value.sum() > 0 or may_be_zero)
            if used[row]:
                observed[row] = value / value.sum() if value.ndim else value
        return RowMask(used=used, observed=observed)

    def _early_copies(self, name: str) -> Flags:
        """Which future records come before their year's decision, and need no more of that year."""
        design = self.designs[name]
        copies = zip(self.copies[name], self.sources[name], strict=True)
        surveys = self.om.year_starts.surveys
        is_early = [design.is_early[k] and surveys(name, year)[at] for (k, year), at in copies]
        if not any(is_early):
            return np.array(is_early, bool)
        structure = self.model.structure
        start = YearStart(structure.dynamics.schedule, self.model.inputs, design.history)
        reads = jax.tree.leaves([x for x in structure.terms if x.name == name])
        real = len(design.years)
        is_later = start.later_rows(reads, real + len(is_early))[real:]
        return np.asarray(np.array(is_early) & ~is_later)

    def _sources(self, name: str) -> list[int]:
        """Where each of a data set's future records stands among those that its year draws."""
        design = self.designs[name]
        om_design = self.om.sampled.get(name)
        sources = []
        places: dict[int, dict[object, list[int]]] = {}
        for record, year in self.copies[name]:
            if om_design is not None and year not in places:
                places[year] = {}
                for at, k in enumerate(om_design.template_rows[om_design.repeated_in(year)]):
                    places[year].setdefault(om_design.series[k], []).append(at)
            if (
                om_design is None
                or om_design.data.bins != design.data.bins
                or not places[year].get(design.series[record])
            ):
                place = design.data.keyed.sheet.place(design.data.first_rows[record])
                raise self.om.plan.error(
                    self.key,
                    f"the operating model has no data in '{name}' like {place}, so cannot go on "
                    "making them.",
                    "Give it such a row, or leave this one out of the assessment.",
                    code="missing",
                )
            sources.append(places[year][design.series[record]].pop(0))
        return sources
