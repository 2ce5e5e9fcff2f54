"""Show how the work is going, on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import typer

from ispm.runs.parallel.progress import RunCount

_SECONDS_BETWEEN_LINES = 3.0


def status_line() -> AbstractContextManager[Callable[[str], None]]:
    """A bar on a terminal; in a log, a line for each stage and every few seconds."""
    return _bar() if sys.stderr.isatty() else nullcontext(_log())


@contextmanager
def _bar() -> Iterator[Callable[[str], None]]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = TimeElapsedColumn(), BarColumn(20), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("reading", total=None)

        def show(text: str) -> None:
            # Set directly, since `update` would stop the clock at the end of the first batch.
            state = bar.tasks[task]
            state.description = text
            if isinstance(text, RunCount):
                state.completed = text.done
                state.total = text.total if text.done < text.total else None

        yield show


def _log() -> Callable[[str], None]:
    start = last_time = time.monotonic()
    last_stage = ""

    def show(text: str) -> None:
        nonlocal last_time, last_stage
        now = time.monotonic()
        stage = text.split()[0]
        if stage != last_stage or now - last_time > _SECONDS_BETWEEN_LINES:
            last_time = now
            last_stage = stage
            typer.echo(f"{now - start:5.0f} s  {text}", err=True)

    return show
