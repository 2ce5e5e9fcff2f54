"""The verbs of ispm, and what they return. Each command is one of these functions."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ispm.advice.procedures.evidence import Evidence
    from ispm.analyses.run import Analysis
    from ispm.api.advice import advise, mse, project, refpoints
    from ispm.api.analyses import analyse
    from ispm.api.assessment import assess
    from ispm.api.documents import Report, report
    from ispm.api.importers import import_gmacs
    from ispm.api.jax_model import model
    from ispm.api.models import check, evaluate, fit, init, load, simulate, update
    from ispm.api.preparation import prepare
    from ispm.api.studies import (
        bridge,
        compare,
        jitter,
        mcmc,
        profile,
        residuals,
        retro,
        reweight,
        selftest,
        sensitivity,
    )
    from ispm.importers.imported import Imported
    from ispm.preparation.preparation import Preparation
    from ispm.runs.jax_model import JaxModel
    from ispm.runs.outline import Outline
    from ispm.runs.result import Fit
    from ispm.runs.simulation import Simulation
    from ispm.runs.study import Study

__all__ = [
    "Analysis",
    "Evidence",
    "Fit",
    "Imported",
    "JaxModel",
    "Outline",
    "Preparation",
    "Report",
    "Simulation",
    "Study",
    "advise",
    "analyse",
    "assess",
    "bridge",
    "check",
    "compare",
    "evaluate",
    "fit",
    "import_gmacs",
    "init",
    "jitter",
    "load",
    "mcmc",
    "model",
    "mse",
    "prepare",
    "profile",
    "project",
    "refpoints",
    "report",
    "residuals",
    "retro",
    "reweight",
    "selftest",
    "sensitivity",
    "simulate",
    "update",
]
_NAMES_BY_MODULE = {
    "ispm.advice.procedures.evidence": ("Evidence",),
    "ispm.analyses.run": ("Analysis",),
    "ispm.api.advice": ("advise", "mse", "project", "refpoints"),
    "ispm.api.analyses": ("analyse",),
    "ispm.api.assessment": ("assess",),
    "ispm.api.documents": ("Report", "report"),
    "ispm.api.importers": ("import_gmacs",),
    "ispm.api.jax_model": ("model",),
    "ispm.api.models": ("check", "evaluate", "fit", "init", "load", "simulate", "update"),
    "ispm.api.preparation": ("prepare",),
    "ispm.api.studies": (
        "bridge",
        "compare",
        "jitter",
        "mcmc",
        "profile",
        "residuals",
        "retro",
        "reweight",
        "selftest",
        "sensitivity",
    ),
    "ispm.importers.imported": ("Imported",),
    "ispm.preparation.preparation": ("Preparation",),
    "ispm.runs.jax_model": ("JaxModel",),
    "ispm.runs.outline": ("Outline",),
    "ispm.runs.result": ("Fit",),
    "ispm.runs.simulation": ("Simulation",),
    "ispm.runs.study": ("Study",),
}


def __getattr__(name: str) -> object:
    # A fit need not wait for the imports of advice, analyses and Word.
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            return getattr(import_module(module), name)
    raise AttributeError(f"module 'ispm.api' has no attribute {name!r}")
