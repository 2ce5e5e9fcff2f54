"""Wait for a file that another program has open.

Windows will not replace such a file, or rename a folder that holds one. A virus scanner or a
synchronised folder lets go in a moment; Excel does not.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_PAUSES = (0.1, 0.2, 0.4, 0.8, 1.5, 2.0)  # In seconds.


def retried(
    action: Callable[Arguments, Result], *arguments: Arguments.args, **keywords: Arguments.kwargs
) -> Result:
    """The result of an action, which is tried for five seconds while permission is denied."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            return action(*arguments, **keywords)
        time.sleep(pause)
    return action(*arguments, **keywords)
