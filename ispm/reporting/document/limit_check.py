"""Set a harvest control rule's catch limit against the OFL and the ABC, like with like.

The catch limit is of some fleets' landings. The others are usually of all fleets' dead catch.
"""

from ispm.errors import Message
from ispm.reporting.document.amounts import Amounts
from ispm.reporting.document.sources import Sources, at_point, whole_stock

_ROUNDING = 1e-6


def landings_at_limits(sources: Sources) -> dict[str, float]:
    """What the rule's fleets would land at the "OFL" and at any "ABC"; empty if it is not known.

    The rule does not control other fleets, so at the ABC they take what they do at the OFL.
    """
    points, advice = sources.leading("refpoints"), sources.leading("advise")
    if points is None or advice is None or "by_fleet" not in points.tables:
        return {}
    if not (quantity := points.summary.get("limit_quantity")):
        return {}
    rows = whole_stock(points.tables["by_fleet"], point="ofl")
    catches = rows.pivot(index="fleet", columns="quantity", values="estimate")
    is_limited = catches.index.isin(advice.summary["fleets"])
    if not is_limited.any():
        return {}
    landed = float(catches["catch"][is_limited].sum())
    landings = {"OFL": landed}
    if buffer := at_point(points, "abc", "buffer"):
        counted = catches[quantity if quantity in catches else "dead_catch"]
        own = float(counted[is_limited].sum())
        cut = buffer["estimate"] * float(counted.sum())
        landings["ABC"] = landed * (1 - cut / own) if own > cut else 0.0
    return landings


def limit_warnings(sources: Sources) -> list[Message]:
    """A warning if the catch limit is more than its fleets would land at the ABC or the OFL."""
    advice = sources.leading("advise")
    if advice is None:
        return []
    limit = whole_stock(advice.tables["advice"])["catch_limit"].item()
    exceeded = {k: x for k, x in landings_at_limits(sources).items() if limit > x * (1 + _ROUNDING)}
    if not exceeded:
        return []
    amounts = Amounts.of(sources.catch_display(""), [limit])

    def text(value: float) -> str:
        return f"{amounts.text(value)} {amounts.unit}".rstrip()

    levels = " and ".join(f"at the {name} ({text(x)})" for name, x in exceeded.items())
    fleets = sources.fleet_labels(advice.summary["fleets"])
    problem = f"The catch limit of {text(limit)} exceeds the retained catch of {fleets} {levels}."
    fix = "Lower it, or check that the two plans are meant to be used together."
    return [Message("catch_limit_too_high", problem, fix)]
