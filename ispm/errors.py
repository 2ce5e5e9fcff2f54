"""The one error that users are meant to see, and help in wording it."""

from collections.abc import Iterable
from difflib import get_close_matches

_MOST_LISTED = 12


class InputError(ValueError):
    """A fault in a spec, table or option that the user can correct."""


def listing(items: Iterable[object], most: int = _MOST_LISTED) -> str:
    """Join items with commas, cutting a long list short."""
    words = [str(item) for item in items]
    if len(words) > most:
        return f"{', '.join(words[:most])} and {len(words) - most} more"
    return ", ".join(words)


def choices(word: object, options: Iterable[object], most: int = 24) -> str:
    """Say what could stand in place of a word that was not recognised."""
    known = [str(option) for option in options]
    if not known:
        return "There are none to choose from."
    by_lower_case = {option.lower(): option for option in known}
    close = get_close_matches(str(word).lower(), by_lower_case, n=1, cutoff=0.7)
    guess = f"Did you mean '{by_lower_case[close[0]]}'? " if close else ""
    return f"{guess}Use one of: {listing(known, most)}."
