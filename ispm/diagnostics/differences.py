"""How the inputs of two models differ."""

import json
from collections import Counter
from collections.abc import Iterator

import jax
import numpy as np

from ispm.fields.labels import fold, label_key
from ispm.spec.document import overrides
from ispm.spec.document.display_keys import without_display
from ispm.spec.document.document import ResolvedSpec
from ispm.spec.document.overrides import Key, leaves
from ispm.spec.model import Model
from ispm.tables.files import InputFile
from ispm.tables.numbers import is_number
from ispm.tables.reading import read_sheet

ABSENT = "(absent)"

_ERRORS = {"cv", "sd", "se", "sample_size"}  # A data set reads these without naming them.


def files_of(document: ResolvedSpec) -> dict[Key, InputFile]:
    """Each file that a spec reads, by the key that names it."""
    return {key: document.files[source["file"]] for key, source in overrides.sources(document.tree)}


def differences(old: ResolvedSpec, new: ResolvedSpec) -> Iterator[tuple[str, str, str]]:
    """The key, the old value and the new one, for each setting and table that differs."""
    old_files = files_of(old)
    new_files = files_of(new)
    both = [key for key in old_files if key in new_files]
    before, after = (dict(leaves(without_display(document.tree))) for document in (old, new))
    removed = [k[:2] for k in before if k[2:] and k[1] not in new.tree.get(k[0], {})]
    yield from ((".".join(key), "(present)", ABSENT) for key in dict.fromkeys(removed))
    for key in (key for key in {**before, **after} if key[:2] not in removed):
        is_path = key[-1] == "file" and key[:-1] in both
        if before.get(key) != after.get(key) and not is_path:
            shown = (
                json.dumps(x[key], ensure_ascii=False) if key in x else ABSENT
                for x in (before, after)
            )
            yield ".".join(key), next(shown), next(shown)
    old_events, new_events = (list(document.tree["events"]) for document in (old, new))
    if [x for x in old_events if x in new_events] != [x for x in new_events if x in old_events]:
        yield "the order of events", ", ".join(old_events), ", ".join(new_events)
    for key in both:
        if old_files[key].content == new_files[key].content:
            continue
        was = _rows(old_files[key], _columns_of_others(old, key))
        now = _rows(new_files[key], _columns_of_others(new, key))
        if was != now:
            gone, added = (
                sum(x.values()) for x in (Counter(was) - Counter(now), Counter(now) - Counter(was))
            )
            what = f"{added} of them new or changed" if gone or added else "in another order"
            yield (
                ".".join(key),
                f"{len(was)} rows, {gone} of them gone or changed",
                f"{len(now)} rows, {what}",
            )


def _columns_of_others(document: ResolvedSpec, key: Key) -> set[str]:
    """The columns of a table's file that hold only the values of other tables."""
    sources = dict(overrides.sources(document.tree))
    source = sources.pop(key)
    if "value" not in source:  # It may read any column.
        return set()
    others = {x["value"] for x in sources.values() if x["file"] == source["file"] and "value" in x}
    # A data set's formulas may read another's values, as `data.catch`.
    settings = fold(json.dumps(document.tree[key[0]][key[1]], ensure_ascii=False))
    unnamed = {*_ERRORS, *map(fold, document.tree["axes"])}
    return {name for name in map(fold, others) if name not in unnamed and name not in settings}


def _rows(file: InputFile, left_out: set[str]) -> list[frozenset[tuple[str, object]]]:
    return [
        frozenset(
            (c, float(x) if is_number(x) else label_key(x, c))
            for c, x in cells.items()
            if c not in left_out
        )
        for cells in read_sheet(file).spelt(()).rows.values()
    ]


def is_same_model(one: Model, other: Model) -> bool:
    """Whether two models have the same objective, starts and settings for fitting."""
    if one.structure != other.structure or one.spec.fit != other.spec.fit:
        return False
    (ours, layout), (theirs, other_layout) = (jax.tree.flatten(x.arguments) for x in (one, other))
    pairs = zip(ours, theirs, strict=True)
    return bool(layout == other_layout) and all(np.array_equal(*x, equal_nan=True) for x in pairs)  # type: ignore[operator]
