"""Columns that a model does not read, but that look like an axis, a unit or a sample size."""

import re
from collections.abc import Iterator

import numpy as np

from ispm.errors import listing
from ispm.spec.document import schema
from ispm.spec.likelihood.data_sets import DataSet
from ispm.spec.model import Model
from ispm.spec.plausibility.slips import Origin, Slip
from ispm.tables.keys import NOTES, KeyedSheet
from ispm.tables.numbers import BLANKS, is_number

_AXIS_NAMES = {
    "year": "yr|season|fishing_?year|fish_?year|fyear",
    "step": "season|month|quarter|period|time_?step",
    "fleet": "gear|sector|fishery|survey|metier|method",
    "area": "region|zone|site|location|stratum|block|district|subarea|ground|port|mfa|cra",
    "sex": "gender|sexo|sexe",
    "age": "age_?(class|group)",
}
_CODED = r"(_?(code|id|no|num|name))?"
_SEXES = {"f", "m", "female", "male", "females", "males"}
_ALL = {"all", "both", "total", "combined", "mixed", "pooled"}
_UNIT_NAMES = re.compile(r"(.*_)?(units?|uom)(_.*)?")
_UNITS = {
    **dict.fromkeys(["kg", "kgs", "kilogram", "kilograms", "kilos"], "kg"),
    **dict.fromkeys(["t", "mt", "ton", "tons", "tonne", "tonnes"], "t"),
    **dict.fromkeys(["lb", "lbs", "pound", "pounds"], "lb"),
    **dict.fromkeys(["g", "gram", "grams"], "g"),
    **dict.fromkeys(["animals", "number", "numbers"], "animals"),
    **{unit: unit for unit in ("mm", "cm", "thousands", "%")},
}
_SAMPLE_SIZE_NAMES = re.compile(
    r"n|ess|ss|(.*_)?(n_?samp.*|samp(le)?_?(size|n).*|n_?eff.*|eff(ective)?_?n|n_?(input|adj)|"
    r"input_?n)|n(um|o)?_?(sets|pots|fish|measured)|(n(um|o)?_?)?(trips|hauls|tows|shots)|"
    r"stage_?1.*"
)
_ERROR_NAMES = re.compile(r"(.+_)?(cv|se|sd|std_?(err|dev)?|stderr|standard_error)(_.+)?")


def misleading_columns(model: Model) -> Iterator[Slip]:
    """A warning for each unread column whose writer probably expected it to be read."""
    uses: list[tuple[KeyedSheet, DataSet | None]] = [(x.keyed, x) for x in model.data]
    uses += [(x.keyed, None) for x in model.inputs.tables.values()]
    for keyed, data in uses:
        sheet = keyed.sheet
        for column in keyed.other_columns:
            is_unread = sheet.heading(column) in model.unread_columns.get(sheet.name, ())
            if not is_unread or column in NOTES or not set(sheet.texts(column)) - BLANKS:
                continue
            slips = (
                _like_a_unit(model, keyed, column, data),
                _like_an_axis(model, keyed, column),
                _like_a_precision(model, data, column) if data else None,
            )
            yield from list(filter(None, slips))[:1]


def _like_a_unit(model: Model, keyed: KeyedSheet, column: str, data: DataSet | None) -> Slip | None:
    sheet = keyed.sheet
    texts = {row: x[column].lower() for row, x in sheet.rows.items() if x[column] not in BLANKS}
    is_of_units = set(texts.values()) <= set(_UNITS) and set(texts.values()) - {"t", "g"}
    if not (_UNIT_NAMES.fullmatch(column.lower()) or is_of_units):
        return None
    units = np.array([_UNITS.get(text, text) for text in texts.values()])
    names, counts = np.unique(units, return_counts=True)
    origin = Origin.of(sheet, column)
    is_index = data is not None and data.kind in ("index", "settlement")
    if is_index:  # Its catchability takes up its unit, so long as each series keeps to one.
        series = [str({**keyed.cells[row], "year": None}) for row in texts]
        if len(set(zip(series, units, strict=True))) == len(set(series)):
            return None
    if len(names) > 1:
        return origin.slip(
            "unit_column",
            f"it has several units ({listing(names, 4)}), but ispm converts none.",
            "Put every value in one unit.",
            np.array(list(texts))[units != names[counts.argmax()]],
        )
    known = [x.lower() for x in (model.roles.catch_unit, model.axes["length"].unit) if x]
    if names[0] in [_UNITS.get(unit, unit) for unit in known]:
        return None
    return origin.slip(
        "unit_column",
        f"it gives the unit as '{names[0]}', but ispm does not read it and converts nothing.",
        "Check that the model's other inputs agree, and then drop the column.",
    )


def _like_an_axis(model: Model, keyed: KeyedSheet, column: str) -> Slip | None:
    texts = sorted(set(keyed.sheet.texts(column)) - BLANKS)
    words = {text.lower() for text in texts}
    for name, pattern in (_AXIS_NAMES | {x: x for x in model.axes.further_stock}).items():
        if name in keyed.axes or model.axes.size(name) < 2 or words <= _ALL:
            continue
        axis = model.axes[name]
        labels = [axis.find(text) for text in texts]
        has_labels = None not in labels and not all(map(is_number, texts))
        has_labels |= name == "sex" and words <= _SEXES
        is_alias = bool(re.fullmatch(f"({name}|{pattern}){_CODED}", column.lower()))
        is_alias = is_alias and column not in model.axes
        # A season may be the row's year, written another way.
        is_alias = is_alias and not (column.lower() == "season" and _follows_year(keyed, column))
        if has_labels or is_alias:
            heading = keyed.sheet.heading(column)
            return Origin.of(keyed.sheet, column).slip(
                "axis_column",
                f"it looks like the axis '{name}' ({listing(texts, 3)}), but is not read, so each "
                f"row stands for every {name}.",
                f'Give the file rename = {{ "{heading}" = "{name}" }}, or drop the column.',
            )
    return None


def _follows_year(keyed: KeyedSheet, column: str) -> bool:
    pairs = {
        (cells.get("year"), keyed.sheet.rows[row][column]) for row, cells in keyed.cells.items()
    }
    return "year" in keyed.axes and len(pairs) == len({text for _, text in pairs})


def _like_a_precision(model: Model, data: DataSet, column: str) -> Slip | None:
    settings = model.spec.observations[data.name]
    sheet = data.keyed.sheet
    name = re.sub(r"\W+", "_", column.lower()).strip("_")
    if isinstance(settings, schema.Samples):
        is_sized = settings.sample_size is not None or "sample_size" in sheet.columns
        is_sized |= settings.distribution == "logistic_normal"  # Which has no use for a size.
        if is_sized or settings.kind == "tag_recaptures" or not _SAMPLE_SIZE_NAMES.fullmatch(name):
            return None
        totals = data.values.sum(axis=1)
        problem = (
            "it looks like a sample size, but is not read, so each sample counts for all its "
            f"animals ({np.median(totals):.6g} at the median)."
        )
        wanted = "sample_size"
    elif settings.sd is None and not data.columns_read and _ERROR_NAMES.fullmatch(name):
        if column in ("cv", "sd", "se"):
            return None  # The term itself says why it cannot use it.
        problem = "it looks like the precision of each row, but is not read."
        wanted = "cv" if "cv" in name or "log" in name else "sd"
    else:
        return None
    fix = (
        f'Give the data rename = {{ "{sheet.heading(column)}" = "{wanted}" }}, or drop the column.'
    )
    return Origin.of(sheet, column).slip("precision_column", problem, fix)
