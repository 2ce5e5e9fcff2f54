"""A block of replicates on their way through the years."""

import copy
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ispm.advice.operating_model import kernels
from ispm.advice.operating_model.fleet_accounts import Records
from ispm.advice.operating_model.kernels import Fields, Review, Stage, Static, cells_of
from ispm.advice.operating_model.model import World
from ispm.advice.plan.plan import Plan
from ispm.advice.plan.regions import Regions
from ispm.advice.plan.schema import Common
from ispm.errors import choices
from ispm.fields.graph import Node
from ispm.numerics.arrays import Flags, Floats, Values
from ispm.numerics.threads import in_parallel
from ispm.observations.values import ValueTerm
from ispm.spec.population.outputs import ALL, Output


@dataclass(frozen=True)
class Attempt:
    """A year that has been run, and may yet be run again with other controls."""

    state: list[Values]
    records: Mapping[Node, Floats]
    predictions: list[dict[str, Values]]
    least: Floats


class Course:
    """Nothing of a year exists until it is run, so no decision can depend on it.

    Attributes:
        year: The position of the next year to run.
        is_sound: Whether each replicate's numbers have all been finite, and none negative.
        details: How each data set of single values fits the history, by replicate and row.
        samples: The data of each future year, by replicate and the rows that the year repeats.
    """

    def __init__(
        self,
        world: World,
        inputs: Mapping[str, Floats],
        data: Mapping[Static, Fields] | None = None,
    ) -> None:
        self.world, self.data = world, data or world.usual_data
        self.state, self._varied = kernels.open_block(
            world.opening, self.data[world.opening], inputs
        )
        self.size = len(self.state[0])
        self.records: list[Mapping[Node, Floats]] = []
        self.is_sound: Flags = np.ones(self.size, bool)
        self.details: dict[str, dict[str, Floats]] = {}
        self.samples: dict[str, dict[int, Floats]] = {name: {} for name in world.sampled}
        self._subsets: dict[Static, Fields] = {}

    @property
    def year(self) -> int:
        return len(self.records)

    def varied(self, static: Static) -> Fields:
        if static not in self._subsets:
            self._subsets[static] = {
                x.digest: self._varied[x.digest] for x in static.given if x.reads
            }
        return self._subsets[static]

    def compile(self) -> "Course":
        """Compile the past's year and the future's side by side."""
        cells = (
            self.size,
            self.world.accounts.shape[0],
            len(self.world.positions),
            self.world.accounts.shape[1],
        )
        years = [(self.world.past, []), (self.world.future, [self.laid_out(np.zeros(cells))])]
        list(in_parallel(lambda x: self._run(*x), years))
        return self

    def run_history(self, years: int) -> "Course":
        """Go through the first years as they were fitted."""
        world, kept = self.world, None
        # The fit to the data needs the whole history, even where a projection starts within it.
        for year in range(max(years, world.axes.history * bool(world.calibration.terms))):
            kept = self.fork() if year == years else kept
            self.accept(self._run(world.past, []))
        found = self._review(world.calibration)[1]
        self.details = {
            term.name: {name: np.asarray(x) for name, x in details.items()}
            for term, details in zip(world.calibration.terms, found, strict=True)
        }
        if kept is not None:
            self.state, self.records, self.is_sound = kept.state, kept.records, kept.is_sound
        return self

    def after(self, other: "Course") -> "Course":
        """Take over the history of a course that has the same."""
        self.state, self.records = other.state, list(other.records)
        self.is_sound, self.details = other.is_sound, other.details
        return self

    def fork(self) -> "Course":
        twin = copy.copy(self)
        twin.records, twin.samples = (
            list(self.records),
            {n: dict(x) for n, x in self.samples.items()},
        )
        return twin

    def attempt(self, controls: Floats) -> Attempt:
        """Run the next year, given controls by replicate, step, fleet that fishes, and area."""
        return self._run(self.world.future, [self.laid_out(controls)])

    def laid_out(self, controls: Floats) -> Floats:
        world = self.world
        every = np.zeros((*controls.shape[:2], world.axes.size("fleet"), controls.shape[3]))
        every[:, :, world.positions] = controls
        return every.reshape(len(every), *world.control.shape.values())

    def accept(self, attempt: Attempt) -> None:
        self.state, self.is_sound = attempt.state, self.is_sound & (attempt.least >= -1e-6)
        self.records.append(attempt.records)

    def observe(self, attempt: Attempt, seed: int, replicates: np.ndarray, error: float) -> None:
        """Draw the data of the year just accepted, with the sds of single values times `error`."""
        world, year = self.world, self.year - 1
        for (name, design), found in zip(world.sampled.items(), attempt.predictions, strict=True):
            term = world.terms[name]
            if year < design.history:
                continue
            if isinstance(term, ValueTerm):
                fitted = {key: x[:, design.models] for key, x in self.details[name].items()}
                predicted = np.asarray(found["predicted"]) * fitted["catchability"]
                found = {**fitted, "predicted": predicted, "sd": error * fitted["sd"]}
            keys = (np.int64(seed), np.uint32(zlib.crc32(name.encode())), np.uint32(year))
            drawn = np.asarray(kernels.observe(term, keys, (replicates, found)))
            self.samples[name][year] = drawn[:, design.repeated_in(year)]

    def between(self, first: int, stop: int | None = None) -> Records:
        """The records of some years, by replicate and year."""
        years = self.records[max(first, 0) : stop]
        return lambda node: np.stack([records[node] for records in years], axis=1)

    def outputs(self) -> dict[str, Floats]:
        """Each output by replicate and year, and then along its other axes."""
        world, read = self.world, self.between(0)
        late = dict(zip(world.hindsight.outputs, self._review(world.hindsight)[0], strict=True))
        return {
            name: np.asarray(late[x.node])[:, : self.year] if x.node in late else read(x.node)
            for name, x in world.outputs.items()
        }

    def known_outputs(self) -> dict[str, tuple[Output, Floats]]:
        """What a perfect assessment would tell."""
        read = self.between(0)
        return {name: (x, read(x.node)) for name, x in self.world.timely_outputs.items()}

    def by_region(
        self, name: str, key: str, regions: Regions, records: Records | None = None
    ) -> Floats:
        """An output in some regions, in all years so far unless other records are given."""
        world = self.world
        known = world.timely_outputs
        if name not in known:
            raise world.plan.error(
                key,
                f"'{name}' is not an output that is known year by year. {choices(name, known)} Or "
                "add it in [outputs].",
            )
        return in_regions(
            world.plan, known[name], (records or self.between(0))(known[name].node), regions, key
        )

    def _run(self, stage: Stage, controls: list[Floats]) -> Attempt:
        shared = self.data[stage], np.int64(self.year)
        state, records, predictions, least = kernels.advance(
            stage, shared, (self.varied(stage), self.state, controls)
        )
        return Attempt(
            state,
            dict(zip(stage.kept, map(np.asarray, records), strict=True)),
            predictions,
            np.asarray(least),
        )

    def _review(self, static: Review) -> Any:
        if not static.outputs and not static.terms:
            return [], []
        read, records = self.between(0), []
        for node in static.recorded:
            shape = (self.size, node.shape["year"], *cells_of(node).values())
            # No row of data reads a year that was not run, but an output may.
            padded = np.full(shape, 1.0 if static.terms else np.nan)
            padded[:, : self.year] = read(node)[:, : node.shape["year"]]
            records.append(padded)
        return kernels.review(static, self.data[static], (self.varied(static), records))


def in_regions(
    plan: Plan[Common], output: Output, values: Floats, regions: Regions, key: str
) -> Floats:
    """An output's values in some regions, which become its last axis."""
    labels = output.labels.get("area", (ALL,))
    if output.labels.keys() - {"year", "area"} or not set(regions.labels) <= set(labels):
        raise plan.error(
            key,
            f"'{output.name}' should have one value a year in each of "
            f"{', '.join(map(str, regions.labels))}. Name an output that has.",
        )
    values = values if "area" in output.labels else values[..., None]
    return values[..., [labels.index(label) for label in regions.labels]]
