"""Draw a page's figure only if its folder lacks it, since each study rewrites its fit's page."""

import hashlib
import json
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ispm.charts import Chart
from ispm.reporting.drawing_process import begin_svg
from ispm.source_code import code_identity

_code = cache(code_identity)  # It looks at every source file.
_MARKED = re.compile(r"(.*)<!-- ispm (\w+) (\w+) -->\n", re.DOTALL)


def begin_figure(chart: Chart, note: str, saved: Mapping[str, str]) -> Callable[[], str]:
    """The function that gives a chart as SVG, ending with the hashes of it and of its drawing."""
    key = _hash(json.dumps([_code(), note, chart], default=_plain))
    if key in saved:
        return lambda: saved[key]
    svg = begin_svg(chart, note)
    return lambda: _marked(svg(), key)


def _marked(svg: str, key: str) -> str:
    return f"{svg}<!-- ispm {key} {_hash(svg)} -->\n"


def saved_figures(folder: Path) -> dict[str, str]:
    """The figures in a folder that are as they were made, by the hash of what was drawn."""
    saved = {}
    for file in folder.glob("*.svg"):
        with suppress(OSError, UnicodeError):
            found = _MARKED.fullmatch(file.read_text("utf-8"))
            if found and _hash(found[1]) == found[3]:
                saved[found[2]] = found[0]
    return saved


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else vars(value)


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:32]
