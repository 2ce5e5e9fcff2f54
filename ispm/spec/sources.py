"""Open the sheets that a spec names."""

from ispm.errors import InputError, choices
from ispm.fields.axes import Axes, as_label
from ispm.spec import schema
from ispm.spec.document import Document
from ispm.tables.sheet import Sheet, read_sheet


class Sources:
    """Reads each of a document's files once."""

    def __init__(self, document: Document) -> None:
        self.document = document
        self._sheets: dict[str, Sheet] = {}

    def error(self, key: str, text: str) -> InputError:
        return InputError(f"{self.document.place(key)}: {text}")

    def open(self, source: schema.Source, key: str, axes: Axes | None = None) -> Sheet:
        """A sheet with its columns renamed and its rows picked as the spec asks."""
        if source.file is None:
            raise self.error(key, "it names no file. Give it a 'file'.")
        if source.file not in self._sheets:
            self._sheets[source.file] = read_sheet(self.document.files[source.file])
        sheet = whole = self._sheets[source.file].renamed(source.rename).labelled(source.at)
        for option, filters in (("only", source.only), ("exclude", source.exclude)):
            for column, labels in filters.items():
                sheet = sheet.filtered(column, labels, keep=option == "only")
                known = [as_label(cells[column]) for cells in whole.rows.values()]
                known += axes[column].labels if axes and column in axes else ()
                for label in labels:
                    if label not in known:
                        raise self.error(
                            f"{key}.{option}.{column}",
                            f"no row of {sheet.name} has '{label}' there. "
                            f"{choices(label, dict.fromkeys(known))}",
                        )
        # A file that holds several tables leaves blank the columns that one of them lacks.
        return sheet.without_empty_columns() if source.only else sheet
