"""What all reference points start from: the history, the pattern of fishing and the recruits.

Each is worked out at the estimates and just beside them, for standard errors.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from ispm.advice.operating_model.allocation import mean_rate
from ispm.advice.operating_model.builder import build_operating_model
from ispm.advice.operating_model.conditioning import ConditionedModel
from ispm.advice.operating_model.fleet_accounts import FleetAccounts, Records, chosen_fleets
from ispm.advice.operating_model.kernels import Kernel, YearKernel
from ispm.advice.operating_model.model import OperatingModel, ProjectionPeriod
from ispm.advice.operating_model.stock_status import StockStatus
from ispm.advice.operating_model.trajectories import Trajectories
from ispm.advice.plan import schema
from ispm.advice.plan.plan import Plan
from ispm.advice.plan.reference_schema import ReferencePoints
from ispm.advice.reference_points.inputs import FutureRecruits, cell_formula, natural_mortality
from ispm.advice.reference_points.settings import FISHING, averaged_years, averages_of
from ispm.advice.shapes import ByCell, CellRecords
from ispm.advice.simulation.wording import recent_years
from ispm.errors import Message, choices
from ispm.fields.graph import Node, Reads
from ispm.numerics.arrays import Floats
from ispm.numerics.threads import in_parallel
from ispm.spec.population.outputs import ALL, Output

PointValues: TypeAlias = dict[str | tuple[str, str], Floats]
"""Quantities, each by perturbation and then by the zones and the total.

One fleet's quantity has the key (quantity, fleet).
"""

STEP = 1e-4
"""In standard errors: how far each perturbation but the first lies from the estimates."""

INDICATOR = "<indicator>"
"""The key of the stock-status indicator among a point's values."""

SHORTFALL = "<shortfall>"
"""The key of the share of the held catches that the stock cannot supply."""

_NO_FISHING = 1e-12  # A model that estimates ln F has a rate like this for a closed year.
_OURS = (
    *("F", "relative_effort", "spr", "depletion", "indicator", "relative_to_target", "dead_catch"),
    *("yield_per_recruit", "eggs_per_recruit", "value_per_recruit", "pot_lifts", "revenue"),
    *("profit", "area", "minimum_size"),
)


class ReferencePoint(NamedTuple):
    """A reference point, and the positions of the regions where its values hold."""

    name: str
    values: PointValues
    regions: list[int]


def shown_as(output: str) -> str:
    """An output's name among a point's values, none of which it may replace."""
    return f"{output}_output" if output in _OURS else output


def is_of_one_year(output: Output, *axes: str) -> bool:
    """Whether an output is of the stock in one year, by area and just these further axes."""
    return (
        output.node.reads_stock
        and Reads.WHOLE_HISTORY not in output.node.reads
        and output.labels.keys() - {"year", "area"} == set(axes)
    )


class Baseline:
    """A fit's history, and the year after it as a function of a multiplier on some fleets' F.

    Attributes:
        count: How many perturbations there are: none (the estimates), and one for each free
            parameter. Their finite differences give standard errors.
        scaled, held_at_catch: Positions among the fleets that fish.
        fishing_years: The positions of the years whose mean sets each fleet's rate or catch.
        was_closed: Whether the scaled fleets did not fish then, and so take all years' pattern.
        drivers: Each fleet's rate, or its catch if that is held, at a multiplier of 1.
        recent_rate: The F of the scaled fleets at that multiplier, by perturbation and region.
        limit_quantity: Which quantity of the point `ofl` is the overfishing limit, if there is one.
    """

    def __init__(self, conditioned: ConditionedModel, plan: Plan[ReferencePoints]) -> None:
        settings = plan.settings
        self.plan = plan
        self.conditioned = conditioned
        self.om = om = _operating_model(conditioned, plan)
        self.regions = om.geography.reported
        self.status = StockStatus(om)
        self.warnings = list[Message]()
        self._choose_fleets()
        self.fishing_years = averaged_years(plan, om.context, FISHING) or recent_years(om)
        self.recruits = FutureRecruits(om, plan)
        self.pattern = cell_formula(om, settings.fishing_pattern, "fishing_pattern")
        self.natural_mortality = natural_mortality(om, plan, self.scaled)
        self._check_limit(has_errors=conditioned.normal is not None)
        self.next_year = self._next_year_kernel()
        further = [self.next_year, *self._further_kernels()]
        wanted = [*self.recruits.recorded, *([self.pattern] if self.pattern else [])]
        past = replace(om.past, kept=tuple(dict.fromkeys([*om.past.kept, *wanted])))
        limits = [*om.limits, *self.recruits.limits]
        self.om = replace(om, past=past, limits=limits, further_kernels=further)
        self._run_history(conditioned)
        self._set_pattern()
        self.mean_recruits = [
            self.past_mean(node, self.recruits.years) for node in self.recruits.recorded
        ]

    def _further_kernels(self) -> list[Kernel]:
        """Other kernels that will be run on the history."""
        return []

    def _choose_fleets(self) -> None:
        plan = self.plan
        fleets = self.om.accounts.fleets
        held = plan.settings.held_at_catch
        self.held_at_catch = [fleets.index(name) for name in held]
        free = [name for name in fleets if name not in held]
        if not free:
            raise plan.error(
                "held_at_catch",
                "it holds every fleet, so none is left to scale.",
                "Leave one out.",
                code="conflict",
            )
        landing = [name for name in free if self.om.lands[fleets.index(name)]]
        self.scaled = chosen_fleets(plan, fleets, plan.settings.fleets or landing or free, "fleets")
        self.is_scaled = np.isin(np.arange(len(fleets)), self.scaled)[:, None]

    def _check_limit(self, *, has_errors: bool) -> None:
        om = self.om
        rule = self.plan.settings.overfishing_limit
        self.limit_quantity: str | None = None
        self.biomass_years = range(0)
        if rule is None:
            return
        if rule.biomass_years is not None:
            key = "overfishing_limit.biomass_years"
            self.biomass_years = om.span(rule.biomass_years, key, om.axes.history)
        known = {
            name: shown_as(name)
            for name, x in om.timely_outputs.items()
            if is_of_one_year(x) and name != self.status.quantity
        } | {"dead_catch": "dead_catch", "catch": "catch"}
        if rule.quantity not in known:
            raise self.plan.error(
                "overfishing_limit.quantity",
                f"'{rule.quantity}' is not an output of catch with one value a year.",
                choices(rule.quantity, known),
                code="unknown_name",
            )
        self.limit_quantity = known[rule.quantity]
        acceptable = self.plan.settings.acceptable_catch
        if acceptable and acceptable.p_star and not (has_errors or acceptable.extra_sd):
            raise self.plan.error(
                "acceptable_catch.p_star",
                "the model has no standard errors, so the limit has no distribution.",
                "Fit it; or give the whole log sd as 'extra_sd', or a 'buffer' instead.",
                code="missing",
            )

    def _next_year_kernel(self) -> YearKernel:
        future = self.om.future
        kept = (*future.kept, *([self.natural_mortality] if self.natural_mortality else []))
        if not self.recruits.is_constant:
            return replace(future, kept=kept)
        return replace(
            future,
            schedule=self.recruits.constant(future.schedule),
            controls=(*future.controls, *self.recruits.inputs),
            kept=kept,
        )

    def _run_history(self, conditioned: ConditionedModel) -> None:
        om = self.om
        values = conditioned.estimates[None]
        if conditioned.normal is not None:
            values = np.concatenate(
                [values, conditioned.normal.moved(STEP * np.eye(len(conditioned.normal.free)))]
            )
        self.count = len(values)
        values = conditioned.lengthened(values)
        om.check(values[0])
        self.block_size = min(om.block_size, self.count)

        def run(block: int) -> Trajectories:
            inputs = om.inputs(values[self._members(block)], None, om.axes.history)
            return Trajectories(om, inputs).run_history(om.axes.history)

        self.blocks = [run(0), *in_parallel(run, range(1, -(-self.count // self.block_size)))]

    def _members(self, block: int) -> list[int]:
        """The perturbations of a block. The last is filled up with repeats."""
        first = block * self.block_size
        return [min(k, self.count - 1) for k in range(first, first + self.block_size)]

    def _set_pattern(self) -> None:
        rate, landed = self._mean_fishing(self.fishing_years)
        self.was_closed = bool((rate[0] * self.is_scaled).sum() < _NO_FISHING)
        if self.was_closed:
            ever = self._mean_fishing(range(self.om.axes.history))
            rate, landed = (
                np.where(self.is_scaled, old, new)
                for old, new in zip(ever, (rate, landed), strict=True)
            )
        catch, effort = (x[:, :, self.scaled].sum(axis=(1, 2)) for x in (landed, rate))
        self.weights = np.where(catch.any(axis=1, keepdims=True), catch, effort)
        is_held = np.isin(np.arange(rate.shape[2]), self.held_at_catch)[:, None]
        self.drivers = np.where(is_held, landed, rate)
        self.recent_rate = self.fishing(self.drivers)
        if not self.recent_rate[0, -1] > _NO_FISHING:
            raise self.plan.error(
                "fleets",
                "those that are scaled never fished, so there is no pattern to scale.",
                "Name others, or give a 'fishing_pattern'.",
                code="insufficient_data",
            )

    def _mean_fishing(self, years: range) -> tuple[Floats, Floats]:
        """Each fleet's mean rate and landings in some years, by perturbation and cell."""
        spans = [x.between(years.start, years.stop) for x in self.blocks]
        rate, landed = (
            self.joined(self.om.accounts.read(entry, x).mean(axis=1) for x in spans)
            for entry in ("rate", "landed")
        )
        if self.pattern is not None:
            rate = self.by_cell(self.pattern, years)
            self._check_pattern(rate[0])
        return rate, landed

    def _check_pattern(self, rate: Floats) -> None:
        om = self.om
        if not (rate >= 0).all():
            raise self.plan.error("fishing_pattern", "it is an F, so it should be 0 or more.")
        fished = {
            (x.step, om.positions.index(fleet.position))
            for x in om.future.schedule
            for fleet in getattr(x.event, "fleets", ())
        }
        for step, fleet in np.argwhere(rate.max(axis=-1) > _NO_FISHING).tolist():
            if (step, fleet) not in fished:
                raise self.plan.error(
                    "fishing_pattern",
                    f"it has '{om.accounts.fleets[fleet]}' fish in a step in which it never did.",
                    "Make it 0 there.",
                )

    def past_mean(self, node: Node, years: range) -> Floats:
        """The mean of a node that the history records, by perturbation and its own axes."""
        spans = (x.between(years.start, years.stop) for x in self.blocks)
        return self.joined(read(node).mean(axis=1) for read in spans)

    def by_cell(self, node: Node, years: range) -> ByCell:
        """That mean of a node by step, fleet and area, for the fleets that fish."""
        axes = self.om.axes
        cell = ("step", "fleet", "area")
        values = self.past_mean(node, years).reshape(-1, *(node.shape.get(x, 1) for x in cell))
        every = np.broadcast_to(values, (self.count, *map(axes.size, cell)))
        return every[:, :, self.om.positions]

    def joined(self, blocks: Iterable[Floats]) -> Floats:
        """The arrays of all blocks as one, by perturbation."""
        return np.concatenate(list(blocks))[: self.count]

    def fishing(self, rate: CellRecords, fleet: int | None = None) -> Floats:
        """The F of the scaled fleets, or of one fleet, by perturbation, any years, and region."""
        weights = self.weights[: len(rate)].reshape(len(rate), *[1] * (rate.ndim - 4), -1)
        chosen = rate * self.is_scaled if fleet is None else rate[..., [fleet], :]
        return mean_rate(chosen, weights, self.regions)

    def rates(self, f_multiplier: float, n_perturbations: int) -> ByCell:
        """Each fleet's driver at an F multiplier. Below zero, no fleet fishes at all."""
        return self.drivers[:n_perturbations] * np.where(
            self.is_scaled, max(f_multiplier, 0.0), float(f_multiplier >= 0)
        )

    def threshold(self) -> Floats:
        """The threshold of the status indicator, by perturbation and region."""
        return self.joined(map(self.status.threshold, self.blocks))

    def history(self) -> Floats:
        """The status indicator, by perturbation, year and region."""
        return self.joined(map(self.status.indicator, self.blocks))

    def run_next_year(self, f_multiplier: float, n_perturbations: int) -> dict[Node, Floats]:
        """The records of the year after the fit, for the first perturbations."""
        recruits = self.mean_recruits if self.recruits.is_constant else []
        controls = [self.blocks[0].laid_out(self.rates(f_multiplier, self.count)), *recruits]
        blocks = [
            x.run(self.next_year, [control[self._members(k)] for control in controls]).records
            for k, x in enumerate(self.blocks[: -(-n_perturbations // self.block_size)])
        ]
        return {
            node: np.concatenate([x[node] for x in blocks])[:n_perturbations] for node in blocks[0]
        }

    def output_values(self, outputs: Mapping[str, Output], records: Records) -> PointValues:
        """Those outputs of one year that are by area alone, or by fleet and area."""
        fleets = list(self.om.context.spec.fleets)
        values: PointValues = {}
        for name, output in outputs.items():
            labels = output.labels.get("area", (ALL,))
            is_by_fleet = is_of_one_year(output, "fleet")
            if not (is_by_fleet or is_of_one_year(output)):
                continue
            cells = records(output.node)
            cells = cells.reshape(len(cells), -1, len(labels))
            lacking = np.full(cells.shape[:2], np.nan)
            by_region = np.stack(
                [
                    cells[..., labels.index(x)] if x in labels else lacking
                    for x in self.regions.labels
                ],
                axis=-1,
            )
            if is_by_fleet:
                values |= {(shown_as(name), fleets[k]): by_region[:, k] for k in self.om.positions}
            else:
                values[shown_as(name)] = by_region[:, 0]
        return values

    def fleet_values(self, accounts: FleetAccounts, records: Records) -> PointValues:
        """The catch of all fleets, each one's F and catch, and any shortfall in held catches."""
        rate, landed, gap = (accounts.read(x, records) for x in ("rate", "landed", "shortfall"))
        catches = {"catch": landed}
        if "discard_deaths" in accounts.entries:
            catches["dead_catch"] = landed + accounts.read("discard_deaths", records)
        values: PointValues = {
            ("F", name): self.fishing(rate, k) for k, name in enumerate(accounts.fleets)
        }
        for quantity, cells in catches.items():
            values[quantity] = self.regions.total(cells.sum(axis=(1, 2)))
            by_fleet = self.regions.total(cells.sum(axis=1))
            values |= {(quantity, name): by_fleet[:, k] for k, name in enumerate(accounts.fleets)}
        if self.held_at_catch:
            worst = -np.expm1(-gap[:, :, self.held_at_catch].max(axis=(1, 2, 3)))
            values[SHORTFALL] = np.repeat(worst[:, None], len(self.regions), axis=1)
        return values


def _operating_model(conditioned: ConditionedModel, plan: Plan[ReferencePoints]) -> OperatingModel:
    """The model of the year after the fit, in which each fleet is driven by a rate or a catch."""
    settings = plan.settings
    history = conditioned.model.axes.years
    fleets = [name for name, x in conditioned.model.spec.fleets.items() if x.driven_by]
    measures = {key: getattr(settings, key) for key in schema.Measures.model_fields}
    period = ProjectionPeriod(
        history,
        history + 1,
        recruitment=schema.FutureRecruitment(method="hold", years=settings.recruitment_years),
        averages=list(averages_of(plan, conditioned.extended.context)),
    )

    def built(held: list[str]) -> OperatingModel:
        controls = {
            name: schema.FleetControl.model_validate({"catch" if name in held else "F": 0.0})
            for name in fleets
        }
        scenario = schema.ScenarioSettings(**measures, fleets=controls)
        return build_operating_model(conditioned.extended, plan, scenario, period, deaths=True)

    om = built([])
    if not settings.held_at_catch:
        return om
    for k in chosen_fleets(plan, fleets, settings.held_at_catch, "held_at_catch"):
        if not om.lands[k]:
            raise plan.error(
                "held_at_catch",
                f"'{fleets[k]}' lands nothing, so it has no catch to hold.",
                "Leave it out, and it keeps its rate.",
            )
    return built(settings.held_at_catch)
