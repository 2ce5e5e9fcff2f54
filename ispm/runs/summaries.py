"""A summary's heading, and the parts of its warnings and failures as its JSON keeps them."""

import json
from collections.abc import Mapping
from typing import Any

from ispm.errors import Message, as_message
from ispm.runs.doubts import NOT_BEST
from ispm.spec.document.staleness import STALE

_SIMULATED = "(simulated data)"
_LEVELS = {"warnings": "warning", "failures": "failure"}
# The first release saved no codes. These are how those of its warnings begin that ispm acts on.
_RELEASED = {
    STALE: "These inputs have changed since they were read: ",
    NOT_BEST: "The base fit is not the best: ",
}


def with_message_parts(summary: Mapping[str, Any]) -> dict[str, Any]:
    """The summary with `messages`: the level, code, place, problem and fix of each."""
    messages = [
        {"level": level, **as_message(text).parts()}
        for key, level in _LEVELS.items()
        for text in summary.get(key, ())
    ]
    return {**summary, "messages": messages}


def heading(title: str, simulated: bool) -> str:
    """A title, which says once that its data are simulated, if they are."""
    is_marked = title.casefold().endswith(_SIMULATED)
    return f"{title} {_SIMULATED}" if simulated and not is_marked else title


def has_message_parts(text: str) -> bool:
    """Whether a saved summary has `messages`, which came with the credibility check."""
    return "messages" in json.loads(text)


def read_summary(text: str) -> dict[str, Any]:
    """A saved summary, whose warnings and failures are messages again."""
    summary: dict[str, Any] = json.loads(text)
    saved = [
        Message(x["code"], x["problem"], x["fix"], place=x["place"])
        for x in summary.pop("messages", ())
    ]
    by_text = {str(message): message for message in saved}
    for key in _LEVELS.keys() & summary.keys():
        summary[key] = [by_text.get(text) or _without_parts(text) for text in summary[key]]
    return summary


def _without_parts(text: str) -> Message:
    codes = (code for code, start in _RELEASED.items() if text.startswith(start))
    return Message(next(codes, "other"), text)
