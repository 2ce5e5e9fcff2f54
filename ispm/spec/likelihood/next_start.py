"""Which rows of the year after the last are fitted: those of its first instant."""

from collections.abc import Sequence

from ispm.errors import Message
from ispm.fields.graph import Node
from ispm.spec.document import schema
from ispm.spec.likelihood.data_sets import DataSet
from ispm.spec.likelihood.predictions import Prediction
from ispm.spec.population.initial_state import DynamicsBuilder
from ispm.spec.population.year_start import YearStart
from ispm.spec.resolve.scope import BuildContext
from ispm.tables.numbers import is_number
from ispm.tables.sheet import Sheet, after_last_year

SURVEYS = ("index", "lengths", "proportions")
"""The kinds of data that may be of the stock at an instant."""


def rows_of_next_year(
    periods: DynamicsBuilder, key: str, settings: schema.Observation, sheet: Sheet
) -> list[int]:
    """The rows of the year after the last, if the data set is a survey of the stock."""
    context = periods.context
    year = context.axes.last_year + 1
    if settings.kind not in SURVEYS or "year" not in sheet.columns or context.axes.future:
        return []
    if settings.data.through is not None and settings.data.through < year:
        return []
    assert isinstance(settings, schema.Index | schema.Composition)
    texts = zip(sheet.rows, sheet.texts("year"), strict=True)
    rows = [row for row, text in texts if is_number(text) and float(text) == year]
    return rows if rows and Prediction(periods.scope, key, settings).node.reads_stock else []


def later_rows(periods: DynamicsBuilder, data: DataSet, reads: Sequence[Node]) -> list[int]:
    """The rows that need more of the year after the last than its start."""
    context = periods.context
    start = YearStart(periods.dynamics.schedule, context.inputs, context.axes.years)
    is_later = start.later_rows(reads, len(data.cells))
    return [row for record in is_later.nonzero()[0].tolist() for row in data.rows_of(record)]


def why_unused(context: BuildContext) -> Message:
    """The reason for leaving out a row of the year after the last."""
    axes = context.axes
    year = axes.last_year + 1
    if context.spec.axes["year"].through is not None:
        return after_last_year(axes.last_year)
    if axes.next_start:
        return Message(
            "after_next_start",
            f"the model ends as {year} starts, and it needs more of that year: a later step or "
            "event, a timing above 0, or a catch",
        )
    return Message(
        "outside_years",
        f"its year is outside the model's (to fit what was measured as {year} starts, set "
        "axes.year.next_start = true)",
    )
