"""Rebuilding analyses: when a stock is back above its threshold, and how soon it could be.

The year of rebuilding is the first in which the probability of being above the threshold reaches
a stated level. Tmin is the time that this takes with no fishing.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from ispm.advice.operating_model.conditioning import ProjectionInputs
from ispm.advice.operating_model.model import OperatingModel
from ispm.advice.operating_model.stock_status import status_name
from ispm.advice.plan import schema
from ispm.advice.plan.plan import Plan
from ispm.advice.simulation import tables
from ispm.advice.simulation.advice_tables import risk_table, status_of
from ispm.advice.simulation.replicates import Replicates
from ispm.advice.simulation.wording import chance
from ispm.errors import counted, listing
from ispm.numerics.arrays import Flags, Floats
from ispm.spec.population.outputs import ALL

NO_FISHING = "no_fishing"
REBUILDS = "rebuilds"
NOT_REBUILT = "not within the years run"
ALREADY_ABOVE = "already above"

_YEARS = ("year", "years", "falls_back", *tables.QUANTILES)

Scenario = TypeVar("Scenario", bound=schema.ScenarioSettings)
Labelled: TypeAlias = Sequence[tuple[Mapping[str, str], Replicates]]
"""Outcomes, each with its labels in a table. The last label is the name of its scenario."""


def with_no_fishing(
    scenarios: Mapping[str, tuple[Scenario, str]],
    kind: type[Scenario],
    plan: Plan[schema.Projection | schema.MSEPlan],
    inputs: ProjectionInputs,
) -> dict[str, tuple[Scenario, str]]:
    """Some scenarios and the prefixes of their keys, with any that is needed for Tmin."""
    settings = plan.settings.rebuilding
    if settings is None:
        return dict(scenarios)
    if not plan.settings.reference.has_threshold:
        raise plan.error(
            "rebuilding",
            "there is no threshold to rebuild to.",
            "Give reference.years, whose mean is the threshold, or reference.value.",
            code="missing",
        )
    if NO_FISHING in scenarios:
        raise plan.error(
            scenarios[NO_FISHING][1].removesuffix("."),
            "[rebuilding] adds one of that name, for Tmin.",
            "Remove it, or rename it.",
            code="duplicate",
        )
    fleets = inputs.document.validated().fleets
    every = {name: {"F": 0} for name, fleet in fleets.items() if fleet.driven_by}
    closure = kind.model_validate({"F": 0} if settings.bycatch else {"fleets": every})
    return {**scenarios, NO_FISHING: (closure, f"rebuilding.{NO_FISHING}.")}


def _is_above(outcome: Replicates) -> Flags:
    """By sound replicate, projected year and region."""
    return np.asarray(status_of(outcome).values[outcome.is_sound] > 1)


def _first(flags: Flags, axis: int) -> Floats:
    """The position of the first flag that is set; infinite if none is."""
    return np.where(flags.any(axis=axis), flags.argmax(axis=axis), np.inf)


def yearly_risks(outcome: Replicates) -> pd.DataFrame:
    """The probabilities of being above the threshold and the limit, and of having been above."""
    has_been_above = np.logical_or.accumulate(_is_above(outcome), axis=1)
    rows = risk_table(outcome, outcome.om.plan.settings.reference.limit)
    return rows.assign(p_rebuilt=has_been_above.mean(axis=0).ravel()).astype({"year": int})


def rebuilding_table(outcome: Replicates, level: float) -> pd.DataFrame:
    """By region, the year of rebuilding and the quantiles of each replicate's own year.

    A year that would be after the last one that was run is missing.
    """
    om = outcome.om
    first_year = om.year(om.period.start)
    is_above = _is_above(outcome)
    is_met = is_above.mean(axis=0) >= level
    at = _first(is_met, 0)
    is_later = np.arange(len(is_met))[:, None] > at
    was_above = outcome.checks["last_status"][outcome.is_sound] > 1
    is_already = (was_above.mean(axis=0) >= level) & is_met[0]
    own = np.quantile(
        _first(is_above, 1), list(tables.QUANTILES.values()), axis=0, method="inverted_cdf"
    )
    rows = pd.DataFrame(
        {
            "area": list(map(str, om.geography.reported.labels)),
            "outcome": np.select([is_already, at < np.inf], [ALREADY_ABOVE, REBUILDS], NOT_REBUILT),
            "year": np.where(is_already, np.inf, first_year + at),
            "years": np.where(is_already, 0, at + 1),
            "falls_back": first_year + _first(~is_met & is_later, 0),
            "p_rebuilt": is_above.any(axis=1).mean(axis=0),
            **dict(zip(tables.QUANTILES, first_year + own, strict=True)),
        }
    )
    return rows.replace(np.inf, np.nan).astype(dict.fromkeys(_YEARS, "Int64"))


def rebuilding_tables(
    each: Labelled, settings: schema.Rebuilding | None
) -> dict[str, pd.DataFrame]:
    """The risks by year if there is a threshold, and the years of rebuilding if they are wanted."""
    if not each[0][1].om.plan.settings.reference.has_threshold:
        return {}
    risks = tables.stacked((x, yearly_risks(y)) for x, y in each)
    if settings is None:
        return {"risk": risks}
    years = tables.stacked((x, rebuilding_table(y, settings.probability)) for x, y in each)
    return {"risk": risks, "rebuilding": years}


def rebuilding_summary(each: Labelled, settings: schema.Rebuilding) -> dict[str, Any]:
    """The settings, and as `notes` the results in words."""
    return {**settings.model_dump(), "notes": list(_findings(each, settings))}


def _findings(each: Labelled, settings: schema.Rebuilding) -> Iterator[str]:
    om = each[0][1].om
    yield (
        f"The year of rebuilding is the first in which {status_name(om)} is above the threshold "
        f"with a probability of {settings.probability:g} or more. {om.year(om.period.start)} is "
        "year 1."
    )
    for labels, outcome in each:
        names = list(labels.values())
        rows = rebuilding_table(outcome, settings.probability).to_dict("records")
        final = _is_above(outcome)[:, -1].mean(axis=0)
        for row, share in zip(rows, final, strict=True):
            zone = "" if row["area"] == ALL else f", zone {row['area']}"
            text = f"{', '.join(names)}{zone}: {_outcome(row, share, outcome)}"
            yield f"{text} {_tmin(row, outcome.om)}" if names[-1] == NO_FISHING else text


def _tmin(row: Mapping[Any, Any], om: OperatingModel) -> str:
    bycatch = listing(om.accounts.fleets[k] for x in om.controls if not x.key for k in x.fleets)
    fishing = f"only the bycatch of {bycatch}" if bycatch else "no fishing by any fleet"
    if row["outcome"] == NOT_REBUILT:
        return f"Tmin, with {fishing}, is over {counted(om.period.end - om.period.start, 'year')}."
    return f"Tmin, with {fishing}, is {counted(row['years'], 'year')}."


def _outcome(row: Mapping[Any, Any], final_share: float, outcome: Replicates) -> str:
    om = outcome.om
    last = om.year(om.period.end - 1)
    if row["outcome"] == NOT_REBUILT:
        above = chance(final_share, outcome.sound, outcome.noun)
        return (
            f"does not rebuild by {last}, the last year run, when it is above the threshold "
            f"{above}."
        )
    falls_back = ""
    if pd.notna(row["falls_back"]):
        falls_back = f", but falls back below that probability in {row['falls_back']}"
    if row["outcome"] == ALREADY_ABOVE:
        return f"already above the threshold in {om.year(om.period.start - 1)}{falls_back}."
    text = f"rebuilds in {row['year']} (year {row['years']}){falls_back}."
    if outcome.sound == 1:
        return text
    low, median, high = (
        row[x] if pd.notna(row[x]) else f"after {last}" for x in ("q05", "q50", "q95")
    )
    return (
        f"{text} A {outcome.noun}'s own first year above it has a median of {median} (90% "
        f"interval: {low} to {high})."
    )
