"""Simulated trajectories of an operating model."""

import copy
import operator
import zlib
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ispm.advice.operating_model import kernels
from ispm.advice.operating_model.fleet_accounts import Records
from ispm.advice.operating_model.kernels import (
    Fields,
    Kernel,
    MultiYearKernel,
    YearKernel,
)
from ispm.advice.operating_model.model import OperatingModel
from ispm.advice.plan.plan import Plan
from ispm.advice.plan.regions import Regions
from ispm.advice.plan.schema import Common
from ispm.advice.shapes import ByCell
from ispm.errors import choices
from ispm.fields.graph import Node, cells_of
from ispm.numerics.arrays import Flags, Floats, Values
from ispm.numerics.threads import in_parallel
from ispm.observations.values import ValueTerm
from ispm.spec.population.outputs import ALL, Output


@dataclass(frozen=True)
class YearResult:
    """A year that has been run, and may yet be run again with other drivers."""

    state: list[Values]
    records: Mapping[Node, Floats]
    predictions: list[dict[str, Values]]
    least: Floats


class Trajectories:
    """A block of simulation replicates, advanced a year at a time.

    Nothing of a year exists until it is run, so no decision can depend on it.

    Attributes:
        year: The position of the next year to run.
        is_sound: Whether each replicate's numbers have all been finite, and none negative.
        details: How each data set of single values fits the history, by replicate and row.
        samples: The data of each future year, by replicate and the rows that the year repeats.
    """

    def __init__(
        self,
        om: OperatingModel,
        inputs: Mapping[str, Floats],
        data: Mapping[Kernel, Fields] | None = None,
    ) -> None:
        self.om = om
        self.data = data or om.usual_data
        self.state, self._varied = kernels.initialise_block(
            om.initial_state, self.data[om.initial_state], inputs
        )
        self.size = len(self.state[0])
        self.records: list[Mapping[Node, Floats]] = []
        self.is_sound: Flags = np.ones(self.size, bool)
        self.details: dict[str, dict[str, Floats]] = {}
        self.samples: dict[str, dict[int, Floats]] = {name: {} for name in om.sampled}
        self._subsets: dict[Kernel, Fields] = {}

    @property
    def year(self) -> int:
        return len(self.records)

    def varied(self, kernel: Kernel) -> Fields:
        """A kernel's inputs that differ among replicates."""
        if kernel not in self._subsets:
            self._subsets[kernel] = {
                x.digest: self._varied[x.digest] for x in kernel.given if x.reads
            }
        return self._subsets[kernel]

    def compile(self) -> "Trajectories":
        """Compile the past's year and the future's side by side."""
        cells = (
            self.size,
            self.om.accounts.shape[0],
            len(self.om.positions),
            self.om.accounts.shape[1],
        )
        years = [partial(self.try_past_year), partial(self.try_year, np.zeros(cells))]
        list(in_parallel(operator.call, years))
        return self

    def run_history(
        self, years: int, ends: Iterator[Floats | YearResult] | None = None
    ) -> "Trajectories":
        """Run the first years as they were fitted.

        Args:
            ends: The stock with which each year is to end, but for the last of these years; or a
                result that is to stand for the whole year.
        """
        om = self.om
        kept = None
        # The fit to the data needs the whole history, even where a projection starts within it.
        stop = max(years, om.axes.history) if om.calibration.terms else years
        for year in range(stop):
            kept = self.fork() if year == years else kept
            end = None if ends is None else next(ends)
            if not isinstance(end, YearResult):
                end = self.try_past_year(None if year == years - 1 else end)
            self.accept(end)
        fitted = self.fork()
        if om.axes.next_start and om.calibration.terms:  # Its data read only how it starts.
            fitted.accept(self.try_past_year())
        calibration_outputs = fitted._evaluate_years(om.calibration)[1]
        self.details = {
            term.name: {name: np.asarray(x) for name, x in details.items()}
            for term, details in zip(om.calibration.terms, calibration_outputs, strict=True)
        }
        if kept is not None:
            self.state = kept.state
            self.records = kept.records
            self.is_sound = kept.is_sound
        return self

    def after(self, other: "Trajectories") -> "Trajectories":
        """Take over the history of other trajectories that have the same one."""
        self.state = other.state
        self.records = list(other.records)
        self.is_sound = other.is_sound
        self.details = other.details
        return self

    def fork(self) -> "Trajectories":
        """A copy that can be advanced without altering these."""
        twin = copy.copy(self)
        twin.records = list(self.records)
        twin.samples = {n: dict(x) for n, x in self.samples.items()}
        return twin

    def try_past_year(self, end: Floats | None = None) -> YearResult:
        """Run the next year as it was fitted, without accepting it, and to any stock given."""
        return self.run(
            self.om.past, [np.full(self.state[0].shape, np.nan) if end is None else end]
        )

    def try_year(self, drivers: ByCell) -> YearResult:
        """Run the next year without accepting it. Drivers are of the fleets that fish."""
        return self.run(self.om.future, [self.laid_out(drivers)])

    def laid_out(self, drivers: ByCell) -> Floats:
        """The drivers of the fleets that fish, in the shape of the driver input."""
        om = self.om
        every = np.zeros((*drivers.shape[:2], om.axes.size("fleet"), drivers.shape[3]))
        every[:, :, om.positions] = drivers
        return every.reshape(len(every), *om.driver_input.shape.values())

    def accept(self, result: YearResult) -> None:
        """Make a year's result the latest state."""
        self.state = result.state
        self.is_sound = self.is_sound & (result.least >= -1e-6)
        self.records.append(result.records)

    def observe(self, result: YearResult, seed: int, replicates: np.ndarray, error: float) -> None:
        """Draw the data of the year just accepted, with the sds of single values times `error`."""
        year = self.year - 1
        for name, drawn in self._draws(result, year, self.om.sampled, (seed, replicates), error):
            if (early := self.samples[name].get(year)) is not None:
                drawn = np.where(np.isnan(early), drawn, early)
            self.samples[name][year] = drawn

    def observe_start(self, seed: int, replicates: np.ndarray, error: float) -> None:
        """Draw the surveys that come before the next year's decision. Its other data are NaN."""
        early = {name: self.om.year_starts.surveys(name, self.year) for name in self.om.sampled}
        if names := [name for name, x in early.items() if x.any()]:
            draws = self._draws(self._unfished(), self.year, names, (seed, replicates), error)
            for name, drawn in draws:
                self.samples[name][self.year] = np.array(drawn, float)
                self.samples[name][self.year][:, ~early[name]] = np.nan

    def _unfished(self) -> YearResult:
        """The next year with no fishing, from which only its start may be read."""
        steps, areas = self.om.accounts.shape
        return self.try_year(np.zeros((self.size, steps, len(self.om.positions), areas)))

    def _draws(
        self,
        result: YearResult,
        year: int,
        names: Collection[str],
        stream: tuple[int, np.ndarray],
        error: float,
    ) -> Iterator[tuple[str, Floats]]:
        seed, replicates = stream
        om = self.om
        for (name, design), details in zip(om.sampled.items(), result.predictions, strict=True):
            term = om.terms[name]
            if year < design.history or name not in names:
                continue
            if isinstance(term, ValueTerm):
                fitted = {key: x[:, design.template_rows] for key, x in self.details[name].items()}
                predicted = np.asarray(details["predicted"]) * fitted["catchability"]
                details = {**fitted, "predicted": predicted, "sd": error * fitted["sd"]}
            keys = (np.int64(seed), np.uint32(zlib.crc32(name.encode())), np.uint32(year))
            drawn = np.asarray(kernels.observe(term, keys, (replicates, details)))
            yield name, drawn[:, design.repeated_in(year)]

    def between(self, first: int, stop: int | None = None) -> Records:
        """The records of some years, by replicate and year."""
        years = self.records[max(first, 0) : stop]
        return lambda node: np.stack([records[node] for records in years], axis=1)

    def outputs(self) -> dict[str, Floats]:
        """Each output by replicate and year, and then along its other axes."""
        om = self.om
        read = self.between(0)
        late = dict(
            zip(
                om.multi_year_outputs.outputs,
                self._evaluate_years(om.multi_year_outputs)[0],
                strict=True,
            )
        )
        return {
            name: np.asarray(late[x.node])[:, : self.year] if x.node in late else read(x.node)
            for name, x in om.outputs.items()
        }

    def known_outputs(self) -> dict[str, tuple[Output, Floats]]:
        """The true outputs so far, as a perfect assessment would estimate them.

        With `next_start`, those of the start of a year have the next year too.
        """
        early = self.om.year_starts.outputs(self.year)
        years = [*self.records, self._unfished().records] if early else self.records
        return {
            name: (x, np.stack([y[x.node] for y in years[: self.year + (name in early)]], axis=1))
            for name, x in self.om.timely_outputs.items()
        }

    def by_region(
        self, name: str, key: str, regions: Regions, records: Records | None = None
    ) -> Floats:
        """An output in some regions, in all years so far unless other records are given."""
        om = self.om
        known = om.timely_outputs
        if name not in known:
            raise om.plan.error(
                key,
                f"'{name}' is not an output that is known year by year.",
                f"{choices(name, known)} Or add it in [outputs].",
                code="unknown_name",
            )
        return in_regions(
            om.plan, known[name], (records or self.between(0))(known[name].node), regions, key
        )

    def run(self, kernel: YearKernel, drivers: list[Floats]) -> YearResult:
        """Run the next year by any of the kernels, without accepting it."""
        shared = self.data[kernel], np.int64(self.year)
        state, records, predictions, least = kernels.advance(
            kernel, shared, (self.varied(kernel), self.state, drivers)
        )
        return YearResult(
            state,
            dict(zip(kernel.kept, map(np.asarray, records), strict=True)),
            predictions,
            np.asarray(least),
        )

    def _evaluate_years(self, kernel: MultiYearKernel) -> Any:
        if not kernel.outputs and not kernel.terms:
            return [], []
        read = self.between(0)
        records = []
        for node in kernel.recorded:
            shape = (self.size, node.shape["year"], *cells_of(node).values())
            # No row of data reads a year that was not run, but an output may.
            padded = np.full(shape, 1.0 if kernel.terms else np.nan)
            padded[:, : self.year] = read(node)[:, : node.shape["year"]]
            records.append(padded)
        return kernels.evaluate_years(kernel, self.data[kernel], (self.varied(kernel), records))


def in_regions(
    plan: Plan[Common], output: Output, values: Floats, regions: Regions, key: str
) -> Floats:
    """An output's values in some regions, which become its last axis."""
    labels = output.labels.get("area", (ALL,))
    if output.labels.keys() - {"year", "area"} or not set(regions.labels) <= set(labels):
        raise plan.error(
            key,
            f"'{output.name}' should have one value a year in each of "
            f"{', '.join(map(str, regions.labels))}.",
            "Name an output that has.",
        )
    values = values if "area" in output.labels else values[..., None]
    return values[..., [labels.index(label) for label in regions.labels]]
