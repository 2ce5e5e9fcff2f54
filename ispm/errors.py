"""Errors and warnings as data, and help in wording them."""

import errno
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from typing import Any, Literal, Self

_MOST_LISTED = 12

ErrorCode = Literal[
    "invalid_value",
    "missing",
    "unknown_name",
    "duplicate",
    "ambiguous",
    "conflict",
    "no_effect",
    "insufficient_data",
    "unsupported",
    "too_large",
    "unreadable",
    "unwritable",
    "unusable_run",
    "unavailable",
]


class Message(str):
    """The text of a warning, failure or error, which keeps its parts.

    It reads "place: problem fix", unless the place is the subject of the problem's sentence.

    Attributes:
        code: Its kind, which stays the same when the wording changes.
        problem: What is wrong.
        fix: What to do about it, or what to look at. It may be empty.
        place: The file and row, key, option or data set. It may be empty.
    """

    code: str
    problem: str
    fix: str
    place: str

    def __new__(cls, code: str, problem: str, fix: str = "", *, place: str = "") -> Self:
        text = f"{problem} {fix}" if fix else problem
        is_named = not place or problem.startswith(f"{place} ")
        message = super().__new__(cls, text if is_named else f"{place}: {text}")
        vars(message).update(code=code, place=str(place), problem=str(problem), fix=str(fix))
        return message

    def __getnewargs_ex__(self) -> tuple[tuple[()], dict[str, str]]:
        return (), self.parts()

    def parts(self) -> dict[str, str]:
        """Its code, place, problem and fix, by name."""
        return dict(vars(self))

    def at(self, place: str) -> "Message":
        """The same message within a wider place, such as the run that it came from."""
        inner = "" if self.problem.startswith(f"{self.place} ") else self.place
        within = ": ".join(filter(None, (place, inner)))
        return Message(self.code, self.problem, self.fix, place=within)


def as_message(text: str) -> Message:
    """A message as it is, or plain text as one with the code "other"."""
    return text if isinstance(text, Message) else Message("other", text)


class InputError(ValueError):
    """A fault in a spec, table or option that the user can correct.

    Attributes:
        messages: Each fault that was found. There may be several in one file.
        code: That of the first message. It also has that message's `place`, `problem` and `fix`.
    """

    def __init__(
        self,
        problem: object = "",
        fix: str = "",
        *,
        code: ErrorCode = "invalid_value",
        place: object = "",
    ) -> None:
        self._hold([Message(code, str(problem), fix, place=str(place))])

    @classmethod
    def of(cls, messages: Sequence[Message]) -> Self:
        """One error for several faults, with a line for each."""
        error = cls.__new__(cls)
        error._hold(messages)
        return error

    def at(self, place: str) -> Self:
        """The same error within a wider place, such as the key that named the file."""
        return self.of([message.at(place) for message in self.messages])

    def _hold(self, messages: Sequence[Message]) -> None:
        self.args = ("\n".join(messages),)
        self.messages = tuple(messages)
        self.code = messages[0].code
        self.place = messages[0].place
        self.problem = messages[0].problem
        self.fix = messages[0].fix

    def __reduce__(self) -> tuple[Any, ...]:
        return self.of, (self.messages,), vars(self)


def is_out_of_memory(fault: BaseException) -> bool:
    """Whether Python, the system or XLA has run out of memory. XLA says so only in words."""
    if isinstance(fault, OSError):
        return fault.errno == errno.ENOMEM
    signs = ("RESOURCE_EXHAUSTED", "Out of memory", "bad_alloc", "can't start new thread")
    is_said = isinstance(fault, RuntimeError) and any(sign in str(fault) for sign in signs)
    return is_said or isinstance(fault, MemoryError)


OUT_OF_MEMORY = Message(
    "out_of_memory",
    "There is not enough memory.",
    "Close other programs, or use fewer workers, draws, length bins, areas or time steps.",
)


def listing(items: Iterable[object], most: int = _MOST_LISTED) -> str:
    """Join items with commas, cutting a long list short."""
    words = [str(item) for item in items]
    if len(words) > most:
        return f"{', '.join(words[:most])} and {len(words) - most} more"
    return ", ".join(words)


def counted(count: int, noun: str) -> str:
    """A number with its noun, as "1 peel" or "5 peels"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def choices(word: object, options: Iterable[object], most: int = 24) -> str:
    """Say what could stand in place of a word that was not recognised."""
    known = [str(option) for option in options]
    if not known:
        return "There are none to choose from."
    by_lower_case = {option.lower(): option for option in known}
    close = get_close_matches(str(word).lower(), by_lower_case, n=1, cutoff=0.7)
    guess = f"Did you mean '{by_lower_case[close[0]]}'? " if close else ""
    return f"{guess}Use one of: {listing(known, most)}."
