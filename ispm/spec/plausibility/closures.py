"""The closures that fleets declare, in which no catch is expected."""

import numpy as np

from ispm.errors import choices, listing
from ispm.fields.field import Field
from ispm.fields.graph import Constant, Node
from ispm.fields.specialise import at
from ispm.spec.resolve.scope import Scope

CLOSURE_AXES = ("year", "step", "area")


def declared_closures(scope: Scope) -> dict[str, Node]:
    """For each fleet that has the key `closed`, a node that is positive where it is closed."""
    closures = {}
    for position, (name, fleet) in enumerate(scope.context.spec.fleets.items()):
        key = f"fleets.{name}.closed"
        if isinstance(fleet.closed, list):
            closures[name] = _of_years(scope, key, fleet.closed)
        elif fleet.closed is not None:
            closures[name] = node = at(scope.resolve(fleet.closed, key), "fleet", position)
            if node.reads or not node.shape or set(node.shape) - set(CLOSURE_AXES):
                raise scope.context.error(
                    key,
                    f"it should vary by some of {listing(CLOSURE_AXES)}, and read only data.",
                    "List years, or write a formula such as \"year == 2020 and area == 'north'\".",
                )
    return closures


def _of_years(scope: Scope, key: str, closed: list[int]) -> Node:
    years = scope.axes["year"].labels
    for year in closed:
        if year not in years:
            problem = f"{year} is not one of the model's years."
            raise scope.context.error(key, problem, choices(year, years), code="unknown_name")
    return Constant(Field(np.isin(years, closed).astype(float), ("year",)))
