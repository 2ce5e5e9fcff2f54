"""Go from one fit to another a change at a time, to see what moved the answer."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from ispm.diagnostics.comparison import headline, side_by_side
from ispm.diagnostics.differences import files_of, is_same_model
from ispm.errors import InputError
from ispm.runs.doubts import doubts_of_runs
from ispm.runs.parallel.batch import Batch
from ispm.runs.parallel.jobs import Job, Worker, fits_of, refit
from ispm.runs.result import Fit, without_bulk
from ispm.runs.study import Study, identity, summarise
from ispm.spec.document import overrides
from ispm.spec.document.display_keys import without_display
from ispm.spec.document.document import ResolvedSpec
from ispm.spec.document.overrides import Key, Tree
from ispm.spec.document.table_files import stored_name
from ispm.spec.model import Model

_SECTIONS = (
    *("axes", "tables", "parameters", "quantities", "events", "fleets", "equilibria"),
    *("observations", "penalties", "outputs"),
)
HISTORY = "revised history"
YEARS = "new years"
DATA = "new data"
SPEC = "spec"
_INPUTS = ("axes", "tables")
_ENDS = ("last", "through", "carry_forward")  # Keys that go with adding years.


@dataclass(frozen=True)
class BridgeStep:
    """One difference between the two fits. A key names an entry of the spec."""

    kind: str
    key: Key = ()

    def __str__(self) -> str:
        return f"{self.kind}: {'.'.join(self.key)}" if self.key else self.kind


def _entries(tree: Tree) -> dict[Key, Any]:
    """The entries of a spec that a step can change, by key."""
    named: dict[Key, Any] = {(s, n): x for s in _SECTIONS for n, x in tree.get(s, {}).items()}
    return {**named, **{(key,): tree[key] for key in ("initial", "fit") if key in tree}}


class _Route:
    """The documents that lie between two models."""

    def __init__(self, old: Model, new: Model, here: Worker) -> None:
        self.old = old
        self.new = new
        self.here = here
        self.before, self.after = (_entries(without_display(x.document.tree)) for x in (old, new))
        self.files = [{k[:2]: x for k, x in files_of(m.document).items()} for m in (old, new)]
        self.is_longer = new.axes.last_year > old.axes.last_year
        self.yearly = [("observations", x.name) for x in new.data if "year" in x.keyed.axes]
        self.models: dict[frozenset[BridgeStep], Model | None] = {}

    def changes(self) -> Iterator[BridgeStep]:
        """Every difference, in the order of making: history, years, data, and then the spec."""
        before = self.before
        after = self.after
        old_files, new_files = self.files
        ends = {k: _ENDS * (self.is_longer and k[0] in _INPUTS) for k in {**before, **after}}
        keys = [key for key, ignored in ends.items() if not self._alike(key, *ignored)]
        revised = [k for k, x in old_files.items() if new_files.get(k, x).content != x.content]
        inline = [k for k in keys if k[0] == "tables" and self._alike(k, "values")]
        yield from (BridgeStep(HISTORY, key) for key in (*revised, *inline))
        if self.is_longer:
            yield BridgeStep(YEARS)
            yield from (BridgeStep(DATA, key) for key in self.yearly if key in before)
        for key in sorted(keys, key=lambda key: key[0] != "observations" or key in before):
            if key not in inline:
                yield BridgeStep(SPEC, key)
        if list(self.old.spec.events) != list(self.new.spec.events):
            yield BridgeStep(SPEC, ("events",))

    def _alike(self, key: Key, *ignored: str) -> bool:
        return bool(
            _settings(self.before.get(key), ignored) == _settings(self.after.get(key), ignored)
        )

    def _entry(self, key: Key, made: Sequence[BridgeStep]) -> Any:
        """An entry of the spec after some changes; None if there is none."""
        old = self.before.get(key)
        new = self.after.get(key)
        if BridgeStep(SPEC, key) in made:
            return new
        if not isinstance(old, dict) or not isinstance(new, dict) or key[0] not in _INPUTS:
            return old
        renewed = list(_ENDS) if self.is_longer else []
        if BridgeStep(HISTORY, key) in made:
            renewed.insert(0, "values")
        return {k: x for k, x in old.items() if k not in renewed} | {
            k: new[k] for k in renewed if k in new
        }

    def document(self, made: Sequence[BridgeStep]) -> ResolvedSpec:
        """The old spec and tables after some changes."""
        tree: Tree = {k: x for k, x in self.new.document.tree.items() if isinstance(x, int | str)}
        # The order of labels and events matters, and that of the other entries does not.
        first = self.after if BridgeStep(SPEC, ("events",)) in made else self.before
        for key in {**first, **self.before, **self.after}:
            if (entry := self._entry(key, made)) is not None:
                (tree.setdefault(key[0], {}) if key[1:] else tree)[key[-1]] = copy.deepcopy(entry)
        tree.setdefault("events", {})
        files: dict[str, Any] = {}
        for key, source in overrides.sources(tree):
            old, new = (x.get(key[:2]) for x in self.files)
            file = new if new and (BridgeStep(HISTORY, key[:2]) in made or not old) else old
            assert file is not None
            source["file"] = stored_name(source["file"], file, files)
            files[source["file"]] = file
        if self.is_longer and BridgeStep(YEARS) not in made:
            tree["axes"]["year"]["through"] = self.old.axes.last_year
        for key in self.yearly if self.is_longer and BridgeStep(YEARS) in made else ():
            if (
                key in self.before
                and BridgeStep(DATA, key) not in made
                and key[1] in tree["observations"]
            ):
                last = self.old.axes.last_year + (key[1] in self.old.next_start_records)
                tree["observations"][key[1]]["data"].setdefault("through", last)
        simulated = self.old.document.simulated or self.new.document.simulated
        return ResolvedSpec(self.new.document.name, tree, files, simulated, {(): "the bridge"})

    def model(self, made: Sequence[BridgeStep]) -> Model | None:
        """The model after some changes; None if they make none without some others."""
        if (key := frozenset(made)) not in self.models:
            try:
                self.models[key] = self.here.build(self.document(made))
            except InputError:
                self.models[key] = None
        return self.models[key]

    def next_step(self, made: list[BridgeStep], left: list[BridgeStep]) -> list[BridgeStep]:
        """The next change, with as few others as will let it be made."""
        for group in ([left[0]], *([left[0], other] for other in left[1:])):
            if self.model(made + group):
                return group
        group = left
        for other in left[:0:-1] * 2:
            if self.model(made + (fewer := [x for x in group if x != other])):
                group = fewer
        return group

    def steps(self) -> Iterator[tuple[list[BridgeStep], Model]]:
        """Each step that alters the model, and the model after it."""
        made = list[BridgeStep]()
        left = list(self.changes())
        model = self.old
        while left:
            self.here.progress(f"planning {left[0]}")
            group = self.next_step(made, left)
            made = made + group
            left = [x for x in left if x not in group]
            previous = model
            model = self.model(made) or self.new
            self.models.clear()
            if not is_same_model(previous, model):
                yield group, model


def _settings(entry: Any, ignored: Sequence[str] = ()) -> Any:
    """An entry of a spec, whatever its file is called."""
    if not isinstance(entry, dict):
        return entry
    kept = (key for key in entry if key not in ("file", *ignored))
    return {key: _settings(entry[key]) if key == "data" else entry[key] for key in kept}


def bridge(old: Fit, batch: Batch, new: Fit) -> Study:
    """A refit after each change from the old fit to the new, with the effect of each."""
    route = _Route(batch.here.build(old.document), batch.here.build(new.document), batch.here)
    steps = [("; ".join(map(str, group)), model.document) for group, model in route.steps()]
    last = steps.pop()[0] if steps else "none: the inputs are the same"
    start = without_bulk(old, to_rerun=True)
    changes = {"old": ""}
    jobs = {}
    for number, (change, document) in enumerate(steps, start=1):
        changes[f"step_{number}"] = change
        jobs[f"step_{number}"] = Job(
            [document.digest, identity(old)], partial(refit, document, start)
        )
    changes["new"] = last
    between = fits_of(batch.run(jobs))
    tables = side_by_side({"old": old, **between, "new": new})
    runs = batch.statuses()
    tables["differences"] = tables["differences"].query("run == 'new'").reset_index(drop=True)
    rows = tables["comparison"]
    # After a step that failed, two changes could not be told apart.
    follows = rows["run"].map(list(changes).index).groupby(rows["quantity"]).diff() == 1
    units = rows["unit"].fillna("")
    is_same_unit = units == units.groupby(rows["quantity"]).shift()
    previous = rows.groupby("quantity")["estimate"].shift().where(follows & is_same_unit)
    tables["comparison"] = rows.assign(step_change=rows["estimate"] / previous - 1)
    tables["steps"] = pd.DataFrame({"run": list(changes), "description": list(changes.values())})
    named = [f"{run} ({changes[run]})" if changes[run] else run for run in rows["run"]]
    findings = list(headline(tables["comparison"].assign(run=named), [new, old], "step_change"))
    warnings = doubts_of_runs({"old": old, **between}, new)
    summary = summarise("bridge", new, runs, findings, warnings, old=identity(old))
    summary["simulated"] |= old.summary["simulated"]
    return Study(summary, {**tables, "runs": runs}, {"old": old, **between, "new": new})
