"""The stock against its threshold, which is stated or is set by some years of its own history."""

from collections.abc import Iterator

import numpy as np

from ispm.advice.operating_model.fleet_accounts import Records
from ispm.advice.operating_model.model import OperatingModel
from ispm.advice.operating_model.trajectories import Trajectories, in_regions
from ispm.advice.plan.regions import Regions
from ispm.advice.shapes import ByRegion, ByYearAndRegion
from ispm.errors import Message, as_message, listing
from ispm.fields.graph import Reads, State, walk
from ispm.numerics.arrays import Floats, ratio
from ispm.spec.population.outputs import ALL
from ispm.spec.roles import role_warnings

_OF_FISHING = ("F", "H", "landed")


def require_same_status(first: OperatingModel, other: OperatingModel, name: str) -> None:
    """Refuse a model that would be judged by another output than those that share its tables."""
    if other.status_output.name != first.status_output.name:
        raise first.plan.error(
            "reference.quantity",
            f"it is missing, and '{name}' would be judged by {other.status_output.name} where the "
            f"first model is judged by {first.status_output.name}.",
            "Name one output for all.",
            code="missing",
        )


def status_name(om: OperatingModel) -> str:
    """The stock-status indicator, in words."""
    where = " in the indicator areas" if om.plan.settings.reference.areas else ""
    return om.status_output.name + where


def status_warnings(om: OperatingModel) -> Iterator[Message]:
    """Warnings that the stock-status indicator may mislead."""
    quantity = om.status_output.name
    reference = om.plan.settings.reference
    is_guessed = reference.quantity is None and om.context.spec.roles.status is None
    if is_guessed and "egg" not in quantity:
        yield Message(
            "status_guessed",
            f"The model has no yearly output of eggs, so the stock is judged by {quantity}.",
            "If that is meant, name it as reference.quantity; if not, name the right one as "
            "roles.status.",
        )
    read = walk(
        [om.status_output.node],
        lambda node: Reads.EQUILIBRIUM in node.reads and not node.reads_stock,
    )
    if any(isinstance(node, State) and node.result in _OF_FISHING for node in read):
        yield Message(
            "status_reads_fishing",
            f"The stock is judged by {quantity}, which depends on catch or fishing mortality. "
            "Higher values are taken as healthier, so risks may be the wrong way round.",
            "Name an output of abundance as reference.quantity or roles.status.",
        )
    yield from map(as_message, role_warnings(om.scope, om.dynamics.schedule, om.outputs.values()))
    kept = [om.scope.fleet_curve(name, "retention") for name in om.accounts.fleets]
    shared = set(walk([om.status_output.node])) & set(walk(kept))
    for change, switch in om.scope.switches.items():
        if switch in shared and not change.is_random:
            yield Message(
                "status_not_comparable",
                f"{change.key} alters both what is landed and what {quantity} counts, so that is "
                "not comparable with its past.",
                "Judge the stock by an output that does not read it.",
                place=change.key,
            )


class StockStatus:
    """The stock-status indicator and its threshold.

    Arrays end with the zones and then, if there are several, the whole stock.

    Attributes:
        spans: The positions of each zone's reference years; none if there are no such years.
        values: Each zone's stated reference level, if it is given in their place.
    """

    def __init__(self, om: OperatingModel) -> None:
        self.om = om
        self.settings = om.plan.settings.reference
        geography = om.geography
        self.quantity = om.status_output.name
        self.regions = geography.reported
        zones = geography.zones
        self.spans: list[range] = []
        self.has_threshold = self.settings.has_threshold
        self.values = self._stated()
        if self.settings.years is not None:
            years = geography.each(self.settings.years, zones, "reference.years")
            self.spans = [om.span(x, "reference.years", om.period.start) for x in years]
        idle = sorted({"threshold", "limit"} & self.settings.model_fields_set)
        if idle and not self.has_threshold:
            raise om.plan.error(
                f"reference.{idle[0]}",
                "it needs reference.years, whose mean it is a share of, or reference.value.",
                code="missing",
            )
        self.factors = np.array(
            geography.each(self.settings.threshold, zones, "reference.threshold")
        )
        self._parts = {
            label: Regions((label,), row[None])
            for label, row in zip(zones.labels, zones.members, strict=True)
        }
        for zone, areas in self.settings.areas.items():
            key = f"reference.areas.{zone}"
            (label,) = geography.named([zone], key).labels
            if label not in zones.labels:
                raise om.plan.error(
                    key, "it is not a zone.", f"Use {listing(zones.labels)}.", code="unknown_name"
                )
            self._parts[label] = geography.named(areas, key)

    def _stated(self) -> Floats | None:
        if (value := self.settings.value) is None:
            return None
        key = "reference.value"
        plan = self.om.plan
        zones = self.om.geography.zones
        if self.settings.years is not None:
            raise plan.error(key, "reference.years is given too.", "Keep one.", code="conflict")
        if list(value) == [ALL] and len(zones) > 1:
            raise plan.error(
                key,
                "one number cannot be the threshold of every zone and of their total.",
                f"Give it for each zone, as in {{ {zones.labels[0]} = ... }}.",
            )
        return np.array(self.om.geography.each(value, zones, key), float)

    def indicator(self, trajectories: Trajectories, records: Records | None = None) -> Floats:
        """The quantity in the indicator areas."""
        status_output = self.om.status_output
        key = "reference.quantity"
        values = (records or trajectories.between(0))(status_output.node)
        if not self.settings.areas:
            return in_regions(self.om.plan, status_output, values, self.regions, key)
        parts = [
            in_regions(self.om.plan, status_output, values, x, key).sum(axis=-1)
            for x in self._parts.values()
        ]
        return self._with_total(np.stack(parts, axis=-1))

    def threshold(self, trajectories: Trajectories) -> ByRegion:
        """Each replicate's threshold, from its own history unless it is stated."""
        if self.values is not None:
            return self._with_total(np.tile(self.values * self.factors, (trajectories.size, 1)))
        past = self.indicator(trajectories, trajectories.between(0, self.om.period.start))
        if len(set(self.spans)) == len(set(self.factors)) == 1:
            return np.asarray(past[:, self.spans[0]].mean(axis=1) * self.factors[0])
        means = [past[:, span, zone].mean(axis=1) for zone, span in enumerate(self.spans)]
        return self._with_total(np.stack(means, axis=-1) * self.factors)

    def relative(self, trajectories: Trajectories) -> ByYearAndRegion:
        """The indicator over its threshold, by replicate, year and region."""
        return ratio(self.indicator(trajectories), self.threshold(trajectories)[:, None], np.nan)

    def _with_total(self, zones: Floats) -> Floats:
        if self.om.geography.zones.labels == (ALL,):
            return zones
        return np.concatenate([zones, zones.sum(axis=-1, keepdims=True)], axis=-1)
