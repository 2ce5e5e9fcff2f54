"""DeLury depletion: ln(catch / effort) = ln(q N0) - q (the effort so far)."""

from functools import partial

from ispm.analyses.framework.method import Method
from ispm.analyses.removal._depletion import COLUMNS, DepletionSettings, fit_depletion

METHOD = Method(
    "DeLury depletion", {"periods": COLUMNS}, DepletionSettings, partial(fit_depletion, logged=True)
)
