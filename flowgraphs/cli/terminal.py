"""Words for the user. They go to standard error, so that standard output holds only results."""

import ctypes
import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

# Between two reports of progress. All are judgements.
_BAR_INTERVAL_S = 0.1
_LINE_INTERVAL_S = 15
_COMPILE_INTERVAL_S = 5


def printable(text: str) -> str:
    """Text from a file, with whatever could command a terminal escaped."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def say(text: str) -> None:
    """One line on standard error."""
    with suppress(OSError):  # nobody is listening, which is no reason to stop
        if sys.stderr:
            print(printable(text) + "\n", end="", file=sys.stderr, flush=True)  # one write, as threads share it


def counted(count: int, noun: str) -> str:
    """Such as "1 frame" or "2 frames"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


class Notices(logging.Handler):
    """Shows the library's warnings, and what it tells of its progress."""

    def emit(self, record: logging.LogRecord) -> None:
        is_warning = record.levelno >= logging.WARNING and not hasattr(record, "is_remark")
        say(f"warning: {record.getMessage()}" if is_warning else record.getMessage())


@contextmanager
def showing_notices() -> Iterator[None]:
    """Meanwhile, show the library's warnings, and the progress of any compiling."""
    from blocks.notices.log import logged
    from otfs_dsp.kernels.progress import watch_compiling

    handler = Notices()
    logger = logging.getLogger("otfs")
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with logged(), watch_compiling(_CompileProgress().note):
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


class _Compiling(ctypes.Structure):
    _fields_ = (("count", ctypes.c_int), ("said_at", ctypes.c_double))


class _CompileProgress:
    """Says why nothing seems to be happening, and then how far it has got. Forked processes share its count."""

    def __init__(self) -> None:
        from blocks.runtime.status import shared

        self._shared = shared(_Compiling)

    def note(self, kernel: str) -> None:
        """The compiling of a kernel has begun."""
        self._shared.count += 1
        if self._shared.count == 1:
            self._shared.said_at = time.monotonic()
            say("Compiling kernels with Numba. This takes up to two minutes, and the result is kept for next time.")
        elif time.monotonic() - self._shared.said_at > _COMPILE_INTERVAL_S:
            self._shared.said_at = time.monotonic()
            say(f"Compiling kernel {self._shared.count}: {kernel}")


@contextmanager
def progress(unit: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with each amount done. Shows a bar on a terminal, and elsewhere a line now and then.

    It starts no thread, so workers may be forked while it is shown.
    """
    if not sys.stderr.isatty():
        yield _ProgressLines(unit, total).advance
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

    bar = Progress(
        BarColumn(),
        MofNCompleteColumn(),
        TextColumn("{task.description}", markup=False),
        TimeRemainingColumn(),
        console=Console(stderr=True, soft_wrap=True),
        transient=True,
        auto_refresh=False,
        redirect_stdout=sys.stdout.isatty(),
    )
    task = bar.add_task(unit, total=total)
    drawn_at = 0.0

    def advance(amount: int) -> None:
        nonlocal drawn_at
        bar.advance(task, amount)
        if time.monotonic() - drawn_at > _BAR_INTERVAL_S:
            drawn_at = time.monotonic()
            bar.refresh()

    with bar:
        yield advance


class _ProgressLines:
    """Progress for a log file."""

    def __init__(self, unit: str, total: int | None) -> None:
        self._of = f"of {total} {unit}" if total else unit
        self._done = 0
        self._said_at = 0.0

    def advance(self, amount: int) -> None:
        """Count this much more as done."""
        if not self._done:  # time spent compiling is no reason to report
            self._said_at = time.monotonic()
        self._done += amount
        if time.monotonic() - self._said_at > _LINE_INTERVAL_S:
            self._said_at = time.monotonic()
            say(f"{self._done} {self._of}")
