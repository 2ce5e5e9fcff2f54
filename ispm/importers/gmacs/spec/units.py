"""Read the units that `gmacs.dat` names. GMACS only prints them, so they may be wrong."""

import re
from dataclasses import dataclass

import numpy as np

from ispm.errors import Message
from ispm.importers.gmacs.files import Run
from ispm.spec.document.units import conversion

_OF_WEIGHT = {
    **dict.fromkeys(("t", "mt", "tonnes", "metrictons"), "t"),
    **dict.fromkeys(("1000t", "1000mt", "1000smt", "1000st", "kt"), "thousand t"),
    **dict.fromkeys(("lb", "lbs", "pounds"), "lb"),
    **dict.fromkeys(("1000lb", "1000lbs", "1000slb", "1000slbs"), "thousand lb"),
    **dict.fromkeys(("millionlb", "millionlbs", "millionslb", "millionslbs"), "million lb"),
    "kg": "kg",
}
_OF_NUMBERS = {
    **dict.fromkeys(("ones", "1s", "1"), "animals"),
    **dict.fromkeys(("1000", "1000s", "thousand", "thousands"), "thousands"),
    **dict.fromkeys(("million", "millions"), "millions"),
}
_LIGHTEST, _HEAVIEST = 0.03, 20.0  # Kilograms, for a crab or lobster of the largest class.


@dataclass(frozen=True)
class Units:
    """A run's units in ispm's words, or None where they are not known."""

    weight: str | None = None
    numbers: str | None = None
    warning: Message | None = None


def units_of(run: Run) -> Units:
    """The units that a run states, unless its weights at length show that one is wrong."""
    weight = _OF_WEIGHT.get(re.sub("[^a-z0-9]", "", run.weight_unit.lower()))
    numbers = _OF_NUMBERS.get(re.sub("[^a-z0-9]", "", run.number_unit.lower()))
    if weight is None or numbers is None:
        return Units(weight, numbers)
    in_kg, in_animals = conversion(weight, "kg"), conversion(numbers, "animals")
    assert in_kg is not None
    assert in_animals is not None
    heaviest = _largest_weight(run) * in_kg / in_animals
    if _LIGHTEST < heaviest < _HEAVIEST:
        return Units(weight, numbers)
    problem = (
        f"its units, {run.weight_unit} and {run.number_unit}, would make the largest crab weigh "
        f"{heaviest:,.4g} kg. One of them is wrong, so the results have no units."
    )
    fix = (
        "Correct it and import the run again. No number depends on it. For weights, write kg, t, "
        "1000t, lb, 1000lb or million_lb; and for numbers, ones, thousands or millions."
    )
    return Units(warning=Message("doubtful_units", problem, fix, place="gmacs.dat"))


def _largest_weight(run: Run) -> float:
    edges = run.dimensions.edges
    weights = []
    for x in run.control.weights.values():
        if x.allometry:
            weights.append(x.allometry[0] * edges[-2:].mean() ** x.allometry[1])
        else:
            weights += [np.max(given) for given in (x.by_class, x.by_year) if given is not None]
    return float(max(weights))
