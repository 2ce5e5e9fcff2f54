"""Put results on one page that needs no other file and no network."""

import base64
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any, Literal, TypeAlias

import jinja2
import numpy as np

from ispm.charts import Chapter, Chart, Section
from ispm.reporting.saved_figures import begin_figure, saved_figures
from ispm.runs.portable import without_folders
from ispm.runs.storage import write_csv
from ispm.runs.summaries import heading

SIMULATED = "simulated data"
"""What a figure of simulated data says in its corner."""

_FIGURES = "figures"

Begun: TypeAlias = Mapping[int, Callable[[], str]]
"""By the `id` of each chart, the function that waits for its SVG."""


@dataclass(frozen=True)
class Page:
    """All that a page shows.

    Attributes:
        summary: For its `name`, `title`, `description`, `versions` and `input_hash`.
        verdict: Whether the results can be trusted, in a sentence; `detail` follows it.
        status: The table and chart that come first.
    """

    summary: Mapping[str, Any]
    verdict: str
    condition: Literal["good", "failed", "unfitted"]
    simulated: bool
    warnings: Sequence[str]
    chapters: Sequence[Chapter]
    detail: str = ""
    status: Section | None = None


def write_page(page: Page, folder: Path) -> None:
    """Write report.html, and each of its figures with its numbers."""
    begin_page(page, folder)()


def begin_page(page: Page, folder: Path, earlier: Path | None = None) -> Callable[[], None]:
    """Start to draw a page's figures, and return the function that finishes writing it.

    Args:
        earlier: The folder of an earlier page, whose figures are used again if they are the same.
    """
    begun = _begin_figures(page, earlier)

    def finish() -> None:
        html, figures = render(page, begun)
        (folder / "report.html").write_text(html, encoding="utf-8")
        for name, (chart, svg) in figures.items():
            (folder / _FIGURES).mkdir(exist_ok=True)
            (folder / _FIGURES / f"{name}.svg").write_text(svg, encoding="utf-8")
            write_csv({name: chart.numbers()}, folder / _FIGURES)

    return finish


def _begin_figures(page: Page, earlier: Path | None = None) -> Begun:
    saved = saved_figures(earlier / _FIGURES) if earlier else {}
    sections = (section for chapter in page.chapters for section in chapter.sections)
    charts = [
        *(page.status.charts[:1] if page.status else ()),
        *(chart for section in sections for chart in section.charts if not chart.on_demand),
    ]
    return {id(x): begin_figure(x, SIMULATED if page.simulated else "", saved) for x in charts}


@np.errstate(all="ignore")
def render(page: Page, begun: Begun | None = None) -> tuple[str, dict[str, tuple[Chart, str]]]:
    """The page, and its figures by name."""
    svgs = begun or _begin_figures(page)
    figures: dict[str, tuple[Chart, str]] = {}

    def figure(chart: Chart, title: str) -> dict[str, str]:
        words = re.sub(r"[^a-z0-9]+", "_", (title or chart.y_label).lower()).strip("_")[:40]
        name = f"{len(figures) + 1:02}_{words}"
        svg = svgs[id(chart)]()
        figures[name] = chart, svg
        address = "data:image/svg+xml;base64," + base64.b64encode(svg.encode()).decode()
        return {"number": str(len(figures)), "file": f"{_FIGURES}/{name}", "address": address}

    environment = jinja2.Environment(
        autoescape=True,
        # Markup is a figure's bytes, or a macro's result, whose own values have been shortened.
        finalize=lambda x: x if hasattr(x, "__html__") else without_folders(x),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(figure=figure, heading=heading)
    template = environment.from_string(
        files("ispm.reporting").joinpath("page.html").read_text("utf-8")
    )
    chapters = [chapter for chapter in page.chapters if chapter.sections]
    return template.render({**vars(page), "chapters": chapters}), figures
