"""Convert between the units in which results are shown. The model itself converts nothing."""

import re

_KILOGRAMS = {
    **dict.fromkeys(("g", "gram", "grams"), 1e-3),
    **dict.fromkeys(("kg", "kilogram", "kilograms"), 1.0),
    # A "ton" is left out, since it has three meanings.
    **dict.fromkeys(("t", "mt", "tonne", "tonnes", "metric ton", "metric tons"), 1e3),
    "kt": 1e6,
    **dict.fromkeys(("lb", "lbs", "pound", "pounds"), 0.45359237),
}
MULTIPLES = {"thousand": 1e3, "million": 1e6, "billion": 1e9, "trillion": 1e12}
_MULTIPLE = re.compile(rf"({'|'.join(MULTIPLES)}|1,?000)s?\b\s*(?:of\s+)?(.*)", re.IGNORECASE)


def split_multiple(unit: str) -> tuple[float, str]:
    """A unit as a multiple of a plain one: "million lb" is 1e6 and "lb"."""
    if found := _MULTIPLE.fullmatch(unit.strip()):
        return MULTIPLES.get(found[1].lower(), 1e3), found[2]
    return 1.0, unit.strip()


def conversion(unit: str, to: str) -> float | None:
    """What to multiply a value by to change its unit; None if the names do not tell."""
    if not unit.strip():
        return None
    (unit, *per), (to, *to_per) = (x.split(" per ") for x in (unit, to))
    (multiple, base), (to_multiple, to_base) = split_multiple(unit), split_multiple(to)
    if per != to_per:
        return None
    if base in _KILOGRAMS and to_base in _KILOGRAMS:
        return multiple * _KILOGRAMS[base] / (to_multiple * _KILOGRAMS[to_base])
    # "millions" alone is of whatever is counted, and "thousands" alone is of animals.
    if to_base in (base, "") and (to_base or base not in _KILOGRAMS):
        return multiple / to_multiple
    return multiple / to_multiple if (base, to_base) == ("", "animals") else None
