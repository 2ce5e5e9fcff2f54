"""Which rule a run used to join composition tables, which changed in GMACS 2.20.20."""

import numpy as np

from ispm.errors import Message
from ispm.importers.gmacs.files.control import Control
from ispm.importers.gmacs.files.data import Data
from ispm.importers.gmacs.files.output import Output

_RULES = ("shares", "values")
_PRINTED = 2e-4  # Gmacsall.out has four decimals.
_CHANGED_IN = (2, 20, 20)


def splicing_rule(
    data: Data, control: Control, output: Output | None, layout: str
) -> tuple[str, list[Message]]:
    """The rule, and a warning if it had to be assumed and matters."""
    joined = {rule: _joined(data, control, rule) for rule in _RULES}
    gap = _largest_gap(joined["shares"], joined["values"])
    if output is not None and gap > _PRINTED:
        printed = [np.array(row[: len(row) // 2]) for row in output.proportions]
        agreeing = [rule for rule in _RULES if _largest_gap(joined[rule], printed) < _PRINTED / 2]
        if len(agreeing) == 1:
            return agreeing[0], []
    version = output.version if output else None
    is_old = layout == "A" and (version is None or version < _CHANGED_IN)
    rule = "shares" if is_old else "values"
    if gap <= _PRINTED or layout != "A":
        return rule, []
    problem = (
        "GMACS changed how it splices compositions in version 2.20.20, and nothing here shows "
        f"which rule this run used. The {'earlier' if is_old else 'later'} rule was assumed."
    )
    fix = "Add the run's Gmacsall.out to the folder, and import it again."
    return rule, [Message("assumed", problem, fix, place=data.file)]


def _joined(data: Data, control: Control, rule: str) -> list[np.ndarray]:
    """The observed proportions of every spliced row."""
    splices: dict[int, list[np.ndarray]] = {}
    for table, settings in zip(data.compositions, control.sizes, strict=True):
        values = _shares(table.values) if rule == "shares" else table.values
        sizes = table.rows["sample_size"].to_numpy(float)
        splices.setdefault(settings.splice, []).append(values * sizes[:, None])
    return [row for number in sorted(splices) for row in _shares(np.hstack(splices[number]))]


def _shares(values: np.ndarray) -> np.ndarray:
    totals = values.sum(axis=1, keepdims=True)
    return np.asarray(values / np.where(totals > 0, totals, 1))


def _largest_gap(ours: list[np.ndarray], theirs: list[np.ndarray]) -> float:
    if [len(row) for row in ours] != [len(row) for row in theirs]:
        return np.inf
    return max((float(abs(a - b).max()) for a, b in zip(ours, theirs, strict=True)), default=0)
