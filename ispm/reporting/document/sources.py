"""A fit and its studies, as an assessment document reads them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from ispm.charts import Display
from ispm.errors import Message
from ispm.reporting.display import Displays, displays_of
from ispm.reporting.document.catches import RETAINED
from ispm.reporting.document.content import in_sentence, in_words
from ispm.reporting.run import run_page
from ispm.runs.labels import totals
from ispm.runs.result import Fit
from ispm.runs.study import Study
from ispm.spec.model import Model
from ispm.spec.population.outputs import ALL
from ispm.spec.roles import foremost_first


@dataclass(frozen=True, eq=False)
class Sources:
    """All that a document is written from.

    Attributes:
        catches: From `fitted_catches`.
        studies: Those of this fit, by their folders' names. Of several from one command, the
            summary goes by the first.
        notices: The document's own warnings, such as of a study that was found and is not shown.
    """

    fit: Fit
    model: Model
    catches: pd.DataFrame
    studies: Mapping[str, Study]
    notices: Sequence[Message]

    def studies_from(self, command: str) -> dict[str, Study]:
        return {name: x for name, x in self.studies.items() if x.summary["command"] == command}

    def leading(self, command: str) -> Study | None:
        """The study from a command that the summary goes by."""
        return next(iter(self.studies_from(command).values()), None)

    @property
    def marks(self) -> list[str]:
        """What a table or figure must say of itself, in case it is seen alone."""
        summary = self.fit.summary
        marks = {
            "simulated data": summary["simulated"],
            "not converged": summary["converged"] is False,
            "not fitted": summary["converged"] is None,
        }
        return [mark for mark, applies in marks.items() if applies]

    @property
    def caution(self) -> str:
        """The marks, as the start of a caption."""
        return "".join(f"{mark.capitalize()}. " for mark in self.marks)

    @property
    def has_standard_catch(self) -> bool:
        """Whether any output called `catch` is the retained catch, which is given anyway."""
        declared = self.model.spec.outputs.get("catch")
        return not self.catches.empty and (declared is None or declared.value is None)

    @cached_property
    def warnings(self) -> list[str]:
        """Every doubt about the fit, then those about its studies, each given once."""
        page = run_page(self.fit, list(self.studies.values()), self.notices, whole=False)
        return list(page.warnings)

    @cached_property
    def displays(self) -> Displays:
        return displays_of(self.fit)

    @cached_property
    def totals(self) -> dict[str, pd.DataFrame]:
        """The whole stock's rows of each output that has one value a year, the foremost first."""
        rows = totals(self.fit.series)
        by_name = {str(name): x for name, x in rows.groupby("quantity", sort=False)}
        return {x: by_name[x] for x in foremost_first(by_name, self.model.spec.roles.status)}

    def catch_display(self, label: str) -> Display:
        """How catches and limits are shown, which is in one unit throughout."""
        retained = list(self.total_catch(RETAINED).values())
        return self.displays.catch(self.model.roles.catch_unit, retained, label)

    def fleet_labels(self, names: Sequence[str]) -> str:
        return in_words([self.displays.fleet(name).label for name in names])

    def judged_output(self, study: Study) -> str:
        """The output by which a study judges the stock, under its name in the fit."""
        name = str(study.summary["quantity"])
        return name if name in self.totals else name.removesuffix("_output")

    @property
    def status_outputs(self) -> list[str]:
        """The output that the fit leads with, and any others by which advice judges the stock."""
        studies = filter(None, map(self.leading, ("refpoints", "advise")))
        names = dict.fromkeys([*list(self.totals)[:1], *map(self.judged_output, studies)])
        return [name for name in names if name in self.totals]  # A plan may have its own.

    def total_catch(self, measure: str, fleets: Sequence[str] | None = None) -> dict[int, float]:
        """By year, the whole stock's catch by some fleets, or by all."""
        rows = whole_stock(self.catches)
        rows = rows if fleets is None else rows[rows["fleet"].isin(fleets)]
        return by_year(rows.groupby("year")[measure].sum(skipna=False).reset_index(), measure)

    def stock_display(self, points: Study) -> Display:
        """How the output by which reference points judge the stock is shown."""
        name = self.judged_output(points)
        rows = points.tables["reference_points"]
        rows = rows[rows["quantity"] == points.summary["quantity"]]
        if name in self.displays.outputs or rows.empty:
            return self.displays.output(name)
        return self.displays.of_rows(name, rows)  # It is an output of the plan's own.

    def indicator(self, study: Study) -> str:
        """In words, what a study judges the stock by."""
        label = self.displays.output(self.judged_output(study)).label
        where = " in the indicator areas"
        points = study.tables.get("reference_points", {"quantity": ()})
        is_partial = "indicator" in set(points["quantity"]) or any(
            where in text for text in study.summary["findings"]
        )
        return label + where * is_partial

    def in_prose(self, text: str) -> str:
        """A study's sentence, with words in place of the names of outputs and points."""
        words = {x: in_sentence(y.label) for x, y in self.displays.outputs.items() if "_" in x}
        words = {"dead_catch": "total dead catch", "ofl": "the OFL", **words}
        text = re.sub(r"\bspr_(\d+(?:\.\d+)?)\b", r"SPR \1%", text)
        text = text.replace(" msy = true gives that of constant recruitment.", "")
        # A name in quotes, or within a key, is left as the spec has it.
        return re.sub(r"(?<![\w.'])\w+(?![\w'\[])", lambda x: words.get(x[0], x[0]), text)


def by_year(rows: pd.DataFrame, column: str = "estimate") -> dict[int, float]:
    return {int(year): float(x) for year, x in zip(rows["year"], rows[column], strict=True)}


def whole_stock(rows: pd.DataFrame, **labels: object) -> pd.DataFrame:
    """The rows of a study's table that are of the whole stock and have some labels."""
    for column, label in {"area": ALL, **labels}.items():
        rows = rows[rows[column] == label]
    return rows


def at_point(study: Study, point: str, *quantities: str) -> dict[Any, Any] | None:
    """The whole stock's row at a reference point, of the first of some quantities that it has."""
    rows = whole_stock(study.tables["reference_points"], point=point)
    found = (rows[rows["quantity"] == name].to_dict("records") for name in quantities)
    return next((x[0] for x in found if x), None)
