"""The key figures of an assessment, each under the name by which an author can cite it."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import pandas as pd

from ispm.advice.simulation.wording import probability
from ispm.charts import Display, PageTable
from ispm.reporting.document.amounts import Amounts
from ispm.reporting.document.catches import DEAD, RETAINED
from ispm.reporting.document.content import Table
from ispm.reporting.document.management import limit_display, target_name
from ispm.reporting.document.sources import Sources, at_point, whole_stock
from ispm.runs.study import Study

NAME = "tbl-key-figures"
MSST_SHARE = 0.5
"""The minimum stock size threshold, as a share of Bmsy."""

_MOST_OUTPUTS = 6
_OURS = re.compile(
    r"(?i)ofl|abc|msy|msst|threshold|(catch_)?limit|(retained|dead)_catch|(stock|f)_target"
    r"|.*_(ofl|year|unit)|(stock_over|f_over|p_above)_.*|p_catch_taken"
)
_RATE = "per year"


@dataclass(frozen=True)
class KeyFigure:
    """A figure as it is printed. Its year is empty if it belongs to none."""

    label: str
    unit: str
    year: str
    value: str
    interval: str = ""

    @property
    def amount(self) -> str:
        """The value with its unit and interval, for a sentence."""
        interval = f" (95% interval {self.interval})" if self.interval else ""
        return f"{self.value} {self.unit}".rstrip() + interval


Named: TypeAlias = Iterator[tuple[str, KeyFigure | None]]


def key_figures(sources: Sources) -> dict[str, KeyFigure]:
    """Those that the fit and its studies have. A name never stands for anything else."""
    points, advice = sources.leading("refpoints"), sources.leading("advise")
    ours = [
        *_catches(sources),
        *(_reference_points(sources, points) if points else ()),
        *(_advice(sources, advice) if advice else ()),
    ]
    names = dict.fromkeys([*sources.status_outputs, *list(sources.totals)[:_MOST_OUTPUTS]])
    outputs = [
        (cited_as(name), _figure(sources.displays.output(name), _last(sources.totals[name])))
        for name in names
        if name in sources.status_outputs or not (name == "catch" and sources.has_standard_catch)
    ]
    return {name: x for name, x in (*outputs, *ours) if x is not None}


def cited_as(output: str) -> str:
    """The name by which an output is cited, which is its own unless another figure has that."""
    return f"{output}_output" if _OURS.fullmatch(output) else output


def key_table(figures: Mapping[str, KeyFigure], marks: str) -> Table:
    """The table of key figures, whose values, years and units can be cited."""
    rows = [[x.label, x.unit, x.year, x.value, x.interval] for x in figures.values()]
    columns = ["Quantity", "Unit", "Year", "Value", "95% interval"][: 4 + any(x[4] for x in rows)]
    cited: dict[str, tuple[int, int]] = {}
    for row, (name, x) in enumerate(figures.items()):
        cited[name] = (row, 3)
        cited |= {f"{name}_unit": (row, 1)} if x.unit else {}
        cited |= {f"{name}_year": (row, 2)} if x.year else {}
    caption = f"{marks}Key figures for the whole stock."
    if "f_target" in figures:
        caption += " Fishing mortality is that of the fleets which the reference points scale."
    return Table(
        NAME, PageTable(columns, [x[: len(columns)] for x in rows], columns[2:], caption), cited
    )


def _figure(
    display: Display,
    row: Mapping[Any, Any] | None,
    *,
    dated: bool = True,
    decimals: int | None = None,
) -> KeyFigure | None:
    if row is None:
        return None
    ends = (row.get(f"{x}_95", row.get(x, math.nan)) for x in ("lower", "upper"))
    amounts = Amounts.of(display, [row["estimate"]], decimals)
    value, interval = amounts.text(row["estimate"]), amounts.interval(*ends)
    return KeyFigure(
        amounts.label, amounts.unit, str(row["year"]) if dated else "", value, interval
    )


def _last(rows: pd.DataFrame) -> dict[Any, Any] | None:
    return rows.to_dict("records")[-1] if len(rows) else None


def _catches(sources: Sources) -> Named:
    for name, label in ((RETAINED, "Retained catch"), (DEAD, "Total dead catch")):
        for year, catch in sorted(sources.total_catch(name).items())[-1:]:
            yield name, _figure(sources.catch_display(label), {"year": year, "estimate": catch})


def _reference_points(sources: Sources, study: Study) -> Named:
    summary = study.summary
    words, target = sources.indicator(study), target_name(study)
    rate = target.replace("B", "F")
    tier = summary.get("tier")
    point = "msy_proxy" if tier else f"spr_{100 * summary['share'][0]:g}"

    def stock(label: str, at: str, *, dated: bool = False) -> KeyFigure | None:
        row = at_point(study, at, "indicator", summary["quantity"])
        return _figure(replace(sources.stock_display(study), label=label), row, dated=dated)

    def status(label: str, quantity: str) -> KeyFigure | None:
        row = _last(whole_stock(study.tables["status"], quantity=quantity))
        return _figure(Display(label), row, decimals=2)

    def fishing(label: str, at: str, *, dated: bool = False) -> KeyFigure | None:
        return _figure(Display(label, _RATE), at_point(study, at, "F"), dated=dated, decimals=3)

    yield "stock_over_target", status(f"{words} over {target}", "stock_over_target")
    yield "stock_over_threshold", status(f"{words} over the threshold", "stock_over_threshold")
    yield "stock_over_unfished", status(f"{words} over the unfished level", "stock_over_unfished")
    yield "f_over_target", status(f"Fishing mortality over {rate}", "F_over_target")
    proxy = f", the proxy of Tier {tier}" if tier else ""
    yield "stock_target", stock(target + proxy, point)
    if tier and (row := at_point(study, point, "indicator", summary["quantity"])):
        display = replace(sources.stock_display(study), label="Minimum stock size threshold, MSST")
        half = {x: MSST_SHARE * row[x] for x in ("estimate", "lower", "upper")}
        yield "msst", _figure(display, half, dated=False)
    yield "f_target", fishing(rate + proxy, point)
    yield "threshold", stock("Threshold reference point", "threshold")
    yield "limit", stock("Limit reference point", "limit")
    yield "msy", _figure(sources.catch_display("MSY"), at_point(study, "msy", "catch"), dated=False)
    yield "stock_at_ofl", stock(f"{words} if the OFL is taken", "ofl", dated=True)
    relative = at_point(study, "ofl", "relative_to_target")
    yield (
        "status_at_ofl",
        _figure(Display(f"{words} over Bmsy, if the OFL is taken"), relative, decimals=2),
    )
    yield "f_ofl", fishing("Fishing mortality at the OFL", "ofl", dated=True)
    quantity = summary.get("limit_quantity")
    limits = {"ofl": "Overfishing limit, OFL", "abc": "Acceptable biological catch, ABC"}
    for name, label in limits.items():
        row = at_point(study, name, quantity) if quantity else None
        if row and (figure := _figure(limit_display(sources, study, label), row)):
            yield name, figure if name == "ofl" else replace(figure, interval="")
    for name, label in (("dead_catch", "Total dead catch"), ("catch", "Retained catch")):
        row = at_point(study, "ofl", name) if name != quantity else None
        yield f"{name}_at_ofl", _figure(sources.catch_display(f"{label} at the OFL"), row)


def _advice(sources: Sources, study: Study) -> Named:
    summary = study.summary
    (row,) = whole_stock(study.tables["advice"]).to_dict("records")
    display = sources.catch_display("Catch limit by the harvest control rule")
    yield "catch_limit", _figure(display, {"year": summary["year"], "estimate": row["catch_limit"]})
    for level in ("threshold", "limit"):
        label = f"Probability of being above the {level}, if that catch limit is kept"
        chance = probability(row[f"p_above_{level}"])
        yield f"p_above_{level}", KeyFigure(label, "", str(summary["final_year"]), chance)
    if pd.notna(taken := row.get("p_catch_taken", math.nan)):
        label = "Probability that the catch limit can be taken in every year"
        yield "p_catch_taken", KeyFigure(label, "", str(summary["final_year"]), probability(taken))
