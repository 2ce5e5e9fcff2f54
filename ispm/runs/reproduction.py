"""Check that today's code and functions still give a saved fit's numbers, and its warnings.

A study or a projection builds the fit's model again. If that is no longer the model that was
fitted, the estimates are not its optimum, and all that is worked out from them is wrong.
"""

import numpy as np
import pandas as pd

from ispm.errors import InputError, listing
from ispm.numerics.stopwatch import Stopwatch
from ispm.observations.objective import PRIOR
from ispm.option_names import by_interface
from ispm.runs.doubts import add_doubts
from ispm.runs.fitting import evaluate_model
from ispm.runs.frames import estimates_by_label
from ispm.runs.labels import cell_names, floats
from ispm.runs.result import Fit
from ispm.runs.runtime import running_on
from ispm.source_code import code_identity
from ispm.spec.build import build_model
from ispm.spec.growth_check import warnings_at
from ispm.spec.resolve.functions import UserFunctions

_TOLERANCE = 1e-5  # Far above the rounding that differs between machines.


def recheck(fit: Fit, functions: UserFunctions) -> None:
    """Refuse a fit whose objective or outputs, at its own estimates, have changed.

    The model is run only if it may have: if other code made the fit, or it calls a user's function,
    whose source does not show the values that it reads. The fit then gains, in memory, any warnings
    about its inputs that the code which made it did not give.
    """
    names = list(fit.summary["functions"])
    is_same_code = fit.summary["versions"].get("ispm_source") == code_identity()
    if is_same_code and not names:
        return
    model = build_model(fit.document, functions)
    values = fit.parameters.assign(fixed=False)  # A peel holds some that its spec does not.
    estimates = estimates_by_label(values, model)
    with running_on("cpu") as devices:
        rerun = evaluate_model(model.starting_at(estimates), devices, Stopwatch(), lambda _: None)
        input_warnings = warnings_at(model, estimates)
    if not (changed := _changed(fit, rerun)):
        add_doubts(fit, input_warnings)
        return
    causes = [f"the values that {listing(names)} read"] if names else []
    if not is_same_code:
        causes.append("ispm's code")
    raise InputError(
        f"The model of '{fit.summary['name']}' no longer gives that fit's results at its "
        f"estimates: they differ for {listing(changed, 4)}. Since it was fitted, there has been a "
        f"change in {' or in '.join(causes)}.",
        by_interface(
            command="Fit it again: ispm fit FIT --start FIT",
            python="Fit it again, as fit(FIT, start=FIT).",
        ),
        code="unusable_run",
    )


def _changed(saved: Fit, rerun: Fit) -> list[str]:
    """The data sets, penalties and outputs that both runs have, and on which they differ."""
    terms = pd.DataFrame([x.summary["components"] for x in (saved, rerun)], dtype=float)
    changed = [
        str(name)
        for name, (before, now) in terms.dropna(axis=1).items()
        # Which parameters are held, and so the priors' sum, is not all saved with a run.
        if name != PRIOR and not np.isclose(now, before, rtol=_TOLERANCE, atol=1e-3)
    ]
    now_by_cell = dict(zip(cell_names(rerun.series), floats(rerun.series["estimate"]), strict=True))
    series = saved.series.assign(now=cell_names(saved.series).map(now_by_cell))
    for name, rows in series.dropna(subset=["estimate", "now"]).groupby("quantity", sort=False):
        before, now = floats(rows["estimate"]), floats(rows["now"])
        scale = np.abs(before[np.isfinite(before)]).max(initial=0.0)
        if not np.allclose(now, before, rtol=0, atol=_TOLERANCE * scale + 1e-9):
            changed.append(str(name))
    return changed
