"""Draw a command's figures in a second process, while the first writes its tables.

That process imports matplotlib while the command starts up and fits, when a core is idle.
"""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING

from ispm.runs.parallel.host_processes import process_pool

if TYPE_CHECKING:
    from ispm.charts import Chart

_POOLS: list[Executor] = []


@contextmanager
def drawing_process() -> Iterator[None]:
    """Within this, `begin_svg` draws in a second process, if the machine allows one."""
    with ExitStack() as stack:
        if (os.cpu_count() or 1) > 1:
            with suppress(OSError, NotImplementedError):  # As where there is no shared memory.
                _POOLS.append(stack.enter_context(process_pool(1, _warm_up)))
                stack.callback(_POOLS.pop)
        yield


def begin_svg(chart: "Chart", note: str) -> Callable[[], str]:
    """Start to draw a chart, and return the function that waits for it."""
    if _POOLS:
        with suppress(BrokenExecutor):
            future = _POOLS[-1].submit(_svg, chart, note)
            # The loss of that process must not cost a fit its results.
            return lambda: _svg(chart, note) if future.exception() else future.result()
    svg = _svg(chart, note)
    return lambda: svg


def _svg(chart: "Chart", note: str) -> str:
    from ispm.reporting import drawing  # Only a command that draws imports matplotlib.

    return drawing.image(chart, "svg", note).decode()


def _warm_up() -> None:
    """Import matplotlib, and load the fonts and the backend that a first figure needs."""
    import numpy as np

    from ispm.charts import Chart, Panel, Trace

    _svg(Chart([Panel("", [Trace(np.arange(2.0), np.arange(2.0))])], "x", "y", ""), "")
