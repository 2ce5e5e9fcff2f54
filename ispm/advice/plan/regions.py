"""Areas, zones and the whole stock, as sets of areas."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ispm.advice.plan import schema
from ispm.advice.plan.plan import Plan
from ispm.errors import choices, listing
from ispm.fields.axes import Label, as_label
from ispm.numerics.arrays import Floats
from ispm.spec.population.outputs import ALL, regions_of
from ispm.spec.resolve.scope import BuildContext

Item = TypeVar("Item")


@dataclass(frozen=True, eq=False)
class Regions:
    """Labelled sets of areas.

    Attributes:
        members: A row for each, with 1 in the columns of its areas.
    """

    labels: tuple[Label, ...]
    members: Floats

    def __len__(self) -> int:
        return len(self.labels)

    def total(self, by_area: Floats) -> Floats:
        """The sum over each region's areas, along the last axis."""
        return by_area @ self.members.T

    def spread(self, by_region: Floats) -> Floats:
        """Each area's own region's value, where the regions do not overlap."""
        return by_region @ self.members

    def cut_by(self, others: "Regions") -> "Regions":
        """The parts of these that lie in each of some others, or in none of them."""
        cutters = np.vstack([others.members, 1 - others.members.sum(axis=0)])
        parts = (self.members[:, None] * cutters).reshape(-1, cutters.shape[1])
        parts = parts[parts.any(axis=1)]
        return Regions(tuple(range(len(parts))), parts)

    def positions(self, others: "Regions") -> list[int]:
        """Where each of some other regions stands among these."""
        return [self.labels.index(label) for label in others.labels]


class Geography:
    """A model's regions.

    Attributes:
        every: The areas, the zones and the total, as an output has them.
        zones: Those that are managed: the zones, or else the whole stock.
        reported: The zones and the total.
    """

    def __init__(self, context: BuildContext, plan: Plan[schema.Common]) -> None:
        self.plan = plan
        axes = context.axes
        self.every = Regions(*regions_of(context))
        has_zones = "zone" in axes and axes["zone"].base == "area"
        self.zones = self._of(axes["zone"].labels if has_zones else [ALL])
        self.whole = self._of([ALL])
        self.reported = self._of(dict.fromkeys([*self.zones.labels, ALL]))

    def _of(self, labels: Iterable[Label]) -> Regions:
        chosen = tuple(labels)
        return Regions(chosen, self.every.members[[self.every.labels.index(x) for x in chosen]])

    def named(self, names: Iterable[Label], key: str) -> Regions:
        """Regions that do not overlap."""
        labels = [as_label(name) for name in names]
        for label in labels:
            if label not in self.every.labels:
                advice = choices(label, self.every.labels)
                raise self.plan.error(
                    key, f"'{label}' is not an area or a zone.", advice, code="unknown_name"
                )
        members = self._of(labels)
        if (members.members.sum(axis=0) > 1).any():
            raise self.plan.error(
                key, f"{listing(labels)} overlap.", "Name each area only once.", code="duplicate"
            )
        return members

    def each(
        self, by_region: Mapping[str, Item], regions: Regions, key: str, *, is_amount: bool = False
    ) -> list[Item]:
        """A setting for each region. One setting serves them all, unless it is an amount."""
        by_label = {as_label(name): value for name, value in by_region.items()}
        if list(by_label) == [ALL] and (len(regions) == 1 or not is_amount):
            return [by_label[ALL]] * len(regions)
        if set(by_label) != set(regions.labels):
            whole = " Or give the rule by = 'all'." if is_amount and list(by_label) == [ALL] else ""
            raise self.plan.error(
                key,
                f"give it for each of {listing(regions.labels)}, as in "
                f"{{ {regions.labels[0]} = ... }}, and for nothing else.{whole}",
            )
        return [by_label[label] for label in regions.labels]
