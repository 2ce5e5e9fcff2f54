"""The retained and the total dead catch at a fit's estimates, which a fit need not have saved."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ispm.numerics.seats import calls_on
from ispm.observations.objective import Arguments, Structure, evaluate
from ispm.runs.frames import estimates_by_label, series_frame
from ispm.runs.result import Fit
from ispm.runs.runtime import running_on
from ispm.spec.build import build_model
from ispm.spec.document.document import revise
from ispm.spec.model import Model
from ispm.spec.resolve.functions import UserFunctions

RETAINED = "retained_catch"
DEAD = "dead_catch"

_COLUMNS = ["year", "area", "fleet", RETAINED, DEAD]


def fitted_catches(fit: Fit, model: Model, functions: UserFunctions) -> pd.DataFrame:
    """Each fleet's catch by year, for each area, each zone and the whole stock.

    All fleets are in the unit that advice gives catches in: a weight, unless all are in numbers.
    """
    spec = model.spec
    fleets = {name: fleet for name, fleet in spec.fleets.items() if fleet.driven_by}
    has_weight = any("weight" in x for x in (spec.tables, spec.parameters, spec.quantities))
    is_weighed = has_weight and any(fleet.catch_in == "weight" for fleet in fleets.values())
    moments = model.structure.dynamics.schedule
    events = dict.fromkeys(x.name for x in moments if getattr(x.event, "fleets", ()))
    measures = {}
    changes: list[tuple[str, object]] = []
    for event in events:
        animals = {RETAINED: f"{event}.landed", DEAD: f"({event}.landed + {event}.discard_deaths)"}
        for measure, formula in animals.items():
            measures[name := f"reported_{measure}_{event}"] = measure
            value = f"{formula} * weight" if is_weighed else formula
            changes.append((f"outputs.{name}", {"value": value, "by": ["fleet"], "totals": True}))
    if not measures:
        return pd.DataFrame(columns=_COLUMNS)
    rows = _outputs(build_model(revise(fit.document, None, changes), functions), fit, measures)
    rows = rows[rows["fleet"].astype(str).isin(fleets)].astype({"area": str, "fleet": str})
    by_cell = rows.groupby([*_COLUMNS[:3], rows["quantity"].map(measures)], sort=False)
    return by_cell["estimate"].sum(skipna=False).unstack(sort=False).reset_index()[_COLUMNS]


def _outputs(model: Model, fit: Fit, names: dict[str, str]) -> pd.DataFrame:
    """Some outputs at a fit's estimates. Nothing is scored, which would take longer to compile."""
    values = estimates_by_label(fit.parameters.assign(fixed=False), model)
    settings = model.starting_at(values).arguments.parameters
    outputs = [x for x in model.outputs if x.name in names]
    structure = Structure(model.structure.dynamics, (), tuple(x.node for x in outputs), ())
    arguments = Arguments.of(structure, model.inputs.arrays, settings)
    model = replace(model, structure=structure, arguments=arguments, outputs=outputs)
    with running_on("cpu") as devices, np.errstate(all="ignore"):
        run = calls_on(structure, arguments, devices[:1]).at(evaluate, settings.working(values))
    return series_frame(model, run.outputs, None)
