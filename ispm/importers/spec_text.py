"""Write a spec as TOML with comments, which no library's writer lays out as a person would."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

_ORDER = (
    *("axes", "tables", "parameters", "quantities", "events", "fleets", "initial"),
    *("observations", "penalties", "outputs", "roles"),
)


@dataclass(frozen=True)
class Commented:
    """A value with a comment at the end of its line."""

    value: object
    comment: str


def number(value: float) -> str:
    """A number with all its digits, and no needless point."""
    return repr(float(value) + 0.0).removesuffix(".0")


def lines(*parts: str) -> str:
    """A formula of several lines, any of which may end in a comment. Empty ones are left out."""
    kept = [part for part in parts if part]
    return kept[0] if len(kept) == 1 else "".join(f"  {part}\n" for part in kept)


def inline(value: object) -> str:
    """A value as it stands after `key =`."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        return f'"""\n{value}"""' if value.endswith("\n") else json.dumps(value)
    if isinstance(value, Mapping):
        pairs = ", ".join(f"{key} = {inline(item)}" for key, item in value.items())
        return f"{{ {pairs} }}" if pairs else "{}"
    if isinstance(value, Sequence):
        return f"[{', '.join(map(inline, value))}]"
    return number(value)  # type: ignore[arg-type]


def _entry(key: str, value: object) -> str:
    if isinstance(value, Commented):
        return f"{key} = {inline(value.value)}  # {_plain(value.comment)}"
    return f"{key} = {inline(value)}"


def _plain(comment: str) -> str:
    """A comment without the control characters that TOML forbids."""
    return re.sub(r"[\x00-\x1f\x7f]", " ", comment)


@dataclass
class SpecText:
    """A spec's sections, which may be filled in any order."""

    top: list[str] = field(default_factory=list)
    sections: dict[str, list[str]] = field(default_factory=dict)
    topics: dict[str, str] = field(default_factory=dict)
    topic: str = ""
    """The heading of what is added next, written once in each section that it reaches."""

    def add(self, section: str, key: str, value: object) -> None:
        """An entry of a section, or of the top of the file if the section is ""."""
        self._lines(section).append(_entry(key, value))

    def block(self, section: str, name: str, keys: Mapping[str, object], comment: str = "") -> None:
        """A table such as `[fleets.pot]`, or an event. Keys whose value is None are left out."""
        is_event = section == "events"
        heading = "[[events]]" if is_event else f"[{'.'.join(filter(None, [section, name]))}]"
        entries = {"name": name, **keys} if is_event else keys
        self.sections.setdefault(section, []).extend(
            [
                "",
                f"{heading}  # {_plain(comment)}" if comment else heading,
                *(_entry(key, value) for key, value in entries.items() if value is not None),
            ]
        )

    def _lines(self, section: str) -> list[str]:
        if not section:
            return self.top
        found = self.sections.setdefault(section, ["", f"[{section}]"])
        if section in ("parameters", "quantities") and self.topics.get(section, "") != self.topic:
            found += [*([""] if section in self.topics else []), f"# {_plain(self.topic)}"]
            self.topics[section] = self.topic
        return found

    def text(self, preamble: Sequence[str]) -> str:
        """The whole file, under some lines of comment."""
        body = [line for section in _ORDER for line in self.sections.get(section, [])]
        comments = [f"# {_plain(line)}".rstrip() for line in preamble]
        return "\n".join([*comments, *self.top, *body, ""])
