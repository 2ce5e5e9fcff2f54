"""The progress of a batch, as a line of text that a terminal can also draw as a bar."""

from typing import Self


class RunCount(str):
    """A line of progress that ends with how many of a batch's runs are done."""

    done: int
    total: int

    def __new__(cls, label: str, done: int, total: int) -> Self:
        count = super().__new__(cls, f"{label}, {done} of {total}")
        count.done = done
        count.total = total
        return count

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        return str, (str(self),)
