"""Word probabilities, spans of years, and warnings that several scenarios share."""

from collections.abc import Iterable, Sequence
from itertools import groupby

from ispm.advice.operating_model.model import OperatingModel
from ispm.errors import Message

_MOST_PLACES = 6


def probability(share: float) -> str:
    """A share of some draws, to two decimals, which is never rounded to 0 or to 1."""
    if share >= 0.995:
        return ">0.99"
    return "<0.01" if share < 0.005 else f"{share:.2f}"


def share_of_draws(share: float) -> str:
    """A probability for a table, written out so that none is shown as a certainty."""
    return {0.0: "no draw", 1.0: "every draw"}.get(share) or probability(share)


def chance(share: float, count: int, noun: str = "draw") -> str:
    """How likely an outcome is, from its share of some draws, which cannot show a certainty."""
    if count == 1:
        return f"in the only {noun}" if share else f"in no {noun} (there is only one)"
    if share in (0, 1):
        return f"in {'all' if share else 'none of'} {count:,} {noun}s"
    return f"with probability {probability(share)}"


def years_of(om: OperatingModel, positions: Sequence[int]) -> str:
    """The calendar years from the first of some positions to the last, as in 2008-2012."""
    return "-".join(dict.fromkeys(str(om.year(x)) for x in (positions[0], positions[-1])))


def spans_of(om: OperatingModel, positions: Sequence[int]) -> str:
    """The calendar years at some positions that may have gaps, as in 2009-2012, 2014."""
    runs = groupby(enumerate(positions), key=lambda x: x[1] - x[0])
    return ", ".join(years_of(om, [x for _, x in run]) for _, run in runs)


def recent_years(om: OperatingModel) -> range:
    """The positions of the years that set the pattern of fishing."""
    start = om.period.start
    return range(max(start - om.plan.settings.recent_years, 0), start)


def together(messages: Iterable[Message]) -> list[Message]:
    """The first message of each code, which also names the places of the others."""
    by_code: dict[str, dict[str, Message]] = {}
    for message in messages:
        by_code.setdefault(message.code, {}).setdefault(message.place, message)
    merged = []
    for by_place in by_code.values():
        first, *others = by_place.values()
        places = [x.place for x in others[:_MOST_PLACES]]
        if len(others) > _MOST_PLACES:
            places.append(f"{len(others) - _MOST_PLACES} more")
        problem = f"{first.problem} Likewise: {'; '.join(places)}." if others else first.problem
        merged.append(Message(first.code, problem, first.fix, place=first.place))
    return merged


def in_zone(label: object, labels: Sequence[object]) -> str:
    """The words " in N", or nothing if there is only one zone."""
    return f" in {label}" if len(labels) > 1 else ""
