"""DeLury depletion: ln(catch / effort) = ln(q N0) - q (the effort so far)."""

from functools import partial

from ispm.analyses.depletion import COLUMNS, DepletionSettings, deplete
from ispm.analyses.method import Method

METHOD = Method(
    "DeLury depletion", {"periods": COLUMNS}, DepletionSettings, partial(deplete, logged=True)
)
