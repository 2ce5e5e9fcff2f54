"""The verbs that turn other programs' assessments into specs."""

import os
from collections.abc import Callable
from pathlib import Path

from ispm.api.inputs import PathLike, quiet
from ispm.api.results import begin, refuse_inputs_within
from ispm.errors import InputError, Message, listing
from ispm.importers.imported import Imported, verify, write_specs
from ispm.importers.translation import Assessment
from ispm.reporting.imported import write_import_page
from ispm.runs import atomic_write, storage
from ispm.runs.doubts import warn_changed_code

_KIND = "import"


def import_gmacs(
    folder: PathLike, *, out: PathLike | None = None, progress: Callable[[str], None] | None = None
) -> Imported:
    """Turn a GMACS assessment into specs and tables, and check them against its published run.

    An import that differs from the published run is returned too: look at
    `summary["reproduced"]`.

    Args:
        folder: It holds the `.dat`, `.ctl` and `.prj` files, and perhaps `gmacs.dat`, a `.par`
            file and `Gmacsall.out`.
        out: The folder to write. Nothing is written without it.
        progress: Called with a line of text as the work goes on, as `print` could be.
    """
    from ispm.importers.gmacs.assessment import read_assessment

    return _import(read_assessment, folder, out, progress or quiet)


def _import(
    read: Callable[[Path], Assessment],
    folder: PathLike,
    out: PathLike | None,
    progress: Callable[[str], None],
) -> Imported:
    if not isinstance(folder, str | os.PathLike):
        raise InputError(f"A {type(folder).__name__} is not a folder.", "Give its path.")
    refuse_inputs_within(out, [folder])
    stopwatch = begin(out, _KIND)
    progress("reading")
    with stopwatch.stage("read"):
        assessment = read(Path(folder))
    result = verify(assessment, stopwatch, progress)
    result.summary["warnings"] += warn_changed_code()
    result.summary["seconds"] = stopwatch.seconds
    if out is None:
        return result
    if edited := atomic_write.edited_files(Path(out), _KIND):
        problem = (
            f"You had edited {listing(edited)}. Your versions are kept, with '.edited' in their "
            "names, but the new specs do not read them."
        )
        result.summary["warnings"].append(Message("edited", problem, "Carry your changes over."))
    with atomic_write.writing(Path(out), _KIND) as draft:
        write_specs(assessment.translation, draft)
        if result.comparison:
            (draft / "comparison").mkdir()
            storage.write_csv(result.comparison, draft / "comparison")
        storage.write_summary(result.summary, draft)
        write_import_page(result, draft)
    return result
