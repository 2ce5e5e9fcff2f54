"""Refit under each of some scenarios."""

from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from ispm.diagnostics.comparison import BASE, headline, side_by_side
from ispm.diagnostics.differences import differences, is_same_model
from ispm.diagnostics.scenarios import Changes, read_scenarios
from ispm.errors import InputError
from ispm.runs.batch import Batch
from ispm.runs.jobs import Job, Site, fits_of, refit
from ispm.runs.result import Fit, brief
from ispm.runs.study import Study, identity, summarise
from ispm.spec.document import Document, revise
from ispm.spec.model import Model


def sensitivity(base: Fit, batch: Batch, scenarios: Path) -> Study:
    unchanged, light = batch.here.build(base._document), brief(base, to_rerun=True)
    jobs, changed = {}, []
    for name, (document, is_cold) in checked_scenarios(unchanged, scenarios, batch.here).items():
        start = None if is_cold else light
        jobs[name] = Job([document.digest, identity(base)], partial(refit, document, start))
        found = differences(base._document, document)
        changed += [f"{name} changes {key}: {old} -> {new}" for key, old, new in found]
    fits = fits_of(batch.run(jobs))
    tables, runs = side_by_side({BASE: base, **fits}), batch.statuses()
    summary = summarise("sensitivity", base, runs, [*changed, *headline(tables["comparison"])])
    return Study(summary, {**tables, "runs": runs}, fits)


def checked_scenarios(base: Model, path: Path, here: Site) -> dict[str, tuple[Document, bool]]:
    """Each run's document, and whether it should begin from its own starts."""
    found = {}
    for name, changes in read_scenarios(path).items():
        here.say(f"checking {name}")
        try:
            model = _checked(base, changes, path.parent, here)
        except InputError as fault:
            text = str(fault).replace("--set ", "key ")
            raise InputError(f"{path}, run '{name}': {text}") from None
        found[name] = model.document, _moves_a_start(base, model)
    return found


def _checked(base: Model, changes: Changes, folder: Path, here: Site) -> Model:
    """The scenario's model, unless it would be the same without one of its changes."""
    model = here.build(revise(base.document, None, changes, folder))
    for k, (key, _) in enumerate(changes):
        others, without = changes[:k] + changes[k + 1 :], None
        with suppress(InputError):  # The others need this one.
            without = here.build(revise(base.document, None, others, folder)) if others else base
        if without is not None and is_same_model(model, without):
            raise InputError(
                f"key {'.'.join(key)}: it has no effect on the fit. Check that the model uses it, "
                "or leave it out."
            )
    return model


def _moves_a_start(base: Model, model: Model) -> bool:
    """Starting from the base fit would then undo the very change that was asked for."""
    before = dict(zip(map(str, base.cells), base.arguments.parameters.start, strict=True))
    settings, own = model.arguments.parameters, model.spec.parameters
    moved = [
        own[cell.parameter].start is not None and before.get(str(cell), start) != start
        for cell, start in zip(model.cells, settings.start, strict=True)
    ]
    return bool(np.any(moved & (settings.phase > 0)))
