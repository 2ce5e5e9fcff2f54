"""The verb that makes a spec's tables from raw records."""

from collections.abc import Mapping
from pathlib import Path

from ispm.api.inputs import Overrides, PathLike, changes_of
from ispm.api.results import begin, refuse_inputs_within
from ispm.errors import InputError, choices
from ispm.preparation.preparation import Preparation, run_preparation
from ispm.preparation.settings import ROLES, PrepareSettings
from ispm.reporting.preparation import write_preparation_page
from ispm.runs import atomic_write, storage
from ispm.runs.doubts import warn_changed_code
from ispm.spec.document.settings import read_settings
from ispm.tables.files import SIMULATED_MARK, TableSource, is_simulated, open_table


def prepare(
    settings: PathLike | None = None,
    *,
    data: Mapping[str, TableSource] = {},
    overrides: Overrides = (),
    out: PathLike | None = None,
) -> Preparation:
    """Turn raw landings, logbooks and measurements into the tables of a spec.

    Args:
        settings: A TOML file, or a folder that holds `prepare.toml`.
        data: Files or data frames, in place of those that it names: any of `areas`,
            `landings`, `logbooks` and `measurements`.
        overrides: Settings, as `{"year.last": 2020}` or `["KEY=VALUE"]`, over those in the file.
        out: The folder to write. Nothing is written without it.
    """
    file = None if settings is None else Path(settings)
    file = file / "prepare.toml" if file and file.is_dir() else file
    prepare_settings = read_settings(PrepareSettings, file, changes_of(overrides))
    if not isinstance(data, Mapping):
        raise InputError("data: give tables by name, as in {'landings': frame}.")
    if unknown := [role for role in data if role not in ROLES]:
        role = unknown[0]
        raise InputError(
            f"'{role}' is not a table that can be prepared.",
            choices(role, ROLES),
            code="unknown_name",
        )
    sources: dict[str, TableSource] = {}
    for role in ROLES:
        if role in data:
            sources[role] = data[role]
        elif (path := prepare_settings.source(role).file) is not None:
            sources[role] = (file.parent if file else Path()) / path
        elif role in prepare_settings.model_fields_set:
            raise InputError(
                "it names no 'file'.",
                "Add one.",
                code="missing",
                place=f"{file or 'The settings'}, {role}",
            )
    refuse_inputs_within(out, [*sources.values(), file])
    stopwatch = begin(out, "preparation")
    with stopwatch.stage("prepare"):
        files = {role: open_table(source, role) for role, source in sources.items()}
        result = run_preparation(
            files, prepare_settings, simulated=any(map(is_simulated, sources.values()))
        )
    result.summary["warnings"][:0] = warn_changed_code()
    result.summary["seconds"] = stopwatch.seconds
    if out is not None:
        with atomic_write.writing(Path(out), "preparation") as draft:
            ledgers = {"reconciliation": result.reconciliation, "left_out": result.left_out}
            storage.write_csv({**result.tables, **ledgers}, draft)
            storage.write_summary(result.summary, draft)
            write_preparation_page(result, draft)
            if result.summary["simulated"]:
                mark = "These tables are from simulated records.\n"
                (draft / SIMULATED_MARK).write_text(mark, encoding="utf-8")
    return result
