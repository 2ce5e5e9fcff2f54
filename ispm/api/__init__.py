"""The verbs of ispm, and what they return. Each command is one of these functions."""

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
