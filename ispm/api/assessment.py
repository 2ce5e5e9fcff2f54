"""A fit and its standard diagnostics, as one verb."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Unpack

from ispm.api import models
from ispm.api.inputs import (
    Overrides,
    PathLike,
    Spec,
    Tables,
    changes_of,
    fit_of,
    model_of,
    opened,
    whole,
)
from ispm.api.results import begin, refresh, save_study
from ispm.api.run_study import Options, batch_of, share_doubts
from ispm.diagnostics.jitter import SPREAD, jitter
from ispm.diagnostics.profile import profile
from ispm.diagnostics.residuals import residuals
from ispm.diagnostics.retro import check_peels, retro
from ispm.diagnostics.sensitivity import checked_scenarios, sensitivity
from ispm.errors import InputError, Message
from ispm.runs.labels import final_totals
from ispm.runs.parallel.batch import Batch
from ispm.runs.result import Fit, verdict, versions
from ispm.runs.study import Study
from ispm.spec.model import Model
from ispm.spec.roles import foremost_first


def assess(
    spec: Spec,
    *,
    data: Tables | None = None,
    overrides: Overrides = (),
    peels: int = 5,
    jitters: int = 10,
    points: int = 10,
    scenarios: PathLike | None = None,
    **options: Unpack[Options],
) -> Study:
    """Fit a model, run its standard diagnostics, and write one report of them all.

    The result holds the fit as `fits["base"]`, each diagnostic's summary under its name, and
    their tables and runs under their paths, as `retro/mohns_rho`.

    Args:
        spec: The model, as for `check`. So are `data` and `overrides`.
        peels: The number of retrospective peels, or 0 for none.
        jitters: The number of refits from scattered starts, or 0 for none.
        points: The number of points in the profile of the status output, or 0 for none.
        scenarios: A TOML file of sensitivity runs to add.
    """
    peels = whole("peels", peels, 0)
    jitters = whole("jitters", jitters, 0)
    points = whole("points", points, 0)
    out = options.get("out")
    source = opened(spec)
    changes = dict(changes_of(overrides))
    functions = options.get("functions")
    begin(out, "run")
    with batch_of(options) as batch:
        model = model_of(source, data, changes, functions)
        check_peels(model, peels)
        if scenarios is not None:
            checked_scenarios(model, Path(scenarios), batch)
        base = _fitted_before(out, model) or models.fit(
            source,
            data=data,
            overrides=changes,
            out=out,
            device=batch.here.devices[0].platform,
            functions=functions,
            progress=batch.progress,
        )
        profiled, warnings = (
            _profiled_output(base, model) if base.converged and points else (None, [])
        )
        plan = _plan(base, peels, jitters, points, profiled, scenarios) if base.converged else ()
        studies = {}
        for name, work in plan:
            batch.progress(f"{name} begins")
            studies[name] = study = work(batch)
            is_flagged = share_doubts(base, study)
            if out is not None:
                save_study(study, base, Path(out, name), batch)
                warnings += _refreshed(Path(out), base, is_flagged=is_flagged)
    if batch.checkpoints and all(study.converged for study in studies.values()):
        batch.checkpoints.discard()
    return _combined(base, studies, warnings)


def _fitted_before(out: PathLike | None, model: Model) -> Fit | None:
    """The fit that an interrupted assessment left, if the same code made it of the same inputs."""
    if out is None or model.functions:  # One may have the same source, and read other values.
        return None
    wanted = {
        "input_hash": model.document.digest,
        "functions": {},
        "versions": versions(),
        "simulated": model.document.simulated,
    }
    with suppress(InputError):
        fit = fit_of(out)
        if fit.converged and all(fit.summary[key] == value for key, value in wanted.items()):
            return fit
    return None


def _profiled_output(base: Fit, model: Model) -> tuple[str | None, list[Message]]:
    """The output to profile, with a warning if that is not the headline output, or there is none.

    No other stands in for a status output that the spec declares.
    """
    if model.spec.fit.random == "fixed_point":
        problem = "No output is profiled, since the random effects are fitted by a fixed point."
        return None, [Message("not_profiled", problem, "Profile a parameter, or use mcmc.")]
    declared = model.spec.roles.status
    finals = final_totals(base.series)
    ranked = foremost_first(finals["quantity"], declared)
    varying = set(finals.loc[finals["se"].ne(0) & finals["estimate"].notna(), "quantity"])
    headline = declared or next(iter(ranked), None)
    if headline is None or headline in varying:
        return headline, []
    other = None if declared else next((name for name in ranked if name in varying), None)
    outcome = "no output is profiled" if other is None else f"{other} is profiled instead"
    warning = Message(
        "not_profiled",
        f"{headline} has no standard error in its last year, so {outcome}.",
        "Check that it depends on the estimated parameters, or name another as roles.status.",
        place=headline,
    )
    return other, [warning]


def _refreshed(run: Path, base: Fit, *, is_flagged: bool) -> list[Message]:
    """Bring a run's report up to date. A warning, if the disk refuses."""
    try:
        refresh(run, base, is_flagged=is_flagged)
    except OSError as fault:
        problem = f"The run's report could not be brought up to date ({fault.strerror or fault})."
        fix = "Each diagnostic is saved in its own folder. Close any open files, and assess again."
        return [Message("run_not_updated", problem, fix)]
    return []


def _plan(
    base: Fit,
    peels: int,
    jitters: int,
    points: int,
    profiled: str | None,
    scenarios: PathLike | None,
) -> Iterator[tuple[str, Callable[[Batch], Study]]]:
    """Each diagnostic to run, with the name of its folder."""
    if peels:
        yield "retro", partial(retro, base, peels=peels)
    if jitters:
        yield "jitter", partial(jitter, base, runs=jitters, spread=SPREAD, seed=1)
    if profiled is not None:
        yield (
            f"profile-{profiled}",
            partial(profile, base, name=profiled, points=points, values=None),
        )
    if scenarios is not None:
        yield "sensitivity", partial(sensitivity, base, scenarios=Path(scenarios))


def _combined(base: Fit, studies: dict[str, Study], warnings: list[Message]) -> Study:
    """One study that holds the fit, its residuals and its diagnostics."""
    parts = {"residuals": residuals(base), **studies}
    summary = {**parts["residuals"].summary, "command": "assess"}
    for key in ("findings", "warnings", "failures"):
        summary[key] = [text for study in parts.values() for text in study.summary[key]]
    summary["findings"].insert(0, verdict(base.summary))
    summary["warnings"] = list(
        dict.fromkeys([*base.summary["warnings"], *summary["warnings"], *warnings])
    )
    if not base.converged:
        problem = "The fit has not converged, so no diagnostics were run."
        summary["failures"].append(Message("not_converged", problem))
    summary["converged"] = not summary["failures"]
    summary["runs"] = {
        key: sum(x.summary["runs"][key] for x in parts.values()) for key in summary["runs"]
    }
    return Study(
        {**summary, **{x.summary["command"]: x.summary for x in studies.values()}},
        {f"{part}/{name}": x for part, study in parts.items() for name, x in study.tables.items()},
        {"base": base}
        | {f"{part}/{n}": x for part, study in parts.items() for n, x in study.fits.items()},
    )
