"""The opening of an assessment document: the verdict, status, limits and every warning."""

from collections.abc import Iterator, Mapping, Sequence

from ispm.reporting.document import key_figures, management, zones
from ispm.reporting.document.amounts import Amounts
from ispm.reporting.document.content import (
    Block,
    Cite,
    Heading,
    Paragraph,
    in_sentence,
    in_words,
    paragraph,
    sentence,
)
from ispm.reporting.document.key_figures import MSST_SHARE, KeyFigure
from ispm.reporting.document.limit_check import landings_at_limits, limit_warnings
from ispm.reporting.document.management import Management, limit_scope, target_name
from ispm.reporting.document.sources import Sources, by_year, whole_stock
from ispm.runs.result import verdict
from ispm.runs.study import Study


def summary_blocks(sources: Sources, table: Management) -> Iterator[Block]:
    """The summary, with the key figures and the management table."""
    fit = sources.fit
    figures = key_figures.key_figures(sources)
    if fit.summary["simulated"]:
        yield Paragraph(
            ["The data are simulated, so these are not results for a real stock."], "alert"
        )
    if not fit.converged:
        advice = "The numbers in this document are not estimates from the data."
        yield Paragraph([f"{verdict(fit.summary)} {advice}"], "alert")
    if description := fit.summary["description"].strip():
        yield paragraph(description)
    count = len(sources.warnings)
    doubts = "warning" if count == 1 else f"{count} warnings"
    doubts = f"Read the {doubts} below before using these results."
    yield paragraph(
        "The fit converged. " * fit.converged + (doubts if count else "There are no warnings.")
    )
    for sentences in (_status(sources, figures), _limits(sources, figures)):
        if text := " ".join(sentences):
            yield paragraph(text)
    yield from (Paragraph([x.problem], "alert") for x in limit_warnings(sources))
    if figures:
        by_zone = list(zones.zone_tables(sources))
        zoned: list[str | Cite] = [" Limits and risks differ by zone: see ", Cite(zones.NAME), "."]
        yield paragraph(
            Cite(management.NAME),
            " has the catch, status and limits of recent years, and ",
            Cite(key_figures.NAME),
            " the key figures.",
            *(zoned if by_zone else []),
        )
        yield from table.blocks(sources.caution, _notes(sources, table))
        yield key_figures.key_table(figures, sources.caution)
        yield from by_zone
    if count:
        yield Heading("Warnings")
        yield from (Paragraph([sentence(text)], "bullet") for text in sources.warnings)


def _status(sources: Sources, figures: Mapping[str, KeyFigure]) -> Iterator[str]:
    points = sources.leading("refpoints")
    for name in sources.status_outputs:
        x = figures[key_figures.cited_as(name)]
        yield f"{x.label} in {x.year} was {x.amount}."
    if points is None:
        if sources.leading("advise") is None:
            yield "This document was given no reference points for this fit."
        return
    levels = {
        "stock_over_target": target_name(points),
        "stock_over_threshold": "the threshold",
        "stock_over_unfished": "the unfished level",
    }
    if known := [name for name in levels if name in figures]:
        ratios = in_words([f"{figures[x].value} times {levels[x]}" for x in known])
        year, words = figures[known[0]].year, sources.indicator(points)
        last = [figures[key_figures.cited_as(x)] for x in sources.status_outputs[-1:]]
        is_same = [(x.label, x.year) for x in last] == [(words, year)]
        yield f"That is {ratios}." if is_same else f"In {year}, {in_sentence(words)} was {ratios}."
    if threshold := figures.get("threshold"):
        yield f"The threshold of the reference points is {threshold.amount}."
    ratio = by_year(whole_stock(points.tables["status"], quantity="stock_over_target"))
    if (msst := figures.get("msst")) and (last_year := sources.model.axes.last_year) in ratio:
        yield (
            "The minimum stock size threshold (MSST), which is half of Bmsy by the convention for "
            f"Bering Sea and Aleutian Islands crab, is {msst.amount}. In {last_year} the stock was "
            f"{'below' if ratio[last_year] < MSST_SHARE else 'not below'} it."
        )


def _threshold(sources: Sources, study: Study) -> Iterator[str]:
    """What a study's threshold is, if it says."""
    rows = study.tables["assumptions"].to_dict("records") if "assumptions" in study.tables else []
    for rule in [x["rule"] for x in rows if x["input"] == "threshold"][:1]:
        definition = sources.in_prose(rule.removesuffix(", in each draw's own history"))
        yield f"That threshold is {definition}."


def _comparison(sources: Sources) -> str:
    """What the OFL and the ABC come to in the terms of the catch limit."""
    if not (landings := landings_at_limits(sources)):
        return "It is not in the same terms as the OFL, and has not been compared with it."
    amounts = Amounts.of(sources.catch_display(""), landings.values())
    levels = [
        f"{amounts.text(x)} {amounts.unit}".rstrip() + f" at the {name}"
        for name, x in landings.items()
    ]
    others = ", if any other fleets take the same at both" * (len(levels) > 1)
    return f"That retained catch would be {in_words(levels)}{others}."


def _limits(sources: Sources, figures: Mapping[str, KeyFigure]) -> Iterator[str]:
    points, advice = sources.leading("refpoints"), sources.leading("advise")
    if points is not None and (ofl := figures.get("ofl")):
        tier = points.summary["tier"]
        yield f"The Tier {tier} overfishing limit (OFL) for {ofl.year} is {ofl.amount}."
        if abc := figures.get("abc"):
            yield f"The acceptable biological catch (ABC) is {abc.value} {abc.unit}".strip() + "."
        yield f"{'Both are limits' if abc else 'It is a limit'} on {limit_scope(points)}."
        if status := figures.get("status_at_ofl"):
            stock = in_sentence(sources.indicator(points))
            yield f"If the OFL is taken, {stock} in {ofl.year} will be {status.value} times Bmsy."
    if advice is not None and (limit := figures.get("catch_limit")):
        fleets = sources.fleet_labels(advice.summary["fleets"])
        yield (
            f"The harvest control rule gives a catch limit of {limit.amount} in {limit.year}, "
            f"on the retained catch of {fleets}, without discards or any other fleet's catch."
        )
        if "ofl" in figures:
            yield _comparison(sources)
        chance = figures["p_above_threshold"]
        stock = in_sentence(sources.indicator(advice))
        yield (
            f"If the catch limit is kept, the probability that the whole stock's {stock} is "
            f"above the threshold of the rule's plan in {chance.year} is {chance.value}."
        )
        yield from _threshold(sources, advice)
        taken = figures.get("p_catch_taken")
        if taken and whole_stock(advice.tables["advice"])["p_catch_taken"].item() < 1:
            yield (
                "The probability that the catch limit can be taken in every year until then is "
                f"{taken.value}."
            )
        if not advice.converged:
            yield "That advice has failures, which are among the warnings."


def _notes(sources: Sources, table: Management) -> Iterator[str]:
    if unknown := _without_unit(sources, table):
        yield (
            f"The spec states no unit for {in_words(unknown)}, so they are in the units of the "
            "model's inputs."
        )
    for command in ("refpoints", "advise"):
        if len(names := list(sources.studies_from(command))) > 1:
            yield f"Of the {len(names)} results of '{command}', this summary uses '{names[0]}'."


def _without_unit(sources: Sources, table: Management) -> Sequence[str]:
    amounts = {"retained_catch": "catches", "ofl": "the OFL"}
    amounts |= {name: in_sentence(sources.displays.output(name).label) for name in sources.totals}
    return [
        amounts[x.name]
        for x in table.columns
        # A large number with no unit is shown in millions or billions.
        if x.name in amounts
        and not x.display.model_unit
        and (not x.display.unit or x.display.unit.endswith("illions"))
    ]
