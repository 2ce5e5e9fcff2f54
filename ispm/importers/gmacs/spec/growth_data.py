"""The tags, or the moult increments, from which growth is estimated."""

from collections.abc import Mapping

import numpy as np
from scipy.special import xlogy

from ispm.errors import InputError, Message
from ispm.importers.gmacs.spec.draft import (
    HALF_LOG_TWO_PI,
    Draft,
    choice,
    quirky,
    unless,
    unsupported,
)
from ispm.importers.gmacs.spec.growth import Increment
from ispm.importers.spec_text import lines


def write_tags(draft: Draft) -> None:
    tags = draft.run.data.tags
    tags = tags[tags["count"] > 0]
    if tags.empty:
        return
    draft.text.topic = "A year's growth of tagged crab, as in the first year"
    first = draft.model.first_year
    if (is_late := tags["year"] > draft.model.last_year).any():
        place = f"{draft.run.data.file}, line {tags['line'][is_late].iloc[0]}"
        raise unsupported("a tag of the year after the last", place, "Give it an earlier year.")
    moult, growth = (
        f"{name}[year == {first}]" if draft.is_yearly(name) else name
        for name in ("moult_probability", "growth")
    )
    matrix = lines(f"{moult} * {growth}", f"+ (1 - {moult}) * (to_length.mid == length.mid)")
    lengths = np.array(draft.lengths, object)
    release = ["year", "fleet", "sex", "length", "moults"]
    rows = tags.assign(
        length=lengths[tags["release_class"] - 1],
        to_length=lengths[tags["recapture_class"] - 1],
        moults=tags["years_at_liberty"],
    )
    rows = rows.groupby([*release, "to_length"], sort=False)[["count"]].sum().reset_index()
    emphasis = draft.control.tag_emphasis
    keys = {
        "kind": "tag_growth",
        "data": draft.file("data/tags.csv", rows),
        "matrix": draft.quantity("tag_matrix", matrix),
        "recapture_rate": "fleet.selectivity",
        "constant_observed": 0,
        "weight": unless(1, emphasis),
    }
    draft.text.block("observations", "tags", keys, "'moults' are years at liberty")
    shares = rows["count"] / rows.groupby(release)["count"].transform("sum")
    constant = -xlogy(rows["count"].to_numpy(), shares.to_numpy()).sum()
    draft.component(
        "Tags", ["tags"], emphasis * constant, draft.published("totals", "Tagging_data")
    )


def write_increments(draft: Draft, increments: Mapping[str, Increment]) -> None:
    data = draft.run.data
    rows = data.increments
    if rows.empty:
        return
    is_scored = draft.run.scores_increments
    if draft.run.layout == "A" and draft.run.output is None:
        problem = (
            "GMACS has scored moult increments only since 2.20.22, and with no Gmacsall.out the "
            "version is unknown. They are given no weight."
        )
        fix = "To fit them, delete 'weight' from [observations.moult_increments]."
        draft.warnings.append(Message("ambiguous", problem, fix, place=data.file))
    is_gamma = data.growth_kind == "gamma"
    usable = (1, 4, 5) if is_gamma else (1,)
    sexes = [sex for sex in increments if draft.control.growth[sex].increment_kind in usable]
    is_usable = rows["sex"].isin(sexes) & (rows["increment"] > 0) & (rows["length"] > 0)
    if not is_usable.all():
        place = f"{data.file}, line {rows['line'][~is_usable].iloc[0]}"
        if is_scored and rows["sex"].isin(sexes).all():
            raise InputError("its length or its increment is not above 0.", place=place)
        if is_scored:
            what = f"{data.growth_kind} moult increments with this kind of growth"
            raise unsupported(what, place, "Remove them from the data file.")
        problem = "the moult increments are left out: this version of GMACS does not score them."
        draft.warnings.append(Message("unused_rows", problem, place=data.file))
        return
    mean = choice("sex", {sex: increments[sex].mean for sex in sexes})
    scale = choice("sex", {sex: increments[sex].spread for sex in sexes})
    draft.text.topic = "The mean moult increment in the first year"
    mean = draft.quantity("observed_increment_mean", mean)
    columns = ["sex", "length", "increment", *([] if is_gamma else ["cv"])]
    keys = {
        "kind": "increments",
        "data": draft.file("data/moult_increments.csv", rows[columns]),
        "distribution": data.growth_kind,
        "predicted": mean,
        "sd": f"sqrt({mean} * {scale})" if is_gamma else "data.cv",
        "weight": None if is_scored else quirky(0, "versions before 2.20.22 do not score them"),
    }
    draft.text.block("observations", "moult_increments", keys)
    constant = len(rows) * HALF_LOG_TWO_PI if is_scored and not is_gamma else 0.0
    published = draft.published("totals", "Growth_data")
    draft.component("Moult increments", ["moult_increments"], constant, published)
