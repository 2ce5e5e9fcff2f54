"""Start a fit from an earlier one: its estimates, and its curvature, matched by label."""

import numpy as np

from ispm.errors import InputError
from ispm.numerics.arrays import Floats
from ispm.option_names import option
from ispm.runs.frames import estimates_by_label
from ispm.runs.result import Fit
from ispm.spec.model import Model


def warm_start(model: Model, earlier: Fit) -> tuple[Model, Floats | None]:
    """The model with its starts moved, and the Hessian there on the working scale, if any."""
    settings = model.arguments.parameters
    estimates = estimates_by_label(earlier.parameters, model, missing=np.nan)
    start = np.clip(estimates, settings.lower, settings.upper)
    known = np.isfinite(settings.working(start)) & (settings.phase > 0)
    if not known.any() and (settings.phase > 0).any():
        raise InputError(
            f"the run of '{earlier.summary['name']}' estimated none of this model's parameters.",
            "Give a fit of a like model, or leave it out.",
            code="unusable_run",
            place=option("start"),
        )
    start = np.where(known, start, settings.start)
    if not earlier.converged:
        return model.starting_at(start), None

    curvature = np.full((len(start), len(start)), np.nan)
    if earlier.covariance is not None:
        saved = {name: i for i, name in enumerate(earlier.covariance["parameter"].values)}
        names = [str(cell) for cell in model.cells]
        rows = [i for i, name in enumerate(names) if name in saved and known[i]]
        saved_rows = [saved[names[i]] for i in rows]
        errors = np.sqrt(np.diag(earlier.covariance.values))
        inverse = np.linalg.inv(earlier.covariance.values / np.outer(errors, errors))
        scale = settings.stretch(start)[rows] / errors[saved_rows]
        shared = inverse[np.ix_(saved_rows, saved_rows)]
        curvature[np.ix_(rows, rows)] = shared * np.outer(scale, scale)
    return model.starting_at(start), curvature
