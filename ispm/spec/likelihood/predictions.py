"""What an observation expects to see in each cell of the model, before its rows are read."""

import numpy as np

from ispm.fields.field import Field
from ispm.fields.graph import Constant, Node, number
from ispm.fields.operations import calculate, product, sum_over
from ispm.fields.specialise import at, stack
from ispm.spec.document import schema
from ispm.spec.resolve import ranges
from ispm.spec.resolve.scope import Scope

_SHARE_CAUGHT = {
    "landed": " * fleet.retention",
    "discarded": " * (1 - fleet.retention)",
    "total": "",
}
_CATCH = {
    "landed": "{0}.landed",
    "discarded": "{0}.discarded",
    "total": "({0}.landed + {0}.discarded)",
}
_SHAPE_THE_DEFAULT = ("part", "measure", "timing", "lag", "power")


def in_active_steps(node: Node, active_steps: Constant | None) -> Node:
    """Zero in the steps in which a fleet is idle. With none idle, it is the very same node."""
    return (
        node
        if active_steps is None or active_steps.value.values.all()
        else product(node, active_steps)
    )


class Prediction:
    """An observation's own formula, or the usual one for its kind.

    Attributes:
        limits: What the keys that shape it must satisfy.
    """

    def __init__(
        self,
        scope: Scope,
        key: str,
        settings: schema.Catch | schema.Index | schema.Settlement | schema.Composition,
    ) -> None:
        self.scope = scope
        self.context = scope.context
        self.key = key
        self.settings = settings
        self.limits: list[ranges.RangeCheck] = []
        self.node = self._predicted()

    def active_steps(self) -> Constant | None:
        """1 in the steps in which each fleet works, if this is of the stock that the fleets see."""
        settings = self.settings
        context = self.context
        if settings.predicted or not isinstance(settings, schema.Index | schema.Composition):
            return None
        works = np.zeros([context.axes.size(axis) for axis in ("step", "fleet")])
        for k, (name, fleet) in enumerate(context.spec.fleets.items()):
            labels = fleet.steps or context.spec.events[context.event_of(name)].steps
            works[context.steps(labels, f"fleets.{name}.steps") if labels else slice(None), k] = 1
        return Constant(Field(works, ("step", "fleet")))

    def _predicted(self) -> Node:
        settings = self.settings
        context = self.context
        key = f"{self.key}.predicted"
        if settings.predicted is not None:
            if extra := [name for name in _SHAPE_THE_DEFAULT if name in settings.model_fields_set]:
                raise context.error(
                    f"{self.key}.{extra[0]}",
                    "it has no effect where 'predicted' is given.",
                    "Remove one.",
                    code="no_effect",
                )
            return self.scope.resolve(settings.predicted, key)
        if isinstance(settings, schema.Settlement):
            return self._settlement(settings)
        if not context.spec.fleets:
            raise context.error(
                key, "with no [fleets], there is no default.", "Give a formula.", code="missing"
            )
        by_fleet = [
            at(self._seen_in(context.event_of(fleet)), "fleet", i)
            for i, fleet in enumerate(context.spec.fleets)
        ]
        return stack("fleet", by_fleet)

    def _seen_in(self, event: str) -> Node:
        """What each fleet sees during an event."""
        settings = self.settings
        key = f"{self.key}.predicted"
        assert not isinstance(settings, schema.Settlement)
        weight = " * weight" if getattr(settings, "measure", "") == "weight" else ""
        if isinstance(settings, schema.Catch):
            node = self.scope.resolve(_CATCH[settings.part].format(event) + weight, key)
        else:
            relative = {self.scope.fleet_curve(x, "relative_F") for x in self.context.spec.fleets}
            has_relative = relative != {number(1)}
            caught = "fleet.selectivity * fleet.relative_F" if has_relative else "fleet.selectivity"
            formula = f"before({event}) * ({caught}{_SHARE_CAUGHT[settings.part]}{weight})"
            node = self.scope.resolve(formula, key)
            if settings.timing != 0:
                node = product(node, self._surviving(event))
        mixture = getattr(self.context.spec.events[event], "mixture", None)
        return sum_over(node, [mixture.axis] if mixture else [])

    def _surviving(self, event: str) -> Node:
        """The share of the animals that are still alive at the observation's timing."""
        assert isinstance(self.settings, schema.Index | schema.Composition)
        key = f"{self.key}.timing"
        # Written in, the middle of the step shares its exponential with the event's survival.
        is_middle = self.settings.timing == 0.5
        timing = number(0.5) if is_middle else self.scope.resolve(self.settings.timing, key)
        self.limits.append(ranges.RangeCheck(key, "'timing'", timing, ranges.SHARE))
        if self.context.spec.events[event].kind == "harvest":
            return calculate("-", number(1), product(timing, self.scope.state(event, "H")))
        return calculate(
            "exp", product(calculate("negative", self.scope.state(event, "Z")), timing)
        )

    def _settlement(self, settings: schema.Settlement) -> Node:
        events = self.context.events("recruitment")
        key = f"{self.key}.predicted"
        if len(events) != 1:
            raise self.context.error(
                key, "the default needs one recruitment event.", "Give a formula.", code="missing"
            )
        recruits = self.context.spec.events[events[0]].recruits  # type: ignore[union-attr]
        later = self.scope.resolve(f"lead(({recruits}) + 0 * year, {settings.lag})", key, events[0])
        power = self.scope.resolve(settings.power, f"{self.key}.power")
        self.limits.append(
            ranges.RangeCheck(f"{self.key}.power", "'power'", power, ranges.POSITIVE)
        )
        return calculate("^", later, calculate("/", number(1), power))
