"""Leslie depletion: catch / effort = q (N0 - the catch so far)."""

from functools import partial

from ispm.analyses.depletion import COLUMNS, DepletionSettings, deplete
from ispm.analyses.method import Method

METHOD = Method(
    "Leslie depletion", {"periods": COLUMNS}, DepletionSettings, partial(deplete, logged=False)
)
