"""Carry the warnings of fits into the studies, projections and advice that are made from them.

`study.summarise` puts those of the base fit first in every summary. Whatever uses other fits too
passes it `doubts_of_runs`, or for many replicates `doubts_of_replicates`.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from ispm.errors import Message, as_message, listing
from ispm.runs.credibility.judgement import gravest_first
from ispm.runs.portable import without_folders
from ispm.runs.result import Fit
from ispm.source_code import source_has_changed
from ispm.spec.document.display_keys import without_display

ON_BOUND = "on_bound"
NOT_BEST = "not_best_optimum"
SAME_OPTIMUM = 1e-3  # Objectives this close are taken to be of one optimum.

# Only `update` gives these, since it alone knows which years are new.
_OF_AN_UPDATE = (
    "tables_kept",
    "table_defaulted",
    "table_carried_forward",
    "rows_lapsed",
    "no_new_data",
)
_MOST_KINDS = 5
_MOST_RUNS = 6
_BY_CHANCE = 0.05  # The share of a right model's replicates that a check may flag.


def doubts_of(fit: Fit) -> list[Message]:
    """All that is wrong with a fit, gravest first. Its warnings repeat any failures."""
    return [as_message(text) for text in fit.summary["warnings"]]


def new_messages(warnings: Iterable[str], *bases: Fit) -> list[Message]:
    """Those of some warnings that none of some fits has."""
    known = [message for base in bases for message in doubts_of(base)]
    return [x for x in map(as_message, warnings) if not any(_is_same(x, old) for old in known)]


def add_doubts(fit: Fit, warnings: Iterable[str]) -> None:
    """Give a fit those of some warnings that it does not have."""
    if new := new_messages(warnings, fit):
        fit.summary["warnings"] = gravest_first([*new, *fit.summary["warnings"]])


def inherit_doubts(refit: Fit, earlier: Fit) -> None:
    """Give a refit the warnings of an earlier fit that still hold, and that no fit finds alone."""
    inherit_not_best(refit, earlier.summary)
    ours, theirs = refit.document, earlier.document
    contents = [{path: file.content for path, file in x.files.items()} for x in (ours, theirs)]
    our_tree, their_tree = (without_display(x.tree) for x in (ours, theirs))
    is_read_alike = all(our_tree.get(key) == their_tree.get(key) for key in ("axes", "tables"))
    if is_read_alike and contents[0] == contents[1]:
        add_doubts(refit, [x for x in doubts_of(earlier) if x.code in _OF_AN_UPDATE])


def inherit_not_best(refit: Fit, earlier: Mapping[str, Any]) -> None:
    """Keep the warning that a fit was beaten, if a refit of its inputs ends at the same optimum.

    Args:
        earlier: The summary of that fit.
    """
    if earlier["input_hash"] != refit.summary["input_hash"] or earlier["objective"] is None:
        return
    if abs(refit.objective - earlier["objective"]) <= SAME_OPTIMUM:
        add_doubts(refit, [x for x in map(as_message, earlier["warnings"]) if x.code == NOT_BEST])


def warn_changed_code() -> list[Message]:
    """A warning, if ispm has been upgraded or edited under this process."""
    if not source_has_changed():
        return []
    return [
        Message(
            "code_changed",
            "ispm's files have changed since it was imported, so this process runs the old code, "
            "or a mixture of old and new.",
            "Restart Python, and run this again.",
        )
    ]


def new_doubts(run: Fit, *bases: Fit) -> list[Message]:
    """The warnings of a run that none of the fits that it was made from has."""
    doubts = [x for x in new_messages(doubts_of(run), *bases) if x.code != ON_BOUND]
    if run.summary["command"] == "evaluate":  # Its parameters started where they are.
        return doubts
    # One warning lists all of a fit's bounds, so these are compared by parameter.
    bound_before = {name for base in bases for name in base.summary["on_bound"]}
    if bound := [name for name in run.summary["on_bound"] if name not in bound_before]:
        on_bound = Message(
            ON_BOUND,
            f"{listing(bound)} ended on a bound, which therefore shapes the results.",
            "Standard errors and risks treat such a parameter as known. Check the bound.",
            place=listing(bound),
        )
        doubts.insert(0, on_bound)
    return doubts


def _is_same(one: Message, other: Message) -> bool:
    """Whether two warnings are of one fault."""
    if "other" in (one.code, other.code):  # Runs saved by the first release have no codes.
        return one == other
    if one.code != other.code:
        return False
    # A saved or resumed run names its files without their folders.
    ours, theirs = (without_folders(x.parts()) for x in (one, other))
    # A key's place names the spec's file in a new fit, and the saved run in a refit of it.
    return bool(ours["place"] == theirs["place"] or ours["problem"] == theirs["problem"])


def doubts_of_runs(runs: Mapping[str, Fit], *bases: Fit) -> list[Message]:
    """A warning for each kind of fault that some runs have and their bases do not.

    Runs that failed are passed over, since their results are not used.
    """
    kinds = list(_by_code(runs, *bases).items())
    doubts = [_together(messages) for _, messages in kinds[:_MOST_KINDS]]
    if rest := [f"{code} in {listing(names, _MOST_RUNS)}" for code, names in kinds[_MOST_KINDS:]]:
        doubts.append(Message("run_warnings", f"The runs have other warnings: {'; '.join(rest)}."))
    return doubts


def doubt_counts(runs: Mapping[str, Fit], *bases: Fit) -> dict[str, int]:
    """By code, how many runs have a warning that their bases do not. The commonest is first."""
    counts = Counter({code: len(names) for code, names in _by_code(runs, *bases).items()})
    return dict(counts.most_common())


def doubts_of_replicates(runs: Mapping[str, Fit], *bases: Fit) -> list[Message]:
    """One warning that counts the new warnings of many like runs, if more than chance gives."""
    counts = doubt_counts(runs, *bases)
    used = sum(not run.summary["failures"] for run in runs.values())
    if max(counts.values(), default=0) <= _BY_CHANCE * used:
        return []
    name, example = next(iter(_by_code(runs, *bases)[next(iter(counts))].items()))
    by_code = listing(f"{code} in {count}" for code, count in counts.items())
    return [
        Message(
            "run_warnings",
            f"Of the {used} runs that converged, some have warnings of their own: {by_code}.",
            f"For example, {example.at(_run(name))}",
        )
    ]


def unfitted(runs: Mapping[str, Fit]) -> list[Message]:
    """A warning that names the runs which were only evaluated, if any were."""
    names = [f"'{name}'" for name, run in runs.items() if run.summary["command"] == "evaluate"]
    problem = f"Evaluated at the starting values, and not fitted: {listing(names)}."
    return [Message("not_fitted", problem)] if names else []


def _by_code(runs: Mapping[str, Fit], *bases: Fit) -> dict[str, dict[str, Message]]:
    """For each code, the first new warning of each run. Codes that come first in a run lead."""
    ranked = [
        (rank, name, message)
        for name, run in runs.items()
        if not run.summary["failures"]
        for rank, message in enumerate(new_doubts(run, *bases))
    ]
    kinds: dict[str, dict[str, Message]] = {
        message.code: {} for _, _, message in sorted(ranked, key=lambda x: x[0])
    }
    for _, name, message in ranked:
        kinds[message.code].setdefault(name, message)
    return kinds


def _together(by_run: Mapping[str, Message]) -> Message:
    """The first run's warning in full, with the names of the other runs that have its like."""
    (name, first), *others = by_run.items()
    message = first.at(_run(name))
    if not others:
        return message
    names = [
        f"'{other}'" if its.place in ("", first.place) else f"'{other}' ({its.place})"
        for other, its in others
    ]
    problem = f"{message.problem} Likewise in {listing(names, _MOST_RUNS)}."
    return Message(message.code, problem, message.fix, place=message.place)


def _run(name: str) -> str:
    return f"run '{name}'"
