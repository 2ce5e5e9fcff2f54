"""Set an imported model's results, at the published parameters, beside the published run's."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ispm.errors import Message, listing
from ispm.importers.translation import MISMATCH, Component, PublishedRun
from ispm.runs.result import Fit, finite

OBJECTIVE_TOLERANCE = 0.01
BIOMASS_TOLERANCE = 1e-5
_PRINTED = 1e-7  # A biomass of nearly 0 is published with few digits.


@dataclass(frozen=True)
class Comparison:
    """How the two agree.

    Attributes:
        tables: `components`, `biomass` and `reference_points`, of those that were published.
        findings: For the summary. `reproduced` is None if nothing was published to compare.
    """

    tables: dict[str, pd.DataFrame]
    findings: dict[str, float | bool | None]


def compare(fit: Fit, components: Sequence[Component], published: PublishedRun) -> Comparison:
    by_component = _by_component(fit, components, published)
    by_year = _by_year(fit, published)
    total = by_component.iloc[-1]
    verdicts = []
    if published.objective is not None:
        verdicts.append(abs(total["difference"]) <= OBJECTIVE_TOLERANCE)
    if len(by_year):
        ours, theirs = by_year["ispm"], by_year["published"]
        verdicts.append(np.allclose(ours, theirs, rtol=BIOMASS_TOLERANCE, atol=_PRINTED))
    tables = {
        "components": by_component,
        "biomass": by_year,
        "reference_points": published.reference_points,
    }
    findings = {
        "reproduced": all(verdicts) if verdicts else None,
        "objective": finite(fit.objective),
        "published_objective": published.objective,
        "objective_difference": finite(total["difference"]),
        "biomass_difference": finite(by_year["relative_difference"].abs().max()),
    }
    return Comparison({name: x for name, x in tables.items() if len(x)}, findings)


def mismatch(published: PublishedRun, program: str, evidence: str) -> Message:
    """The warning that the inputs do not give the published results."""
    problem = (
        f"The files do not belong together: at the parameters in {published.values_file}, "
        f"{evidence} The inputs may have been edited or converted since that run."
    )
    fix = (
        f"Run {program} on these inputs, and import them again. If the results still differ, the "
        "import is at fault, and its model should not be used."
    )
    return Message(MISMATCH, f"{problem} {published.doubt}".strip(), fix)


def differences(comparison: Comparison) -> str:
    """How far ours is from the published run, as the end of a sentence."""
    parts = []
    total = comparison.tables["components"].iloc[-1]
    if pd.notna(total["published"]):
        ours, theirs = total["ispm_with_offset"], total["published"]
        parts.append(f"the objective is {ours:.4f} against the published {theirs:.4f}")
    if "biomass" in comparison.tables:
        years = comparison.tables["biomass"]
        largest = comparison.findings["biomass_difference"]
        if years[["ispm", "published"]].isna().any(axis=None):
            parts.append("the two do not have a biomass for the same years")
        elif largest is not None:
            parts.append(f"the largest relative difference in biomass is {largest:.2g}")
    return f"{', and '.join(parts)}."


def parts_that_differ(comparison: Comparison) -> str:
    """A sentence that names them, the largest difference first. It is empty if none does."""
    gaps = comparison.tables["components"].iloc[:-1].set_index("component")["difference"].abs()
    names = gaps[gaps > OBJECTIVE_TOLERANCE].sort_values(ascending=False).index
    return f"The difference is in {listing(names, 4)}." if len(names) else ""


def _by_component(
    fit: Fit, components: Sequence[Component], published: PublishedRun
) -> pd.DataFrame:
    values = pd.Series(fit.summary["components"], dtype=float)
    named = {name for component in components for name in component.ours}
    others = [Component(str(x), (str(x),), 0, None) for x in values.index[values != 0]]
    offset = sum(component.offset for component in components)
    rows = [
        *components,
        *(other for other in others if other.label not in named),
        Component("Total", tuple(values.index), offset, published.objective),
    ]
    table = pd.DataFrame(
        {
            "component": [row.label for row in rows],
            "ispm": [values[values.index.isin(row.ours)].sum(skipna=False) for row in rows],
            "offset": [float(row.offset) for row in rows],
        }
    )
    table["ispm_with_offset"] = table["ispm"] + table["offset"]
    table["published"] = np.array([row.published for row in rows], float)
    table["difference"] = table["ispm_with_offset"] - table["published"]
    return table


def _by_year(fit: Fit, published: PublishedRun) -> pd.DataFrame:
    rows = fit.series[fit.series["quantity"] == published.output]
    ours = pd.Series(rows["estimate"].to_numpy(float), rows["year"].astype(int))
    theirs = pd.Series(published.biomass, dtype=float)
    # Ours may go on to the start of the year after the last.
    table = pd.DataFrame({"ispm": ours.reindex(theirs.index), "published": theirs})
    is_measurable = theirs * BIOMASS_TOLERANCE > _PRINTED / 10
    table["relative_difference"] = table["ispm"] / theirs.where(is_measurable) - 1
    return table.rename_axis("year").reset_index()
