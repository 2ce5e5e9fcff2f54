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
from ispm.spec.document import Document, UnchangedError, revise
from ispm.spec.layers import Key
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
    found, scenarios = {}, read_scenarios(path)
    effective: set[tuple[str, Key]] = set()
    for name, (changes, grid) in scenarios.items():
        here.say(f"checking {name}")
        try:
            model, keys = _effect(base, changes, path.parent, here)
        except InputError as fault:
            text = str(fault).replace("--set ", "key ")
            raise InputError(f"{path}, run '{name}': {text}") from None
        # A grid may hold any of its keys at the base's value, and the base is not run again.
        effective |= {(grid or name, key) for key in keys}
        if keys:
            found[name] = model.document, _moves_a_start(base, model)
    for name, (changes, grid) in scenarios.items():
        for key in (key for key, _ in changes if (grid or name, key) not in effective):
            raise InputError(
                f"{path}, run '{grid or name}': key {'.'.join(key)}: it changes nothing, or has no "
                "effect on the fit. Check its value and that the model uses it, or leave it out."
            )
    return found


def _effect(base: Model, given: Changes, folder: Path, here: Site) -> tuple[Model, list[Key]]:
    """A scenario's model, and the keys without which it would be another."""

    def built(changes: Changes) -> Model:
        return here.build(revise(base.document, None, changes, folder)) if changes else base

    def is_new(change: tuple[Key, object]) -> bool:
        try:
            revise(base.document, None, [*changes, change], folder)
        except InputError as fault:  # Any other fault may be mended by a later change.
            return not isinstance(fault, UnchangedError)
        return True

    changes: Changes = []
    for change in given:
        changes += [change] * is_new(change)
    model, keys = built(changes), []
    for k, (key, _) in enumerate(changes):
        with suppress(InputError):  # The others need this one.
            if is_same_model(model, built(changes[:k] + changes[k + 1 :])):
                continue
        keys.append(key)
    return model, keys


def _moves_a_start(base: Model, model: Model) -> bool:
    """Starting from the base fit would then undo the very change that was asked for."""
    before = dict(zip(map(str, base.cells), base.arguments.parameters.start, strict=True))
    settings, own = model.arguments.parameters, model.spec.parameters
    moved = [
        own[cell.parameter].start is not None and before.get(str(cell), start) != start
        for cell, start in zip(model.cells, settings.start, strict=True)
    ]
    return bool(np.any(moved & (settings.phase > 0)))
