"""The parts of an assessment document that show its studies: diagnostics and advice."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace

from ispm.charts import Display, PageTable
from ispm.errors import counted
from ispm.reporting.document.amounts import Amounts
from ispm.reporting.document.content import (
    Block,
    Heading,
    Paragraph,
    in_sentence,
    paragraph,
    sentence,
    slug,
)
from ispm.reporting.document.exhibits import figure_of, tables_of
from ispm.reporting.document.management import limit_display
from ispm.reporting.document.sources import Sources, whole_stock
from ispm.reporting.labels import as_table
from ispm.reporting.layout import pages
from ispm.reporting.run import study_chapters
from ispm.runs.study import Study

DIAGNOSTICS = {
    "retro": "Retrospective analysis",
    "jitter": "Jittered starting values",
    "profile": "Likelihood profile",
    "sensitivity": "Sensitivity analysis",
    "mcmc": "MCMC",
    "selftest": "Self-test on simulated data",
    "reweight": "Data weighting",
    "bridge": "Bridging from the previous assessment",
    "compare": "Comparison of models",
}
ADVICE = {
    "refpoints": "Reference points",
    "project": "Projections",
    "advise": "Catch advice",
    "mse": "Management strategy evaluation",
}

# Charts that a page shows, and that add little to the others or to a study's findings.
_DETAIL = (
    *("retro/summary", "jitter/summary", "profile/summary", "mcmc/chains", "selftest/calibration"),
    "advise/catch_taken",
    *("refpoints/value_per_recruit", "refpoints/spr", "refpoints/yield_per_recruit"),
)
_ASSUMPTIONS = "Assumptions"
_POINTS = {
    "unfished": "Unfished",
    "recent": "Recent fishing",
    "msy": "MSY",
    "mey": "MEY",
    "threshold": "Threshold",
    "limit": "Limit",
    "msy_proxy": "MSY proxy",
    "ofl": "OFL",
    "abc": "ABC",
}
_METHODS = {
    "retro": "The model was refitted with its last years left out in turn (Mohn 1999).",
    "jitter": "The model was refitted from scattered starting values.",
    "profile": "The model was refitted with one quantity fixed at each of several values.",
    "mcmc": "The posterior was sampled by the no-U-turn sampler (Hoffman and Gelman 2014).",
    "selftest": "The model was refitted to data that were simulated from its own estimates.",
}


def study_blocks(sources: Sources, titles: Mapping[str, str]) -> Iterator[Block]:
    """A section for each study from some commands, after a line that names those missing."""
    if missing := [f"{titles[x]} (ispm {x})" for x in titles if not sources.studies_from(x)]:
        yield paragraph(f"Not in this document: {'; '.join(map(in_sentence, missing))}.")
    for command, title in titles.items():
        studies = sources.studies_from(command)
        for k, (name, study) in enumerate(studies.items()):
            yield Heading(f"{title} ({name})" if len(studies) > 1 else title)
            yield from _study(sources, study, name if k else "")


def _study(sources: Sources, study: Study, suffix: str) -> Iterator[Block]:
    """A study's findings, and those of its tables and figures that are not detail."""
    command = study.summary["command"]
    if not study.converged:
        yield Paragraph(["This study has failures, which are among the warnings."], "alert")
    if study.summary["simulated"] and not sources.fit.summary["simulated"]:
        yield Paragraph(["Some of the data in this study are simulated."], "alert")
    if command in _METHODS:
        yield paragraph(_METHODS[command])
    if command == "project":
        last = sources.model.axes.last_year + study.summary["years"]
        yield paragraph(
            f"The stock was projected to {last}, with {counted(study.summary['draws'], 'draw')}, "
            f"and is judged by {in_sentence(sources.indicator(study))}. The appendix has the "
            "assumptions."
        )
    chapters = study_chapters([study], sources.displays)
    for k, section in enumerate(x for chapter in chapters for x in chapter.sections):
        if section.title == _ASSUMPTIONS:
            continue
        for note in section.notes:
            text = _in_display_unit(sources, study, note) if command == "advise" else note
            yield Paragraph([sentence(sources.in_prose(text))], "bullet")
        is_of_points = command == "refpoints" and k == 0
        for table in _reference_points(sources, study) if is_of_points else section.tables:
            if table.rows and not table.folded:
                caption = sentence(table.caption)
                if k and command == "refpoints":
                    caption += " Amounts are in the model's units."
                elif k and command == "advise" and "catch limit" in table.columns:
                    caption += f" Limits are in {study.summary['unit'] or 'the unit of the model'}."
                table = replace(table, caption=caption)
                yield from tables_of(table, f"{command} {suffix}", sources.caution)
        for chart in section.charts:
            if not (chart.folded or chart.on_demand or chart.name in _DETAIL):
                for figure in map(figure_of, pages(chart)):
                    yield replace(figure, name="-".join(filter(None, [figure.name, slug(suffix)])))


def _in_display_unit(sources: Sources, advice: Study, finding: str) -> str:
    """A finding of `advise`, with its catches in the unit of the summary."""
    amounts = Amounts.of(sources.catch_display(""), advice.tables["advice"]["catch_limit"])
    unit = re.escape(f" {advice.summary['unit'] or ''}".rstrip())
    return re.sub(
        rf"(a limit of|the last catch was|with) (\d[\d,.e+-]*)(?:{unit})?(?= for \d|\)| more for)",
        lambda x: f"{x[1]} {amounts.text(float(x[2].replace(',', '')))} {amounts.unit}".rstrip(),
        finding,
    )


def assumptions(sources: Sources) -> Iterator[Block]:
    """What each study that looks into the future assumes, for the appendix."""
    studies = [
        x for name in ("project", "advise", "mse") for x in sources.studies_from(name).items()
    ]
    if studies:
        yield Heading("Assumptions about the future")
    for name, study in studies:
        caption = f"{ADVICE[study.summary['command']]} ('{name}'): what each input does"
        table = as_table(study.tables["assumptions"], caption)
        yield from (replace(x, name=f"tbl-assumptions-{slug(name)}") for x in tables_of(table, ""))


def _reference_points(sources: Sources, study: Study) -> Iterator[PageTable]:
    """The whole stock at each point, in the units of the summary."""
    summary = study.summary
    rows = whole_stock(study.tables["reference_points"])
    stock = replace(sources.stock_display(study), label=sources.indicator(study))
    is_partial = "indicator" in set(rows["quantity"])
    displays = {
        "F": Display("F", "per year"),
        "indicator" if is_partial else summary["quantity"]: stock,
        "spr": Display("Spawning potential ratio"),
        "catch": sources.catch_display("Retained catch"),
        "dead_catch": sources.catch_display("Total dead catch"),
        "profit": Display("Profit"),
    }
    if (quantity := summary.get("limit_quantity")) and quantity not in displays:
        displays[quantity] = limit_display(sources, study, f"Limit, as {quantity}")
    points = list(rows["point"].unique())
    columns = {"Point": [_POINTS.get(x) or x.replace("spr_", "SPR ") + "%" for x in points]}
    for name, display in displays.items():
        if len(part := rows[rows["quantity"] == name]):
            amounts = Amounts.of(display, part["estimate"], 3 if name in ("F", "spr") else None)
            texts = {
                point: amounts.text(x) + (f" ({amounts.text(se)})" if se > 0 else "")
                for point, x, se in zip(part["point"], part["estimate"], part["se"], strict=True)
            }
            columns[amounts.heading] = [texts.get(point, "") for point in points]
    caption = "Reference points for the whole stock, with any standard errors in brackets."
    if "ofl" in points:
        caption += f" The OFL and any ABC are for {summary['year']}."
    yield PageTable(list(columns), list(zip(*columns.values(), strict=True)), (), caption)
