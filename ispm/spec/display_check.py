"""Refuse display units that cannot be converted, and coordinates that are not of the areas."""

import math
from collections.abc import Iterable

from ispm.errors import choices, listing
from ispm.spec.document.display_keys import COORDINATES, fleet_unit
from ispm.spec.document.schema.base import Displayed
from ispm.spec.document.units import conversion
from ispm.spec.population.outputs import Output
from ispm.spec.resolve.scope import BuildContext


def check_display(context: BuildContext, outputs: Iterable[Output]) -> None:
    """Refuse any key of display that the figures could not honour."""
    spec = context.spec
    for output in (x for x in outputs if x.name in spec.outputs):
        key = f"outputs.{output.name}"
        _check_unit(context, key, spec.outputs[output.name], output.unit, f"{key}.unit")
    for name, fleet in spec.fleets.items():
        unit = fleet_unit(fleet.catch_in, spec.roles.catch_unit)
        _check_unit(context, f"fleets.{name}", fleet, unit, "roles.catch_unit")
    for name, data_set in spec.observations.items():
        if isinstance(data_set, Displayed):
            key = f"observations.{name}"
            _check_unit(context, key, data_set, data_set.unit or "", f"{key}.unit")
    _check_coordinates(context)


def _check_unit(
    context: BuildContext, key: str, settings: Displayed, unit: str, unit_key: str
) -> None:
    to, factor = settings.display_unit, settings.display_factor
    if to is None:
        if factor is not None:
            problem = "it has no display_unit to say what the values then are."
            raise context.error(f"{key}.display_factor", problem, "Add one.", code="missing")
        return
    known = conversion(unit, to)
    if known is None and factor is None:
        by_factor = "display_factor, by which the values are multiplied."
        if not unit:
            problem = f"the spec states no unit from which to convert the values to '{to}'."
            fix = f"Give {unit_key}, or {by_factor}"
            raise context.error(f"{key}.display_unit", problem, fix, code="missing")
        problem = f"ispm cannot convert '{unit}' to '{to}'."
        raise context.error(f"{key}.display_unit", problem, f"Give {by_factor}")
    if known is not None and factor is not None and not math.isclose(known, factor, rel_tol=1e-3):
        raise context.error(
            f"{key}.display_factor",
            f"it is {factor:g}, but the factor from '{unit}' to '{to}' is {known:g}.",
            f"Remove it, or correct {unit_key}.",
            code="conflict",
        )


def _check_coordinates(context: BuildContext) -> None:
    for name, declared in context.spec.axes.items():
        if not (given := [x for x in COORDINATES if getattr(declared, x)]):
            continue
        if name != "area":
            problem = "only areas have a place on the map."
            raise context.error(f"axes.{name}.{given[0]}", problem, "Remove it.", code="no_effect")
        areas = [str(label) for label in context.axes["area"].labels]
        for coordinate in COORDINATES:
            key = f"axes.area.{coordinate}"
            degrees = getattr(declared, coordinate)
            if unknown := [area for area in degrees if area not in areas]:
                problem = f"'{unknown[0]}' is not an area."
                raise context.error(key, problem, choices(unknown[0], areas), code="unknown_name")
            if absent := [area for area in areas if area not in degrees]:
                fix = "Give every area a longitude and a latitude."
                raise context.error(key, f"it lacks {listing(absent)}.", fix, code="missing")
