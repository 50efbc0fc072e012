"""The `otfs` command."""

import io
import logging
import os
import signal
import sys
import traceback

import typer
from numba.core import event

from blocks import BlockError
from blocks.runtime.runner import describe_failure
from flowgraphs.cli.budget import budget
from flowgraphs.cli.experiments import reproduce, sweep
from flowgraphs.cli.files import info, keygen
from flowgraphs.cli.replay import replay
from flowgraphs.cli.simulate import simulate
from flowgraphs.cli.terminal import Notices, say
from otfs_dsp import InputError

__all__ = ["main"]

app = typer.Typer(
    help="A receiver for grant-free random access to a LEO satellite with massive MIMO-OTFS.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (simulate, replay, info, budget, sweep, reproduce, keygen):
    app.command()(command)


class _CompileNotice(event.Listener):
    """Says once why nothing seems to be happening."""

    said = False

    def on_start(self, _: event.Event) -> None:
        if not self.said:
            self.said = True
            say("Compiling kernels with Numba. This takes up to a minute, and the result is kept for next time.")

    def on_end(self, _: event.Event) -> None:
        pass


def main() -> None:
    """Exit with 0 on success, 2 for bad input, 130 if interrupted, and 1 if a block fails for another reason."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    logging.getLogger("otfs").addHandler(Notices())
    event.register("numba:compile", _CompileNotice())
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    sys.path.append("")  # so that --detector finds a module in the current folder
    try:
        app()
    except (InputError, OSError, BlockError) as error:
        if isinstance(error.__cause__, BrokenPipeError):  # as after `otfs simulate | head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            sys.exit(128 + signal.SIGPIPE)
        reason, bad_input = describe_failure(error)
        if not bad_input and error.__cause__:
            traceback.print_exception(error.__cause__)
        say(f"error: {error if isinstance(error, BlockError) else reason}")
        sys.exit(2 if bad_input else 1)
