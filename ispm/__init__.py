"""ispm: integrated, length-structured stock assessment in JAX."""

from importlib import import_module
from typing import TYPE_CHECKING

from ispm import source_code  # noqa: F401  (It must see the files as they are now.)
from ispm.errors import InputError, Message

if TYPE_CHECKING:
    from ispm import library as library
    from ispm.api import (
        Analysis,
        Evidence,
        Fit,
        Imported,
        JaxModel,
        Outline,
        Preparation,
        Report,
        Simulation,
        Study,
        advise,
        analyse,
        assess,
        bridge,
        check,
        compare,
        evaluate,
        fit,
        import_gmacs,
        init,
        jitter,
        load,
        mcmc,
        model,
        mse,
        prepare,
        profile,
        project,
        refpoints,
        report,
        residuals,
        retro,
        reweight,
        selftest,
        sensitivity,
        simulate,
        update,
    )

__version__ = "0.1.0"
__all__ = [
    "Analysis",
    "Evidence",
    "Fit",
    "Imported",
    "InputError",
    "JaxModel",
    "Message",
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


def __getattr__(name: str) -> object:
    # JAX and pandas take seconds to import, which `ispm --help` should not wait for.
    if name == "library":
        return import_module("ispm.library")
    if name in __all__:
        return getattr(import_module("ispm.api"), name)
    raise AttributeError(f"module 'ispm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "library"]
