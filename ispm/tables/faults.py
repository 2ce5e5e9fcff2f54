"""Gather a file's faults, so that one message has them all."""

from collections.abc import Iterator
from contextlib import contextmanager

from ispm.errors import InputError, Message, as_message

_MOST_SHOWN = 20


class Faults:
    """The messages about a table's faults, each with its row."""

    def __init__(self) -> None:
        self._rows: dict[Message, int] = {}

    def __bool__(self) -> bool:
        return bool(self._rows)

    def add(self, row: int, fault: str | InputError) -> None:
        for message in fault.messages if isinstance(fault, InputError) else [as_message(fault)]:
            self._rows[message] = row

    def refuse(self) -> None:
        """Raise the faults, if there are any, in the order of their rows."""
        if messages := sorted(self._rows, key=self._rows.__getitem__):
            lines = messages[:_MOST_SHOWN]
            if more := len(messages) - len(lines):
                lines.append(
                    Message("more_faults", f"There are {more:,} more faults in this table.")
                )
            raise InputError.of(lines) from None


@contextmanager
def gathering() -> Iterator[Faults]:
    """Faults that are raised on leaving, in place of any error that may follow from them."""
    faults = Faults()
    try:
        yield faults
    except InputError:
        faults.refuse()
        raise
    faults.refuse()
