"""The verb that runs a stand-alone method."""

import shutil
from pathlib import Path

from ispm.analyses.catalogue import describe, find_method, method_name
from ispm.analyses.run import Analysis, run_method
from ispm.api.inputs import Overrides, PathLike, changes_of
from ispm.api.results import begin, refuse_inputs_within
from ispm.errors import InputError
from ispm.numerics.compilation import make_room
from ispm.option_names import option
from ispm.reporting.analyses import write_analysis_page
from ispm.runs import atomic_write, storage
from ispm.runs.doubts import warn_changed_code
from ispm.runs.runtime import quiet_blas, running_on
from ispm.spec.document.bundled import bundled_folder
from ispm.spec.document.settings import read_settings
from ispm.tables.files import SIMULATED_MARK, TableSource, is_simulated, open_table


def analyse(
    method: str,
    *tables: TableSource,
    settings: PathLike | None = None,
    overrides: Overrides = (),
    example: bool = False,
    out: PathLike | None = None,
    device: str = "cpu",
) -> Analysis:
    """Run a stand-alone method, such as "leslie", on files or data frames.

    Args:
        settings: A TOML file of the method's settings.
        overrides: Settings, as `{"by": "area"}` or `["KEY=VALUE"]`, over any in that file.
        example: Use the method's bundled tables and settings, and copy them to `out`.
        out: The folder to write. Nothing is written without it.
        device: Where the methods that maximise a likelihood compute it: "cpu" or "gpu".
    """
    name = method_name(method)
    chosen = find_method(name)
    home = bundled_folder("examples") / name
    if example:
        if tables:
            raise InputError(
                f"{option('example')} brings its own tables.",
                "Leave out the one or the others.",
                code="conflict",
            )
        tables = tuple(x for role in chosen.tables if (x := home / f"{role}.csv").is_file())
        if settings is None and (home / "settings.toml").is_file():
            settings = home / "settings.toml"
    if not 0 <= len(chosen.tables) - len(tables) <= chosen.optional:
        fault = "Too many tables" if len(tables) > len(chosen.tables) else "A table is missing"
        raise InputError(
            f"{fault}.",
            f"Give those below, or try {option('example', True)}.\n{describe(name)}",
        )
    refuse_inputs_within(out, [*tables, settings])
    stopwatch = begin(out, "analysis")
    make_room()
    file = None if settings is None else Path(settings)
    method_settings = read_settings(chosen.settings, file, changes_of(overrides))
    files = {role: open_table(x, role) for role, x in zip(chosen.tables, tables, strict=False)}
    with stopwatch.stage("analyse"), quiet_blas(), running_on(device):
        result = run_method(name, files, method_settings, simulated=any(map(is_simulated, tables)))
    result.summary["warnings"][:0] = warn_changed_code()
    result.summary["seconds"] = stopwatch.seconds
    if out is not None:
        with atomic_write.writing(Path(out), "analysis") as draft:
            storage.write_csv({"estimates": result.estimates, **result.tables}, draft)
            storage.write_summary(result.summary, draft)
            write_analysis_page(result, draft)
            if result.summary["simulated"]:
                mark = "These results are from simulated data.\n"
                (draft / SIMULATED_MARK).write_text(mark, encoding="utf-8")
            if example:
                shutil.copytree(home, draft / "example", copy_function=shutil.copyfile)
    return result
