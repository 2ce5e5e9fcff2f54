"""What the fleets of an operating model tell an assessment: their catches, efforts or closures."""

from typing import NamedTuple

import numpy as np

from ispm.advice.operating_model.closed_fleets import years_fished
from ispm.advice.operating_model.model import OperatingModel
from ispm.advice.operating_model.trajectories import Trajectories
from ispm.fields.field import Field
from ispm.fields.graph import walk
from ispm.numerics.arrays import Floats
from ispm.spec.document import schema
from ispm.spec.model import Model
from ispm.spec.resolve.scope import BuildContext
from ispm.tables.keys import Cells

_REPORTED = "_reported"
_CELL = ("step", "fleet", "area")


class _Report(NamedTuple):
    """Where a fleet's report stands in the operating model's accounts.

    Attributes:
        shared: If its rate is estimated: which of step (1) and area (2) one estimate spans.
    """

    entry: str
    fleet: int
    shared: tuple[int, ...] | None = None


class ReportedFishing:
    """The drivers of an estimation model's fleets, as the operating model reports them.

    Args:
        fitted: The assessment, through its last real year.
        key: Where the plan asks for it.

    Attributes:
        spec: The assessment's, with those drivers.
    """

    def __init__(self, om: OperatingModel, fitted: Model, key: str) -> None:
        self.om = om
        self.fitted = fitted
        self.key = key
        spec = fitted.spec
        is_later = f"year > {fitted.axes.last_year}"
        self._reports: dict[int, _Report] = {}
        fleets = dict(spec.fleets)
        for position, (name, fleet_settings) in enumerate(spec.fleets.items()):
            if (report := self._report_of(position, name, fleet_settings)) is None:
                continue
            self._reports[position] = report
            past = (
                fleet_settings.driven_by if fleet_settings.driver is None else fleet_settings.driver
            )
            driver = (
                f"where({is_later}, {_REPORTED}, {past})"
                if report.shared is None
                else f"where({is_later}, {_REPORTED}, 1) * ({past})"
            )
            fleets[name] = fleet_settings.model_copy(update={"driver": driver})
        self.spec = spec.model_copy(update={"fleets": fleets})

    def supply(self, context: BuildContext) -> None:
        """Give the lengthened assessment the input that its drivers read."""
        self._shape = context.axes.shape(["year", *_CELL])
        ones = Field(np.ones(tuple(self._shape.values())), tuple(self._shape))
        context.supplied[_REPORTED] = context.inputs.supply(_REPORTED, ones)

    def require_rates(self, model: Model) -> None:
        """Refuse a lengthened assessment that has no rate to estimate for a fleet that fishes."""
        names = self.om.accounts.fleets
        for position, report in self._reports.items():
            if report.shared is None or not self._may_fish(position, report.fleet):
                continue
            if not years_fished(model, position)[self.fitted.axes.years : self.om.period.end].any():
                raise self.om.plan.error(
                    self.key,
                    f"its rate for '{names[report.fleet]}' is 0 after "
                    f"{self.fitted.axes.last_year}, so it could not fit that fleet's catches.",
                    "Say when the fleet fishes with listed(TABLE), in its driver or in the 'cells' "
                    "of its parameter.",
                    code="unsupported",
                )

    def so_far(self, trajectories: Trajectories, replicate: int) -> Floats:
        """Drivers by year, step, fleet and area. For an estimated rate, 0 if closed, else 1."""
        history = self.fitted.axes.years
        accounts = self.om.accounts
        reported = np.zeros([self._shape["year"], *map(self.fitted.axes.size, _CELL)])
        if trajectories.year > history:
            records = trajectories.between(history)
            actual = {x: accounts.read(x, records) for x in ("landed", "rate")}
            actual["effort"] = accounts.effort(records)
            for position, (entry, fleet, shared) in self._reports.items():
                values = actual[entry][replicate, :, :, fleet]
                if shared is not None:  # A rate that is closed throughout is left to its catch.
                    values = np.where(values.any(axis=shared, keepdims=True), values > 0, 1.0)
                reported[history : trajectories.year, :, position] = values
        return reported

    def as_inputs(self, reported: Floats) -> dict[str, Floats]:
        """The reports as an input of the estimation model."""
        return {_REPORTED: reported.reshape(tuple(self._shape.values()))}

    def allow_catch(self, reported: Floats, cells: Cells) -> bool:
        """Whether the assessment could predict any catch in these cells of one year's reports."""
        is_open = reported > 0
        for position, fleet in enumerate(self.spec.fleets.values()):
            is_open[:, position] |= position not in self._reports and fleet.driven_by is not None
        along = (cells.get(x, range(size)) for x, size in zip(_CELL, is_open.shape, strict=True))
        return bool(is_open[np.ix_(*map(list, along))].any())

    def _may_fish(self, position: int, fleet: int) -> bool:
        control = next(x for x in self.om.controls if fleet in x.fleets)
        recent = years_fished(self.fitted, position)[-self.om.plan.settings.recent_years :]
        return control.orders_fishing if control.key else bool(recent.any())

    def _report_of(
        self, position: int, name: str, fleet_settings: schema.FleetSettings
    ) -> _Report | None:
        if fleet_settings.driven_by is None:
            return None
        fitted = self.fitted
        accounts = self.om.accounts
        fleet = accounts.fleets.index(name) if name in accounts.fleets else None
        read = list(walk(x.driver for x in fitted.fishing_by(position)))
        entry = {"catch": "landed", "effort": "effort"}.get(fleet_settings.driven_by, "rate")
        if entry == "rate" and any(x.reads for x in read):
            names = fitted.inputs.parameters_in(read)
            estimated_by = {
                fitted.axes[axis].base
                for key, parameter in fitted.spec.parameters.items()
                if "year" in parameter.by and key in names
                for axis in parameter.by
            }
            if not estimated_by:
                raise self.om.plan.error(
                    self.key,
                    f"the rate of '{name}' is estimated, but not year by year, and no fleet "
                    "reports its true rate.",
                    "Drive it by effort, with a catchability.",
                    code="unsupported",
                )
            shared = tuple(k for k, x in enumerate(("step", "area"), 1) if x not in estimated_by)
            return None if fleet is None else _Report(entry, fleet, shared)
        if (
            fleet is None
            or (entry == "effort" and not accounts.by_effort[fleet])
            or (entry == "landed" and (fleet_settings.catch_in == "weight") != accounts.is_weighed)
        ):
            raise self.om.plan.error(
                self.key,
                f"the operating model cannot report the {fleet_settings.driven_by} of "
                f"'{name}' in the unit that it takes.",
                "Drive the fleet alike in both.",
                code="unsupported",
            )
        return _Report(entry, fleet)
