"""The stock against the threshold that some years of its own history set."""

import numpy as np

from ispm.advice.accounts import Records, ratio
from ispm.advice.course import Course
from ispm.advice.regions import Regions
from ispm.advice.world import World
from ispm.errors import choices, listing
from ispm.numerics.arrays import Floats
from ispm.runs.labels import foremost_first
from ispm.spec.outputs import ALL


def quantity_of(world: World) -> str:
    """The output by which the stock is judged: by default eggs, or else the foremost."""
    given, names = world.plan.settings.reference.quantity, list(world.outputs)
    usual = [name for name in names if "egg" in name] or foremost_first(names)
    if given is None and usual:
        return usual[0]
    if given not in names:
        raise world.plan.error(
            "reference.quantity", f"'{given}' is not an output by year. {choices(given, names)}"
        )
    return str(given)


def stand_in_caution(world: World) -> list[str]:
    quantity = quantity_of(world)
    if world.plan.settings.reference.quantity is not None or "egg" in quantity:
        return []
    return [
        f"The model has no output of eggs, so the stock is judged by {quantity}. If that is "
        "meant, name it as reference.quantity."
    ]


class Status:
    """Arrays end with the zones and then, if there are several, the whole stock."""

    def __init__(self, world: World) -> None:
        self.world, self.given, geography = world, world.plan.settings.reference, world.geography
        self.quantity, self.regions, zones = quantity_of(world), geography.reported, geography.zones
        self.spans: list[range] = []
        if self.given.years is not None:
            years = geography.each(self.given.years, zones, "reference.years")
            self.spans = [world.span(x, "reference.years", world.conditions.start) for x in years]
        elif idle := sorted({"threshold", "limit"} & self.given.model_fields_set):
            raise world.plan.error(
                f"reference.{idle[0]}", "it needs reference.years, whose mean it is a share of."
            )
        self.factors = np.array(geography.each(self.given.threshold, zones, "reference.threshold"))
        self._parts = {
            label: Regions((label,), row[None])
            for label, row in zip(zones.labels, zones.members, strict=True)
        }
        for zone, areas in self.given.areas.items():
            key = f"reference.areas.{zone}"
            (label,) = geography.named([zone], key).labels
            if label not in zones.labels:
                raise world.plan.error(key, f"it is not a zone. Use {listing(zones.labels)}.")
            self._parts[label] = geography.named(areas, key)

    def indicator(self, course: Course, records: Records | None = None) -> Floats:
        """The quantity in the indicator areas."""
        key = "reference.quantity"
        if not self.given.areas:
            return course.by_region(self.quantity, key, self.regions, records)
        parts = [
            course.by_region(self.quantity, key, x, records).sum(axis=-1)
            for x in self._parts.values()
        ]
        return self._with_total(np.stack(parts, axis=-1))

    def threshold(self, course: Course) -> Floats:
        """Each replicate's own."""
        past = self.indicator(course, course.between(0, self.world.conditions.start))
        if len(set(self.spans)) == len(set(self.factors)) == 1:
            return np.asarray(past[:, self.spans[0]].mean(axis=1) * self.factors[0])
        means = [past[:, span, zone].mean(axis=1) for zone, span in enumerate(self.spans)]
        return self._with_total(np.stack(means, axis=-1) * self.factors)

    def relative(self, course: Course) -> Floats:
        return ratio(self.indicator(course), self.threshold(course)[:, None], np.nan)

    def _with_total(self, zones: Floats) -> Floats:
        if self.world.geography.zones.labels == (ALL,):
            return zones
        return np.concatenate([zones, zones.sum(axis=-1, keepdims=True)], axis=-1)
