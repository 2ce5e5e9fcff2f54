"""Hand the draws of an MCMC to ArviZ."""

import warnings
from typing import Any

import xarray as xr

CONSTANTS = "log_likelihood_constants"
"""The group that has what the objective leaves out of each record's log density."""


def log_densities(draws: xr.DataTree) -> xr.Dataset:
    """Each record's weighted log likelihood in each draw, with any constants that were saved."""
    densities = draws["log_likelihood"].to_dataset()
    constants = draws[CONSTANTS].to_dataset() if CONSTANTS in draws else xr.Dataset()
    return densities.assign({name: densities[name] + x for name, x in constants.items()})


def arviz_data(draws: xr.DataTree) -> Any:
    """A copy of the draws, in the class that the installed ArviZ works on."""
    groups = {name: x.to_dataset() for name, x in draws.children.items() if name != CONSTANTS}
    if "log_likelihood" in groups:
        groups["log_likelihood"] = log_densities(draws)
    tree = xr.DataTree.from_dict(groups).copy(deep=True)
    # ArviZ 0.23, the last for Python 3.11, announces version 1 as it is imported.
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        import arviz
    return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree
