"""Words for the user. They go to standard error, so that standard output holds only results."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

_PLAIN_INTERVAL_S = 15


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
    """Shows the library's warnings."""

    def emit(self, record: logging.LogRecord) -> None:
        say(f"warning: {record.getMessage()}")


def show_notices() -> None:
    """From now on, show the library's warnings, and say once why nothing seems to be happening while it compiles."""
    from multiprocessing.sharedctypes import RawValue

    from numba.core import event

    class CompileNotice(event.Listener):
        said = RawValue("b")  # by any of the run's processes

        def on_start(self, _: event.Event) -> None:
            if not self.said.value:
                self.said.value = 1
                say("Compiling kernels with Numba. This takes up to a minute, and the result is kept for next time.")

        def on_end(self, _: event.Event) -> None:
            pass

    logging.getLogger("otfs").addHandler(Notices())
    event.register("numba:compile", CompileNotice())


@contextmanager
def progress(unit: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with each amount done. Shows a bar on a terminal, and elsewhere a line now and then."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

        label = TextColumn("{task.description}", markup=False)
        columns = BarColumn(), MofNCompleteColumn(), label, TimeRemainingColumn()
        console = Console(stderr=True, soft_wrap=True)
        with Progress(*columns, console=console, transient=True, redirect_stdout=sys.stdout.isatty()) as bar:
            task = bar.add_task(unit, total=total)
            yield lambda amount: bar.advance(task, amount)
        return
    done, shown = 0, time.monotonic()

    def advance(amount: int) -> None:
        nonlocal done, shown
        shown = shown if done else time.monotonic()  # time spent compiling is no reason to report
        done += amount
        if time.monotonic() - shown > _PLAIN_INTERVAL_S:
            shown = time.monotonic()
            say(f"{done} of {total} {unit}" if total else f"{done} {unit}")

    yield advance
