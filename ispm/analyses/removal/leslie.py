"""Leslie depletion: catch / effort = q (N0 - the catch so far)."""

from functools import partial

from ispm.analyses.framework.method import Method
from ispm.analyses.removal._depletion import COLUMNS, DepletionSettings, fit_depletion

METHOD = Method(
    "Leslie depletion",
    {"periods": COLUMNS},
    DepletionSettings,
    partial(fit_depletion, logged=False),
)
