"""Draw a page's figure only if its folder lacks it, since each study rewrites its fit's page."""

import hashlib
import json
import re
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ispm.charts import Chart
from ispm.source_code import code_identity

_code = cache(code_identity)  # It looks at every source file.
_MARKED = re.compile(r"(.*)<!-- ispm (\w+) (\w+) -->\n", re.DOTALL)


def svg_of(chart: Chart, note: str, saved: Mapping[str, str]) -> str:
    """A chart as SVG, which ends with the hashes of what was drawn and of the drawing."""
    key = _hash(json.dumps([_code(), note, chart], default=_plain))
    if key in saved:
        return saved[key]
    from ispm.reporting.drawing import image  # Only a command that draws imports matplotlib.

    svg = image(chart, "svg", note).decode()
    return f"{svg}<!-- ispm {key} {_hash(svg)} -->\n"


def saved_figures(folder: Path) -> dict[str, str]:
    """The figures in a folder that are as `svg_of` made them, by the hash of what was drawn."""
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
