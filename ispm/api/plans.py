"""Turn what a caller gives into plans, and into the models that they concern."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from ispm.advice.operating_model.conditioning import ProjectionInputs
from ispm.advice.plan import schema
from ispm.advice.plan.plan import Plan
from ispm.api.inputs import Overrides, PathLike, Run, changes_of, fit_of, require_functions
from ispm.diagnostics.comparison import BASE
from ispm.errors import InputError, Message, as_message
from ispm.numerics.arrays import Floats
from ispm.option_names import option
from ispm.runs import storage
from ispm.runs.parallel.jobs import Worker
from ispm.runs.reproduction import recheck
from ispm.runs.result import Fit, verdict
from ispm.runs.study import NETCDF, Study, identity, read_study, split_warnings
from ispm.spec.document.settings import read_settings
from ispm.spec.resolve.functions import UserFunctions

Settings = TypeVar("Settings", bound=schema.Common)
PlanSource: TypeAlias = PathLike | Mapping[str, Any] | None
StudySource: TypeAlias = PathLike | Study | None
FoundStudy: TypeAlias = tuple[Study, Path | None] | None
"""A study and its folder, if it has one; or None if there is no such study."""


def plan_of(
    kind: type[Settings], source: PlanSource, overrides: Overrides, **shortcuts: object
) -> Plan[Settings]:
    """A file's settings or a mapping's, under the overrides and any shortcuts that are given."""
    file = None if source is None or isinstance(source, Mapping) else Path(source)
    changes = [
        *changes_of(overrides),
        *changes_of({key: value for key, value in shortcuts.items() if value is not None}),
    ]
    keys = changes_of(source) if isinstance(source, Mapping) else ()
    settings = read_settings(kind, file, changes, keys)
    return Plan(
        settings, "The plan" if file is None else str(file), Path() if file is None else file.parent
    )


def sound_fit(run: Run, functions: UserFunctions | None) -> Fit:
    """A fit that converged, or a model that was evaluated without fault."""
    fit = fit_of(run)
    if fit.summary["failures"]:
        name = "This run" if isinstance(run, Fit) else run
        raise InputError(
            f"{name} cannot be a basis for advice. {verdict(fit.summary)}",
            "Mend it first.",
            code="unusable_run",
        )
    require_functions(fit, functions)
    recheck(fit, functions or {})
    return fit


def projection_inputs(
    fit: Fit, plan: Plan[schema.Common], uncertainty: schema.Uncertainty = "hessian"
) -> ProjectionInputs:
    """A fit with what a plan adds to its spec, ready to project."""
    outputs = list(fit.series["quantity"].unique())
    return ProjectionInputs(fit, plan.added_to(fit.document, outputs), uncertainty)


def study_of(source: StudySource, run: Run, fit: Fit, command: str) -> FoundStudy:
    """A study of a fit and its folder: the one given, or else any that is in the fit's own."""
    if source is None and not isinstance(run, Fit):
        home = (storage.find_run(Path(run)) or Path(run)).parent / command
        saved_study = read_study(home) if (home / NETCDF).is_file() else None
        return (
            (saved_study, home)
            if saved_study and saved_study.summary["base"] == identity(fit)
            else None
        )
    if source is None:
        return None
    study, folder = (
        (source, None) if isinstance(source, Study) else (read_study(Path(source)), Path(source))
    )
    if study.summary["command"] != command or study.summary["base"] != identity(fit):
        raise InputError(
            f"{folder or 'The study'} is not the result of '{command}' on this fit.",
            "Run that first.",
            code="unusable_run",
            place=folder or "The study",
        )
    return study, folder


def with_posterior(
    inputs: ProjectionInputs, posterior: FoundStudy, worker: Worker
) -> ProjectionInputs:
    """The inputs of a projection, with an MCMC's draws as their uncertainty."""
    from ispm.diagnostics.mcmc.draws import parameters_in  # BlackJAX is slow to import.

    if posterior is None:
        raise InputError(
            "uncertainty = 'mcmc' needs a posterior.",
            f"Run mcmc on the fit first, and keep it in the fit's folder or give {option('mcmc')}. "
            "One of an earlier fit in that folder is not used.",
            code="missing",
        )
    (study, folder) = posterior
    model = worker.build(inputs.fit.document)
    values: Floats
    if study.draws is not None:
        values = parameters_in(study.draws["posterior"].to_dataset(), model)
    else:
        with storage.reading(Path(folder or "", "posterior.nc")) as tree:
            values = parameters_in(tree["posterior"].to_dataset(), model)
    problem = "The MCMC has not converged, so its risks may be wrong."
    mcmc_warnings = [
        Message("mcmc_not_converged", problem, x) for x in study.summary["failures"][:1]
    ]
    mcmc_warnings += [as_message(x).at("MCMC") for x in split_warnings(study.summary)[1]]
    return replace(inputs, uncertainty="mcmc", posterior=values, mcmc_warnings=mcmc_warnings)


def sensitivity_runs(
    sensitivity: FoundStudy,
) -> tuple[dict[str, Fit], list[str]]:
    """The sensitivity runs that converged, and the names of the others."""
    if sensitivity is None:
        return {}, []
    study, folder = sensitivity
    names = [name for name in study.tables["runs"]["run"] if name != BASE]
    fits = study.fits
    if folder is not None:
        fits = {name: fit_of(folder / name) for name in names if storage.find_run(folder / name)}
    usable = {name: fits[name] for name in names if name in fits and fits[name].converged}
    return usable, [name for name in names if name not in usable]
