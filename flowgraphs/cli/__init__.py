"""The `otfs` command. Only the subcommand that is run gets imported, so `otfs --help` waits for none of them."""

import atexit
import gc
import io
import os
import signal
import sys
import threading
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import wraps
from importlib import import_module
from typing import Annotated, Any

import typer

from flowgraphs.cli.early_input import read_ahead
from flowgraphs.cli.signals import interrupt_at_stop_signals
from flowgraphs.cli.terminal import say, showing_notices

__all__ = ["main"]

COMMANDS = {
    "simulate": ("simulate", "Transmit, emulate the channel, and receive."),
    "replay": ("replay", "Receive from a recording."),
    "transmit": ("transmit", "Write one device's burst, for a radio to send."),
    "receive": ("receive", "Receive live, from a pipe or from GNU Radio."),
    "calibrate": ("calibrate", "Measure each antenna's gain and delay."),
    "info": ("files", "Say what a recording holds, and whether it can be replayed."),
    "budget": ("budget", "Print a pass's link budget, and its margin against elevation."),
    "sweep": ("experiments", "Run a Monte Carlo study."),
    "reproduce": ("experiments", "Run the paper's five experiments, or the other studies."),
    "keygen": ("files", "Make a CURVE key for an edge between hosts."),
}
"""Each command's module, and its line in `otfs --help`."""
_INTERRUPTED = 128 + signal.SIGINT
_CLOSED_PIPE = 128 + signal.SIGPIPE


def main() -> None:
    """Exit with 0 on success, 2 for bad input, 130 if interrupted, and 1 if a block fails for another reason."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    interrupt_at_stop_signals()
    read_ahead(sys.argv[1:])
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # a run uses no more, and idle ones spin while it starts
    status: list[Any] = [1]
    atexit.register(_leave, status)  # the first to be registered is the last to run
    try:
        chosen = [word for word in sys.argv[1:] if not word.startswith("-")][:1]
        gc.disable()  # modules make much that lives for good, which the collector would go through again and again
        app = build_app(chosen)
        gc.freeze()
        gc.enable()
        sys.path.append("")  # so that --detector finds a module in the current folder
        app()
    except KeyboardInterrupt:
        status[0] = _INTERRUPTED
    except SystemExit as leaving:
        status[0] = leaving.code or 0
    if status[0] == _INTERRUPTED:
        _leave(status)  # now, since the shutdown would wait for a thread that was abandoned in its task
    sys.exit(status[0])


def build_app(names: Collection[str] = COMMANDS.keys()) -> typer.Typer:
    """The command, with the subcommands of these names ready to run, and the others only listed."""
    app = typer.Typer(
        help="A receiver for grant-free random access to a LEO satellite with massive MIMO-OTFS.",
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        callback=_options,
    )
    for name, (module, summary) in COMMANDS.items():
        command = getattr(import_module(f"flowgraphs.cli.{module}"), name) if name in names else lambda: None
        app.command(name, short_help=summary)(_with_exit_status(command))
    return app


def __getattr__(name: str) -> typer.Typer:
    if name == "app":
        return build_app()
    raise AttributeError(f"module 'flowgraphs.cli' has no attribute {name!r}")


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import PackageNotFoundError, version

        try:
            print(f"leo-otfs {version('leo-otfs')}")
        except PackageNotFoundError:
            print("leo-otfs, not installed")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


def _with_exit_status(command: Callable[..., None]) -> Callable[..., None]:
    """A failure becomes one line and an exit status. Only a bug keeps its traceback."""

    @wraps(command)
    def run(**arguments: Any) -> None:
        import traceback

        from blocks.runtime.failure import BlockError, describe_failure
        from otfs_dsp import InputError

        try:
            with showing_notices():
                command(**arguments)
            print(end="", flush=True)
        except (InputError, OSError, BlockError) as error:
            if isinstance(error, BrokenPipeError) or isinstance(error.__cause__, BrokenPipeError):  # as after `| head`
                raise typer.Exit(_CLOSED_PIPE) from None
            reason, bad_input = describe_failure(error)
            if not bad_input and error.__cause__ and not _is_worded(error.__cause__):
                with suppress(OSError):
                    traceback.print_exception(error.__cause__)
            say(f"error: {error if isinstance(error, BlockError) else reason}")
            raise typer.Exit(2 if bad_input else 1) from None

    return run


def _is_worded(cause: BaseException) -> bool:
    """Whether a failure is one that the runtime has put into words itself, such as the death of its workers."""
    from blocks.runtime.failure import BlockError

    return isinstance(cause, BlockError) and not hasattr(cause, "__notes__")


def _leave(status: list[Any]) -> None:
    """Skip the interpreter's shutdown if it would complain of a closed pipe, or abort under a busy thread."""
    is_clean = threading.active_count() == 1
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            is_clean = False
    if not is_clean:
        os._exit(status[0] if isinstance(status[0], int) else 1)
