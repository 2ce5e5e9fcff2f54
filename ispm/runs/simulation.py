"""Draw new data from a model, in the layout of the old."""

import io
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from ispm.errors import InputError, Message
from ispm.fields.axes import Axes
from ispm.fields.labels import fold
from ispm.numerics.arrays import Floats
from ispm.numerics.stopwatch import Stopwatch
from ispm.observations.compositions import NEVER, at_sample_sizes
from ispm.runs.convergence import run_once
from ispm.runs.doubts import doubts_of
from ispm.runs.file_names import name_clash, unusable_name
from ispm.runs.fitting import evaluate_model
from ispm.runs.result import Fit, verdict
from ispm.runs.simulated_samples import draw_shared_cells
from ispm.spec.document.document import ResolvedSpec
from ispm.spec.likelihood.data_sets import DataSet
from ispm.spec.likelihood.penalties import SHORTFALL
from ispm.spec.model import Model
from ispm.tables.files import SIMULATED_MARK, InputFile, as_saved
from ispm.tables.final_zeros import twins
from ispm.tables.numbers import is_number
from ispm.tables.reading import read_sheet
from ispm.tables.sheet import Sheet
from ispm.tables.writing import csv_text, frame_text

Rows = dict[int, list[dict[str, str]]]
"""For each row of a file that is drawn, the changed cells of each row that takes its place."""


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """Simulated data, and the truth behind them. `fit` takes it in place of a spec.

    Attributes:
        tables: The simulated tables, by their paths in the spec.
        truth: The true outputs, laid out as a fit's `series`.
        parameters: The true parameters, laid out as a fit's.
        warnings: Why that truth may not be the one intended.
    """

    seed: int
    tables: Mapping[str, pd.DataFrame]
    truth: pd.DataFrame
    parameters: pd.DataFrame
    document: ResolvedSpec = field(repr=False)
    warnings: list[Message] = field(default_factory=list)

    def __repr__(self) -> str:
        return f"<ispm.Simulation from {self.document.name}, seed {self.seed}>"


def simulate_model(
    model: Model, truth: Floats, seed: int, devices: Sequence[jax.Device]
) -> Simulation:
    """Data in which each observed value is a draw around its prediction at the true parameters."""
    if not model.data:
        place = model.document.place("observations")
        raise InputError("there are none to simulate.", code="missing", place=place)
    true_model = model.starting_at(truth)
    true = evaluate_model(true_model, devices, Stopwatch(), lambda _: None)
    if true.summary["failures"] or true.summary["components"].get(SHORTFALL):
        reasons = [message for message in doubts_of(true) if message not in model.warnings]
        raise InputError(f"Cannot simulate from these parameters. {' '.join(reasons)}")

    x = model.arguments.parameters.working(true_model.arguments.parameters.start)
    details = run_once(true_model, x, true_model.calls(devices[:1], needs_gradient=False)).details
    # The data sets' own terms come first. That of any rows of effort has the same name.
    own = zip(model.data, model.structure.terms, details, strict=False)
    terms = {data.name: (term, predictions) for data, term, predictions in own}

    def draw(data: DataSet, sample_sizes: Floats | None) -> Floats:
        term, predictions = terms[data.name]
        if sample_sizes is not None:
            predictions = at_sample_sizes(predictions, sample_sizes)
        # Keyed by name, so that adding one data set does not change the others.
        key = jax.random.fold_in(jax.random.key(seed), zlib.crc32(data.name.encode()))
        values = np.asarray(term.simulate(key, predictions)).reshape(data.values.shape)
        if not np.isfinite(values).all():
            raise InputError(f"Cannot simulate '{data.name}': some predictions are not finite.")
        return values

    shared, warnings = draw_shared_cells(model, draw)
    drawn: dict[str, Rows] = {}
    for data in model.data:
        values = shared[data.name] if data.name in shared else draw(data, None)
        _fill(
            drawn.setdefault(data.file, {}),
            data,
            values.clip(min=0) if data.kind == "catch" else values,
        )

    files = {path: _rewritten(model, path, rows) for path, rows in drawn.items()}
    document = replace(model.document, files={**model.document.files, **files}, simulated=True)
    tables = {path: _as_frame(file, model.axes) for path, file in files.items()}
    for table in tables.values():
        table.attrs["simulated"] = True
    return Simulation(seed, tables, true.series, true.parameters, document, warnings)


def warn_failed_truth(source: Fit) -> list[Message]:
    """A warning, if the run that gives the true parameters has failed."""
    if not source.summary["failures"]:
        return []
    return [Message("failed_truth", f"The truth is from a failed run. {verdict(source.summary)}")]


def _as_frame(file: InputFile, axes: Axes) -> pd.DataFrame:
    """A simulated table, with text in any column that has labels such as 5.1 and 5.10."""
    texts = pd.read_csv(io.BytesIO(file.content), dtype=str, keep_default_na=False)
    coded = {x: str for x in texts.columns if fold(x) in axes and twins(texts[x])}
    return pd.read_csv(io.BytesIO(file.content), dtype=coded)


def _fill(rows: Rows, data: DataSet, values: Floats) -> None:
    """Add a data set's drawn values to the changed rows of its file."""
    sheet = data.keyed.sheet
    for row in data.stand_ins.first_rows if data.stand_ins else ():
        rows.setdefault(row, [{}])
    written = data.as_in_file(values)
    records = zip(data.source_cells, data.values, written, data.fitted, strict=True)
    for source_cells, old, new, fitted in records:
        if data.sparse:
            first, column = min(source_cells)
            drawn = [
                {**labels, column: f"{count:.10g}"}
                for labels, count, is_fitted in zip(data.bins, new, fitted, strict=True)
                if (count or data.kind == "lengths") and is_fitted and NEVER not in labels.values()
            ]
            # A release of which none was reported still needs a row.
            rows[first] = [
                {sheet.heading(c): str(x) for c, x in cells.items()}
                for cells in drawn or [{**data.bins[0], column: 0}]
            ]
            continue
        changes: dict[int, dict[str, str]] = {}
        for (row, column), value, is_fitted in zip(source_cells, new, fitted, strict=True):
            # A pooled bin is blank or has no row, so that no spec can fit it as if it were empty.
            if column and not np.isnan(value) and (is_fitted or "length" not in data.keyed.keys):
                changes.setdefault(row, {})[column] = f"{value:.10g}" if is_fitted else ""
        for row, cells in changes.items():
            if data.kind in ("lengths", "proportions"):
                cells |= _emptied(sheet, row, cells)
            rows.setdefault(row, [{}])[0].update({sheet.heading(c): x for c, x in cells.items()})
        if data.keeps_cv and (errors := data.error_column):
            row = source_cells[0][0]
            scaled = sheet.number(row, errors) * new[0] / old[0]
            rows[row][0][sheet.heading(errors)] = f"{scaled:.10g}"


def _emptied(sheet: Sheet, row: int, drawn: Mapping[str, str]) -> dict[str, str]:
    """A row's columns that were left out or added to another, whose real animals must not stay."""
    bins = sorted(filter(is_number, drawn), key=float)
    emptied = {}
    for column in filter(is_number, sheet.rows[row].keys() - set(sheet.columns)):
        nearest = [x for x in bins if float(x) <= float(column)][-1:] or bins[:1]
        emptied[column] = "" if nearest and not drawn[nearest[0]] else "0"
    return emptied


def _rewritten(model: Model, path: str, drawn: Rows) -> InputFile:
    """The file with its drawn values. Real observations that were unused are dropped."""
    spec = model.spec
    sheet = read_sheet(model.document.files[path])
    keep = set(drawn)
    for name, table in spec.tables.items():
        keep |= set(model.inputs.tables[name].keyed.cells) if table.file == path else set()
    headings = [sheet.heading(column) for column in sheet.columns]
    lines = [headings]
    for n in sorted(keep):
        cells = dict(zip(headings, sheet.rows[n].values(), strict=True))
        lines += [list({**cells, **changes}.values()) for changes in drawn.get(n, [{}])]
    return InputFile(f"simulated {path}", csv_text(lines).encode())


def write_simulation(simulation: Simulation, folder: Path) -> None:
    """Write a folder that is both a spec and a `--data` folder for the original one."""
    document = simulation.document
    records = {
        "model.toml": document.toml(),
        "truth.csv": frame_text(simulation.truth),
        "true_parameters.csv": frame_text(simulation.parameters),
        SIMULATED_MARK: (
            f"These data are simulated: {', '.join(simulation.tables)}.\n"
            f"ispm drew them from '{document.name}' with the seed {simulation.seed}.\n"
            "While this file is here, every run on these tables is labelled as simulated.\n"
            + "".join(f"Warning: {text}\n" for text in simulation.warnings)
        ),
    }
    tables = as_saved(document.files)
    _check_paths(list(tables), list(records), folder)
    for path, content in tables.items():
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).write_bytes(content)
    for path, text in records.items():
        (folder / path).write_text(text, encoding="utf-8")


def _check_paths(paths: Sequence[str], taken: Sequence[str], folder: Path) -> None:
    """Refuse a table that would lie outside the folder, or that Windows could not keep apart."""
    for k, path in enumerate(paths):
        is_within = (folder / path).resolve().is_relative_to(folder.resolve())
        reasons = [
            None if is_within else "it is outside the folder",
            *map(unusable_name, Path(path).parts),
            name_clash(path, [*taken, *paths[:k]]),
        ]
        if reason := next(filter(None, reasons), None):
            raise InputError(
                f"A simulation cannot hold a table called '{path}': {reason}.",
                "Rename the table.",
                code="unwritable",
            )
