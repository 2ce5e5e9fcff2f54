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
from ispm.api.run_study import Options, batch_of, flag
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
        peels: Of the retrospective. This and the next two may be 0, to leave one out.
        jitters: How many scattered starts.
        points: Of the profile over the status output's last total.
        scenarios: A file of sensitivity runs to add. For the other arguments, see `fit`.
    """
    counts = [
        whole(n, x, 0) for n, x in (("peels", peels), ("jitters", jitters), ("points", points))
    ]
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
        studies = {}
        for name, work in (
            _plan(base, model, *counts, scenarios=scenarios) if base.converged else ()
        ):
            batch.progress(f"{name} begins")
            studies[name] = study = work(batch)
            is_flagged = flag(base, study)
            if out is not None:
                save_study(study, base, Path(out, name), batch)
                refresh(Path(out), base, is_flagged=is_flagged)
    if batch.checkpoints and all(study.converged for study in studies.values()):
        batch.checkpoints.discard()
    return _together(base, studies)


def _fitted_before(out: PathLike | None, model: Model) -> Fit | None:
    """The fit of an assessment that was interrupted."""
    if model.functions:  # One may have the same source, and close over other values.
        return None
    with suppress(InputError):
        if out is not None and (fit := fit_of(out)).converged:
            found = [
                fit.summary[key] for key in ("input_hash", "functions", "versions", "simulated")
            ]
            wanted = [model.document.digest, model.functions, versions(), model.document.simulated]
            return fit if found == wanted else None
    return None


def _plan(
    base: Fit, model: Model, peels: int, jitters: int, points: int, *, scenarios: PathLike | None
) -> Iterator[tuple[str, Callable[[Batch], Study]]]:
    if peels:
        yield "retro", partial(retro, base, peels=peels)
    if jitters:
        yield "jitter", partial(jitter, base, runs=jitters, spread=SPREAD, seed=1)
    finals = final_totals(base.series)
    moving = finals.loc[finals["se"].ne(0) & finals["estimate"].notna(), "quantity"]
    if points and not model.arguments.parameters.random.any():
        for name in foremost_first(moving, model.spec.roles.status)[:1]:
            yield f"profile-{name}", partial(profile, base, name=name, points=points, values=None)
    if scenarios is not None:
        yield "sensitivity", partial(sensitivity, base, scenarios=Path(scenarios))


def _together(base: Fit, studies: dict[str, Study]) -> Study:
    parts = {"residuals": residuals(base), **studies}
    summary = {**parts["residuals"].summary, "command": "assess"}
    for key in ("findings", "warnings", "failures"):
        summary[key] = [text for study in parts.values() for text in study.summary[key]]
    summary["findings"].insert(0, verdict(base.summary))
    summary["warnings"] = list(dict.fromkeys([*base.summary["warnings"], *summary["warnings"]]))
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
