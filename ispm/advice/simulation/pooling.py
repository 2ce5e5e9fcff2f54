"""Pool the risks of several runs by their weights, and refuse runs that cannot be pooled."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ispm.advice.operating_model.allocation import FleetAllocator
from ispm.advice.operating_model.stock_status import require_same_status
from ispm.advice.operating_model.units import amount, catch_unit
from ispm.advice.procedures.feedback_loop import rule_control
from ispm.advice.simulation.replicates import Replicates
from ispm.advice.simulation.runner import Runner
from ispm.errors import Message, listing

POOLED = "pooled runs"
"""What tables call the pool. No run's own name has a space."""

_CATCH_TOLERANCE = 0.1
_MOST_CATCH_RATIO = 2.0


@dataclass(frozen=True)
class Pool:
    """The replicates of one scenario in one or more runs, and the runs' weights."""

    outcomes: Sequence[Replicates]
    weights: Sequence[float]

    @property
    def sound(self) -> int:
        """How many draws the results rest on."""
        return sum(x.sound for x in self.outcomes)

    def mean(self, table_of: Callable[[Replicates], pd.DataFrame]) -> pd.DataFrame:
        """The weighted mean of the runs' tables of means or probabilities."""
        tables = [table_of(x) for x in self.outcomes]
        means = {
            str(name): np.average([x[name] for x in tables], axis=0, weights=self.weights)
            for name in tables[0].select_dtypes(float)
        }
        return tables[0].assign(**means)


def require_same_scope(first: Runner, other: Runner, scenario: str, name: str) -> None:
    """Refuse a run whose limits or risks could not be set beside the first's."""
    oms = [x.operating_models[scenario] for x in (first, other)]
    require_same_status(oms[0], oms[1], name)
    scopes = [
        (control and control.regions.labels, om.year(om.period.start))
        for om, control in zip(oms, map(rule_control, oms), strict=True)
    ]
    if scopes[0] != scopes[1]:
        raise first.plan.error(
            "rule",
            f"the run '{name}' has other zones than the fit, or another last year.",
            "Leave it out of the sensitivity runs.",
            code="conflict",
        )


def require_poolable(first: Runner, other: Runner, scenario: str, name: str) -> None:
    """Refuse a run in which a limit or a risk would not mean what it does in the first."""
    require_same_scope(first, other, scenario, name)
    ours, theirs = (_meanings(x, scenario) for x in (first, other))
    for what in ours:
        if ours[what] != theirs[what]:
            raise first.plan.error(
                f"pool.{name}",
                f"the run differs from the fit in {what}: it has {theirs[what] or 'none'}, and the "
                f"fit has {ours[what] or 'none'}.",
                "Make them the same, or leave it out of the pool.",
                code="conflict",
            )


def _meanings(runner: Runner, scenario: str) -> dict[str, str]:
    om = runner.operating_models[scenario]
    control = rule_control(om)
    assert control is not None
    is_stated = om.plan.settings.reference.value is not None
    return {
        "its zones": listing(om.geography.zones.labels, len(om.geography.zones)),
        "the rule's fleets": ", ".join(sorted(om.accounts.fleets[k] for k in control.fleets)),
        "its unit of catch": catch_unit(om),
        "the unit of reference.value": om.status_output.unit if is_stated else "",
        "its uncertainty": runner.setup.inputs.source,
    }


def compare_catches(first: Runner, other: Runner, scenario: str, name: str) -> list[Message]:
    """A warning, if the rule's fleets have not landed in a run what they did in the first.

    A run whose landings are so far apart that a limit must mean something else is refused.
    """
    usual, recent = (_recent_landings(x, scenario) for x in (first, other))
    if abs(recent - usual) <= _CATCH_TOLERANCE * usual:
        return []
    key = f"pool.{name}"
    problem = (
        f"the rule's fleets land {amount(recent)} a year in this run's recent years, and "
        f"{amount(usual)} in the fit's, but both would be given the same limit."
    )
    fix = "Use one unit of catch, and give any unreported catch a fleet of its own."
    if max(usual, recent) > _MOST_CATCH_RATIO * min(usual, recent):
        raise first.plan.error(key, problem, fix, code="conflict")
    return [Message("pooled_catches_differ", problem, fix, place=first.plan.place(key))]


def _recent_landings(runner: Runner, scenario: str) -> float:
    control = rule_control(runner.operating_models[scenario])
    assert control is not None
    return float(FleetAllocator(runner.central(scenario)).landed[0][:, control.fleets].sum())
