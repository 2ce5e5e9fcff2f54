"""Make Ctrl-C stop the work once, and without a traceback."""

import _thread
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing import resource_tracker

_SECONDS_TO_LEAVE_A_FINALISER = 0.05


@contextmanager
def repeating_lost_interrupts() -> Iterator[None]:
    """Raise Ctrl-C again if it lands in a finaliser, where Python would print it and go on."""
    if not _takes_signals():
        yield
        return
    report = sys.unraisablehook

    def interrupt_later() -> None:
        time.sleep(_SECONDS_TO_LEAVE_A_FINALISER)
        _thread.interrupt_main()

    def hook(unraisable: "sys.UnraisableHookArgs") -> None:
        if unraisable.exc_type is KeyboardInterrupt:
            _thread.start_new_thread(interrupt_later, ())  # `threading` takes locks.
        else:
            report(unraisable)

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = report


@contextmanager
def deferring_interrupts() -> Iterator[None]:
    """Put off Ctrl-C until the end of a short step that cannot be left half done."""
    if not _takes_signals():
        yield
        return
    interrupts = []
    handler = signal.signal(signal.SIGINT, lambda *_: interrupts.append(True))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if interrupts:
            signal.raise_signal(signal.SIGINT)


@contextmanager
def starting_processes() -> Iterator[None]:
    """Put off Ctrl-C until some processes have started, and so can be ended.

    Except on Windows, they are also born with it blocked, which covers their imports.
    """
    with deferring_interrupts():
        if sys.platform == "win32":
            yield
            return
        resource_tracker.ensure_running()  # Its start would lift the block.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            yield
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def ignore_interrupts() -> None:
    """Make a worker ignore Ctrl-C, which a terminal sends to every process. Its parent ends it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def dask_setup(_: object) -> None:
    """What Dask calls in each worker that preloads this module."""
    ignore_interrupts()


def _takes_signals() -> bool:
    """Whether this is the main thread, and Ctrl-C is Python's to handle: within R it is not."""
    is_main = threading.current_thread() is threading.main_thread()
    return is_main and signal.getsignal(signal.SIGINT) is not None
