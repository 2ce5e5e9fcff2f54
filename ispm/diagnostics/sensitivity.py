"""Refit under each of some scenarios."""

from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ispm.diagnostics.comparison import BASE, headline, side_by_side
from ispm.diagnostics.differences import differences, is_same_model
from ispm.diagnostics.scenarios import Changes, read_scenarios
from ispm.errors import InputError
from ispm.runs.doubts import doubts_of_runs
from ispm.runs.parallel.batch import Batch
from ispm.runs.parallel.jobs import Job, fits_of, refit
from ispm.runs.result import Fit, without_bulk
from ispm.runs.study import Study, identity, summarise
from ispm.spec.build import build_model
from ispm.spec.document.document import ResolvedSpec, revise
from ispm.spec.document.overrides import Key
from ispm.spec.model import Model
from ispm.spec.resolve.functions import UserFunctionSet


def sensitivity(base: Fit, batch: Batch, scenarios: Path) -> Study:
    """A refit under each scenario of a file, beside the base fit."""
    unchanged = batch.here.build(base.document)
    light = without_bulk(base, to_rerun=True)
    jobs = {}
    changed = []
    for name, (document, is_cold) in checked_scenarios(unchanged, scenarios, batch).items():
        start = None if is_cold else light
        jobs[name] = Job([document.digest, identity(base)], partial(refit, document, start))
        changed += [
            f"{name} changes {key}: {old} -> {new}"
            for key, old, new in differences(base.document, document)
        ]
    fits = fits_of(batch.run(jobs))
    tables = side_by_side({BASE: base, **fits})
    runs = batch.statuses()
    findings = [*changed, *headline(tables["comparison"], [base])]
    summary = summarise("sensitivity", base, runs, findings, doubts_of_runs(fits, base))
    return Study(summary, {**tables, "runs": runs}, fits)


class _Effect(NamedTuple):
    """What a scenario does to the base model.

    Attributes:
        is_new: Whether it needs a run of its own.
        is_cold: Whether that run should begin from its own starts.
        keys: Those that the model depends on, even if at the base's value, if they were tried.
    """

    document: ResolvedSpec
    is_new: bool
    is_cold: bool
    keys: list[Key]


def checked_scenarios(
    base: Model, path: Path, batch: Batch
) -> dict[str, tuple[ResolvedSpec, bool]]:
    """Each run's document, and whether it should begin from its own starts."""
    scenarios = read_scenarios(path)
    effect_of = partial(_effect, base, path, batch.here.functions)
    # Trying a key costs a model, so a grid's keys are first tried in its last run alone.
    last = {grid: name for name, (_, grid) in scenarios.items()}
    trials = [
        (name, changes, grid is None or name == last[grid])
        for name, (changes, grid) in scenarios.items()
    ]
    scenario_changes = {}
    effective: set[tuple[str, Key]] = set()
    for (name, scenario), effect in zip(
        scenarios.items(), batch.on_host(effect_of, trials), strict=True
    ):
        batch.progress(f"checking {name}")
        effective |= {(scenario.grid or name, key) for key in effect.keys}
        # The base is not run again for a grid, but is for a scenario that asks for it by name.
        if effect.is_new or scenario.grid is None:
            scenario_changes[name] = effect.document, effect.is_cold
    for name, (changes, grid) in scenarios.items():
        if grid and any((grid, key) not in effective for key, _ in changes):
            effective |= {(grid, key) for key in effect_of((name, changes, True)).keys}
    for name, (changes, grid) in scenarios.items():
        if idle := [key for key, _ in changes if (grid or name, key) not in effective]:
            raise InputError(
                f"key {'.'.join(idle[0])}: it has no effect on the fit.",
                "Check its value and that the model uses it, or leave it out.",
                code="no_effect",
                place=f"{path}, run '{grid or name}'",
            )
    return scenario_changes


def _effect(
    base: Model, path: Path, functions: UserFunctionSet, trial: tuple[str, Changes, bool]
) -> _Effect:
    """The effect of a trial: a run's name, its changes, and whether to try each of its keys."""
    name, changes, tries_keys = trial

    place = f"{path}, run '{name}'"

    def built(changes: Changes) -> Model:
        if not changes:
            return base
        document = revise(base.document, None, changes, path.parent, place)
        return build_model(document, functions, checks_plausibility=False)

    def matters(changes: Changes) -> bool:
        """Whether another value of a key, which had no effect, would have one."""
        try:
            return not is_same_model(model, built(changes))
        except InputError:
            return True

    try:
        model = built(changes)
    except InputError as fault:
        is_placed = fault.place.startswith(place)
        raise (fault if is_placed else fault.at(place)) from None
    is_base = is_same_model(model, base)  # Its keys may then cancel each other.
    keys = []
    restated = []
    for k, (key, value) in enumerate(changes if tries_keys or is_base else ()):
        before, after = changes[:k], changes[k + 1 :]
        with suppress(InputError):  # The others need this one.
            without = built(before + after)
            if is_same_model(model, without):
                if model.document.says_the_same_as(without.document) or (
                    _is_number(value) and matters([*before, (key, _nudged(value)), *after])
                ):
                    restated.append(key)
                continue
        keys.append(key)
    needs_run = bool(keys) or not is_base
    return _Effect(model.document, needs_run, _moves_a_start(base, model), [*keys, *restated])


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _nudged(value: float) -> float:
    return value + 1 if isinstance(value, int) else value * 1.01 + 0.001


def _moves_a_start(base: Model, model: Model) -> bool:
    """Whether a scenario moves an estimated parameter's start, which a warm start would undo."""
    before = dict(zip(map(str, base.cells), base.arguments.parameters.start, strict=True))
    settings = model.arguments.parameters
    declared = model.spec.parameters
    moved = [
        declared[cell.parameter].start is not None and before.get(str(cell), start) != start
        for cell, start in zip(model.cells, settings.start, strict=True)
    ]
    return bool(np.any(moved & (settings.phase > 0)))
