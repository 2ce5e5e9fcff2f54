"""Check a translation, compare it with the published run, and gather the result."""

import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from ispm.errors import InputError, Message, listing
from ispm.importers.comparison import Comparison, compare, differences, mismatch, parts_that_differ
from ispm.importers.translation import MISMATCH, MODEL, PUBLISHED, Assessment, Translation
from ispm.numerics.stopwatch import Stopwatch
from ispm.runs.fitting import evaluate_model
from ispm.runs.result import FORMAT, versions
from ispm.runs.runtime import running_on
from ispm.spec.build import build_model
from ispm.spec.document.document import load_document
from ispm.spec.model import Model
from ispm.tables.writing import frame_text

_NOT_COMPARED = dict.fromkeys(
    ("reproduced", "objective", "published_objective", "objective_difference", "biomass_difference")
)


@dataclass(frozen=True, eq=False, repr=False)
class Imported:
    """An imported assessment, and its comparison with the published run.

    Attributes:
        summary: The `objective_offset`, whether the published run was `reproduced`, and `warnings`.
        specs: The text of each spec and plan, by its file's name.
        tables: The tables that they read, by their paths.
        comparison: ispm's results beside the published run: `components` and `biomass`, with its
            `reference_points`. It holds only those that were published.
    """

    summary: dict[str, Any]
    specs: dict[str, str]
    tables: dict[str, pd.DataFrame]
    comparison: dict[str, pd.DataFrame]

    def __repr__(self) -> str:
        summary = self.summary
        offset, program = summary["objective_offset"], summary["program"]
        lines = [
            f"{summary['title']}: {listing(self.specs)} and {len(self.tables)} tables",
            f"Add {offset:.5f} to ispm's objective to get {program}'s.",
            *(f"Warning: {text}" for text in summary["warnings"]),
            summary["verdict"],
        ]
        return "\n".join(lines)


def write_specs(translation: Translation, folder: Path) -> None:
    """Write the specs and their tables."""
    tables = {path: frame_text(table) for path, table in translation.tables.items()}
    for path, text in (translation.texts | tables).items():
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).write_text(text, encoding="utf-8", newline="")


def verify(
    assessment: Assessment, stopwatch: Stopwatch, progress: Callable[[str], None]
) -> Imported:
    """Validate the model, and evaluate it at the published parameters if there are any."""
    translation = assessment.translation
    with TemporaryDirectory(prefix="ispm-import-") as temporary:
        folder = Path(temporary).resolve()

        def local(message: Message) -> Message:
            parts = {k: x.replace(f"{folder}{os.sep}", "") for k, x in message.parts().items()}
            return Message(**parts)

        write_specs(translation, folder)
        with stopwatch.stage("check"):
            try:
                model = _model(folder / MODEL)
            except InputError as fault:
                raise _invalid(assessment, local(fault.messages[0])) from None
        comparison, doubts = _compared(assessment, folder, stopwatch, progress)
        found = [*doubts, *translation.warnings, *model.warnings]
    warnings = sorted(dict.fromkeys(map(local, found)), key=lambda x: x.code != MISMATCH)
    content = [*translation.texts.values(), model.document.digest]
    summary = {
        "format": FORMAT,
        "command": "import",
        "name": assessment.stock,
        "title": f"{assessment.stock}, imported from {assessment.program}",
        "program": assessment.program,
        "program_version": assessment.version,
        "files": list(assessment.files),
        "objective_offset": float(sum(x.offset for x in translation.components)),
        **comparison.findings,
        "verdict": _verdict(comparison),
        "warnings": warnings,
        "versions": versions(),
        "input_hash": hashlib.sha256("\0".join(content).encode()).hexdigest(),
    }
    return Imported(summary, translation.texts, translation.tables, comparison.tables)


def _model(spec: Path) -> Model:
    return build_model(load_document(spec), {})


def _invalid(assessment: Assessment, fault: Message) -> InputError:
    """The refusal of a model whose files could be read, but which cannot be run."""
    fix = fault.fix
    if assessment.published is not None:
        file = assessment.published.values_file
        fix += f" Its fixed parameters come from {file}: move that away if it is another run's."
    place = f"The model in {listing(assessment.files)} is not valid once imported"
    return InputError.of([Message(fault.code, fault.problem, fix, place=fault.place).at(place)])


def _compared(
    assessment: Assessment, folder: Path, stopwatch: Stopwatch, progress: Callable[[str], None]
) -> tuple[Comparison, list[Message]]:
    published, translation = assessment.published, assessment.translation
    if published is None:
        is_stale = any(warning.code == MISMATCH for warning in translation.warnings)
        return Comparison({}, _NOT_COMPARED | {"reproduced": False if is_stale else None}), []
    try:
        model = _model(folder / PUBLISHED)
    except InputError as fault:
        evidence = f"the model is not valid ({fault.messages[0].removesuffix('.')})."
        warning = mismatch(published, assessment.program, evidence)
        return Comparison({}, _NOT_COMPARED | {"reproduced": False}), [warning]
    with running_on("cpu") as devices:
        fit = evaluate_model(model, devices, stopwatch, progress)
    comparison = compare(fit, translation.components, published)
    problem = f"{PUBLISHED} fails: {'; '.join(fit.summary['failures'])}."
    warnings = [Message("untrusted", problem)] if fit.summary["failures"] else []
    if comparison.findings["reproduced"] is False:
        evidence = f"{differences(comparison)} {parts_that_differ(comparison)}".strip()
        warnings.append(mismatch(published, assessment.program, evidence))
    return comparison, warnings


def _verdict(comparison: Comparison) -> str:
    reproduced = comparison.findings["reproduced"]
    if reproduced is None:
        return "There are no published results to check the import against."
    if reproduced:
        return f"The published run is reproduced: {differences(comparison)}"
    return "The published run is not reproduced: the files do not belong together."
