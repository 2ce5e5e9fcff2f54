"""The management table: catch, stock, status and limits, in recent years and the advice year."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import pandas as pd

from ispm.advice.reference_points.baseline import shown_as
from ispm.charts import Display, PageTable
from ispm.errors import Message
from ispm.reporting.document.amounts import Amounts
from ispm.reporting.document.catches import DEAD, RETAINED
from ispm.reporting.document.content import Block, Paragraph, Table, in_words
from ispm.reporting.document.past_checks import check_order, in_unit, slips
from ispm.reporting.document.past_limits import LIMITS, PastColumn
from ispm.reporting.document.sources import Sources, at_point, by_year, whole_stock
from ispm.runs.study import Study

NAME = "tbl-management"

_RECENT_YEARS = 10
_PROJECTED = "*"
_LIMITED = {
    "dead_catch": "the total dead catch of all fleets",
    "catch": "the retained catch of all fleets",
}


@dataclass(frozen=True)
class Column:
    """One quantity of the whole stock.

    Attributes:
        values: By year, in the model's unit.
        projected: The year, if any, whose value is a projection under fishing at the OFL.
        decimals: By default, as many as suit the values.
        texts: By year, any words that stand in place of a value.
    """

    name: str
    display: Display
    values: Mapping[int, float]
    note: str = ""
    projected: int | None = None
    decimals: int | None = None
    texts: Mapping[int, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Management:
    """The management table's numbers, and warnings of the author's past limits.

    Attributes:
        past: Those limits, as `read_past_limits` can read them again.
    """

    years: Sequence[int]
    columns: Sequence[Column]
    warnings: Sequence[Message] = ()
    past: pd.DataFrame | None = None

    def numbers(self) -> pd.DataFrame:
        """A row for each value in the table, in the unit that it is displayed in."""
        rows = [
            (x.name, year, x.values[year] * x.display.factor, x.display.unit, year == x.projected)
            for x in self.columns
            for year in self.years
            if year in x.values
        ]
        return pd.DataFrame(rows, columns=["quantity", "year", "value", "unit", "projected"])

    def blocks(self, caution: str, more_notes: Iterable[str]) -> Iterator[Block]:
        """The table and its notes.

        Args:
            caution: What the caption begins with, if the numbers are not to be relied on.
        """
        headings = ["Year"]
        cells = [[str(year) for year in self.years]]
        for x in self.columns:
            shown = {year: x.values[year] for year in self.years if year in x.values}
            amounts = Amounts.of(x.display, shown.values(), x.decimals)
            texts = {year: amounts.text(value) for year, value in shown.items()} | dict(x.texts)
            headings.append(amounts.heading)
            cells.append([texts.get(y, "") + _PROJECTED * (y == x.projected) for y in self.years])
        caption = (
            f"{caution}Management table for the whole stock. The stock and its status in every "
            "year are as this assessment estimates them, and not as they were reported at the time."
        )
        yield Table(
            NAME, PageTable(headings, list(zip(*cells, strict=True)), headings[1:], caption)
        )
        notes = [x.note for x in self.columns if x.note]
        if any(x.projected for x in self.columns):
            notes.append(f"{_PROJECTED} Projected, if the OFL is taken.")
        yield Paragraph([" ".join([*notes, *more_notes])], "note")


def management_of(sources: Sources, past: Sequence[PastColumn]) -> Management:
    """The management table of a fit, with any earlier limits of the author's."""
    points, advice = sources.leading("refpoints"), sources.leading("advise")
    columns = [
        *_catches(sources, advice),
        *_stock(sources, points),
        *_status(sources, points, advice),
        *_limits(sources, points, advice),
    ]
    recent = sources.model.axes["year"].labels[: sources.model.axes.years][-_RECENT_YEARS:]
    years = {int(year) for year in recent}
    years |= {year for x in columns for year in x.values if year > max(years)}
    if not past:
        return Management(sorted(years), columns)
    years |= {year for x in past for year in (*x.values, *x.texts)}
    return Management(sorted(years), *_with_past(columns, past, sources))


def target_name(points: Study) -> str:
    """What a study of reference points calls the level that it measures the stock against."""
    return "Bmsy" if points.summary.get("tier") else f"B{100 * points.summary['share'][0]:g}%"


def limit_scope(points: Study) -> str:
    """In words, what the OFL and the ABC are limits on."""
    quantity = points.summary["limit_quantity"]
    return _LIMITED.get(quantity, f"the output '{quantity}'")


def limit_display(sources: Sources, points: Study, label: str) -> Display:
    """How the OFL and the ABC are shown. They may be of an output, with a unit of its own."""
    quantity = points.summary["limit_quantity"]
    row = at_point(points, "ofl", quantity) or {}
    unit = row["unit"] if pd.notna(row.get("unit")) else ""
    if quantity in _LIMITED or (unit and unit == sources.model.roles.catch_unit):
        return sources.catch_display(label)
    return Display(label, unit, 1.0, unit)


def _catches(sources: Sources, advice: Study | None) -> Iterator[Column]:
    if not (retained := sources.total_catch(RETAINED)):
        return
    note = "Catches are the model's, of all fleets"
    if any(x.driven_by not in (None, "catch") for x in sources.model.spec.fleets.values()):
        note += ", and may differ from the reported ones"
    note += ". The total dead catch adds the discards that die."
    limited = advice.summary["fleets"] if advice else []
    others = [name for name in sources.model.spec.fleets if name not in limited]
    if limited and any(sources.total_catch(RETAINED, others).values()):
        display = sources.catch_display(f"Retained by {sources.fleet_labels(limited)}")
        yield Column("retained_under_limit", display, sources.total_catch(RETAINED, limited))
    yield Column(RETAINED, sources.catch_display("Retained catch"), retained, note)
    yield Column(DEAD, sources.catch_display("Total dead catch"), sources.total_catch(DEAD))


def _stock(sources: Sources, points: Study | None) -> Iterator[Column]:
    for name in sources.status_outputs:
        display = sources.displays.output(name)
        step = getattr(sources.model.spec.outputs.get(name), "step", None)
        note = "" if step is None else f"{display.label} is that in time step {step}."
        column = Column(name, display, by_year(sources.totals[name]), note)
        at_limit = points and at_point(points, "ofl", shown_as(name))
        if at_limit and (year := int(at_limit["year"])) not in column.values:
            values = {**column.values, year: at_limit["estimate"]}
            column = replace(column, values=values, projected=year)
        yield column


def _status(sources: Sources, points: Study | None, advice: Study | None) -> Iterator[Column]:
    has_threshold = False
    if points is not None:
        rows = whole_stock(points.tables["status"])
        stock = sources.indicator(points)
        target = target_name(points)
        if values := by_year(rows[rows["quantity"] == "stock_over_target"]):
            year = None
            if at_limit := at_point(points, "ofl", "relative_to_target"):
                values[year := int(at_limit["year"])] = at_limit["estimate"]
            note = f"B: {stock}. " + (
                f"Bmsy is the proxy of Tier {tier}."
                if (tier := points.summary.get("tier"))
                else f"{target} is its equilibrium at that spawning potential ratio."
            )
            display = Display(f"B / {target}")
            yield Column("stock_over_target", display, values, note, year, decimals=2)
        if values := by_year(rows[rows["quantity"] == "stock_over_threshold"]):
            has_threshold = True
            note = f"Status: {stock}, over the threshold of the reference points."
            yield Column("stock_over_threshold", Display("Status"), values, note, decimals=2)
    if advice is not None and not has_threshold:
        values = by_year(whole_stock(advice.tables["history"], quantity="status"), "q50")
        note = (
            f"Status: {sources.indicator(advice)}, over the threshold of the harvest control "
            "rule's plan. It is the median of the draws."
        )
        yield Column("stock_over_threshold", Display("Status"), values, note, decimals=2)


def _limits(sources: Sources, points: Study | None, advice: Study | None) -> Iterator[Column]:
    if points is not None and (quantity := points.summary.get("limit_quantity")):
        notes = {
            "ofl": f"OFL: the overfishing limit, on {limit_scope(points)}.",
            "abc": "ABC: the acceptable biological catch, the OFL less a buffer of {:.1%}.",
        }
        for point, note in notes.items():
            if row := at_point(points, point, quantity):
                if buffer := at_point(points, point, "buffer"):
                    note = note.format(buffer["estimate"])
                display = limit_display(sources, points, LIMITS[point])
                yield Column(point, display, {int(row["year"]): row["estimate"]}, note)
    if advice is not None:
        summary = advice.summary
        limit = whole_stock(advice.tables["advice"])["catch_limit"].item()
        note = (
            f"Catch limit: what the harvest control rule gives for the retained catch of "
            f"{sources.fleet_labels(summary['fleets'])}."
        )
        note += "" if advice.converged else " That study has failures: see the warnings."
        display = sources.catch_display(LIMITS["catch_limit"])
        yield Column("catch_limit", display, {int(summary["year"]): limit}, note)


def _with_past(
    columns: Sequence[Column], past: Sequence[PastColumn], sources: Sources
) -> tuple[list[Column], list[Message], pd.DataFrame]:
    """The columns with the author's earlier limits in them, and then the author's other columns.

    Also gives any warnings, and the author's table with the unit of each limit in its heading.
    """
    merged = {x.name if x.name in LIMITS else k: x for k, x in enumerate(columns)}
    of_catch = sources.catch_display("")
    catches = {year: x * of_catch.factor for year, x in sources.total_catch(DEAD).items()}
    warnings: list[Message] = []
    limits = {}
    given: dict[str, Mapping[int, float | str]] = {}
    for x in past:
        if x.name not in LIMITS:
            merged[x.name] = Column(x.name, Display(x.name), x.values, texts=x.texts)
            given[x.name] = {**x.values, **x.texts}
            continue
        ours = merged.get(x.name, Column(x.name, sources.catch_display(LIMITS[x.name]), {}))
        unit, factor = ours.display.unit, ours.display.factor
        shown = {year: value * factor for year, value in ours.values.items()}
        warnings += slips(x, unit, shown, catches if unit == of_catch.unit else {})
        limits[x.name] = in_unit(x, unit)
        given[Display(x.name, x.unit or unit).text] = x.values
        theirs = {year: value / factor for year, value in limits[x.name].items()}
        merged[x.name] = replace(ours, values={**theirs, **ours.values})
        check_order(limits.get("ofl", {}), limits.get("abc", {}), x.place)
    supplied = in_words([f"earlier {LIMITS[x.name]}" if x.name in LIMITS else x.name for x in past])
    *others, last = merged.values()
    last = replace(last, note=f"{last.note} Supplied by the author: {supplied}.".strip())
    return [*others, last], warnings, pd.DataFrame(given).rename_axis("year").reset_index()
