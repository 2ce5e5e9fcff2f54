"""Find and draw any figure of a result by its name."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ispm.charts import Chart, Section
from ispm.errors import InputError, choices
from ispm.reporting.display import displays_of
from ispm.reporting.layout import pages
from ispm.reporting.page import SIMULATED
from ispm.reporting.run import run_page, study_chapters
from ispm.runs.result import Fit
from ispm.runs.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CHOICES = 60


@np.errstate(all="ignore")
def charts_of(result: Fit | Study, base: Fit | None = None) -> dict[str, Chart]:
    """Every figure of a fit or a study, by name, in the order of its page. Each fits on a page.

    Args:
        base: The fit that a study is of, whose display units it then shares.
    """
    if isinstance(result, Fit):
        page = run_page(result)
        chapters, first = page.chapters, [page.status] if page.status else []
    else:
        chapters, first = list(study_chapters([result], displays_of(base or result))), []
    return charts_in([*first, *(section for x in chapters for section in x.sections)])


def charts_in(sections: Iterable[Section]) -> dict[str, Chart]:
    """The charts of some sections, by name. One that has none is named for its y axis."""
    charts: dict[str, Chart] = {}
    for section in sections:
        for chart in section.charts:
            words = (re.sub(r"\W+", "_", x).strip("_") for x in (section.title, chart.y_label))
            name = stem = chart.name or "/".join(filter(None, words))
            count = 1
            while name in charts:
                count += 1
                name = f"{stem}_{count}"
            charts |= {part.name: part for part in pages(replace(chart, name=name))}
    return charts


def plot(charts: Mapping[str, Chart], name: str, summary: Mapping[str, object]) -> "Figure":
    """One of a result's charts as a figure. A study's name for it may leave out the command."""
    from ispm.reporting.drawing import figure  # Only a caller that draws imports matplotlib.

    # A figure travels without the page that would say these.
    notes = {SIMULATED: summary["simulated"], "not converged": summary["failures"]}
    for key in (str(name), f"{summary['command']}/{name}"):
        if key in charts:
            return figure(charts[key], ", ".join(note for note, holds in notes.items() if holds))
    raise InputError(
        f"There is no figure {name!r}.", choices(name, charts, _MOST_CHOICES), code="unknown_name"
    )
