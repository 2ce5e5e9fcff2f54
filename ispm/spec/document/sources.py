"""Open the sheets that a spec names."""

from functools import cached_property

from ispm.errors import ErrorCode, InputError, Message, choices
from ispm.fields.axes import DESTINATIONS, Axes
from ispm.fields.labels import label_key
from ispm.spec.document import overrides, schema
from ispm.spec.document.display_keys import without_display
from ispm.spec.document.document import ResolvedSpec
from ispm.tables.bin_names import with_model_edges
from ispm.tables.final_zeros import with_padding_marked
from ispm.tables.garbled_labels import garbled_labels
from ispm.tables.keys import OPTIONAL_AXES, PRECISION, YEAR_RANGE
from ispm.tables.reading import read_sheet
from ispm.tables.sheet import Sheet

_COLUMNS = (
    *("value", "duration", "moults", "steps_at_liberty"),
    *(*OPTIONAL_AXES, *DESTINATIONS, *PRECISION, *YEAR_RANGE),
)


class Sources:
    """The tables that a spec names."""

    def __init__(self, document: ResolvedSpec) -> None:
        self.document = document
        self.warnings: dict[str, list[Message]] = {}

    @cached_property
    def _words(self) -> set[str]:
        return overrides.words_in(without_display(self.document.tree))

    def error(
        self, key: str, problem: str, fix: str = "", *, code: ErrorCode = "invalid_value"
    ) -> InputError:
        return InputError(problem, fix, code=code, place=self.document.place(key))

    def number(self, spec: schema.Spec, name: str, key: str) -> float:
        """The single value of a table, for a key that is needed before any formula."""
        if name not in spec.tables:
            raise self.error(
                key,
                f"'{name}' is not a number or a table.",
                choices(name, spec.tables),
                code="unknown_name",
            )
        sheet = self.open(spec.tables[name], f"tables.{name}")
        column = sheet.require(
            spec.tables[name].value or "value", f"which holds the number for {key}"
        )
        if len(sheet.rows) != 1:
            raise self.error(
                key, f"the table '{name}' should have one row.", "Pick it with 'only'."
            )
        return float(sheet.numbers(column)[0])

    def open(self, source: schema.SourceSettings, key: str, axes: Axes | None = None) -> Sheet:
        """A sheet with its columns renamed and its rows picked as the spec asks."""
        if source.file is None:
            raise self.error(key, "it names no file.", "Give it a 'file'.", code="missing")
        as_saved = read_sheet(self.document.files[source.file])
        names = [
            *filter(None, [getattr(source, "value", None)]),
            *(*self.document.tree["axes"], *(axes.by_name if axes else ()), *_COLUMNS),
            *(*source.rename.values(), *source.recode, *source.only, *source.exclude),
        ]
        for column, label in source.at.items():
            if axes and column in axes and (ambiguity := axes[column].ambiguity(label)):
                raise self.error(f"{key}.at.{column}", *ambiguity, code="ambiguous")
        renamed = as_saved.renamed(source.rename)
        sheet = whole = renamed.spelt(names, self._words).recoded(source.recode).labelled(source.at)
        if axes is not None and isinstance(source, schema.TableSettings):
            sheet = whole = with_model_edges(sheet, axes.edges[:-1].tolist(), self._words)
        if key.startswith("axes."):  # Other tables find their labels among those of an axis.
            sheet = whole = with_padding_marked([sheet], self._words)[0]
        for option, filters in (("only", source.only), ("exclude", source.exclude)):
            for column, labels in filters.items():
                exact = axes[column].labels if axes and column in axes else ()
                sheet = sheet.filtered(column, labels, keep=option == "only", exact=exact)
                known = dict.fromkeys([*whole.texts(whole.require(column, "")), *exact])
                keys = {label_key(label, column) for label in known}
                for label in labels:
                    written = whole.as_written(label, whole.require(column, ""))
                    if label_key(written, column) not in keys:
                        raise self.error(
                            f"{key}.{option}.{column}",
                            f"no row of {sheet.name} has '{label}' there.",
                            choices(label, known),
                            code="unknown_name",
                        )
        if key.startswith("axes."):  # Any other table's labels must match those of an axis.
            self.warnings[key] = garbled_labels(sheet, sheet.columns)
        return sheet.without_columns(_lacking(sheet, source, key, axes)) if source.only else sheet


def _lacking(sheet: Sheet, source: schema.SourceSettings, key: str, axes: Axes | None) -> set[str]:
    """The columns that a file of several tables leaves blank for this one.

    Blank values are kept, to be refused as missing: another column would be read in their place.
    """
    empty = sheet.empty_columns()
    others = set(sheet.columns) - {*source.only, *YEAR_RANGE, *(axes.by_name if axes else ())}
    if others <= empty:
        return empty - others
    return empty - {getattr(source, "value", None) or "value", key.removeprefix("tables.")}
