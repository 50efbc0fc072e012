"""Child processes. They are forked, so a block needs no pickling, and a user's script needs no main guard."""

import multiprocessing
import signal
import sys
import warnings
from collections.abc import Callable, Iterable
from multiprocessing.process import BaseProcess

import zmq


def fork(name: str, target: Callable[[zmq.Context], None]) -> BaseProcess:
    """Start `target` in a process of its own, with its own ZeroMQ context. Ctrl-C is for the parent to handle."""

    def main() -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        target(zmq.Context())

    process = multiprocessing.get_context("fork").Process(target=main, name=name, daemon=True)
    sys.stdout.flush()
    with warnings.catch_warnings():  # the only other threads are idle pools, which the child makes anew
        warnings.filterwarnings("ignore", ".*multi-threaded.*", DeprecationWarning)
        process.start()
    return process


def reap(processes: Iterable[BaseProcess]) -> None:
    """Kill whichever still run, and wait for them all."""
    for process in processes:
        process.kill()
        process.join()


def cause_of_death(process: BaseProcess) -> str:
    """How a process ended, in words."""
    code = process.exitcode or 0
    return f"was killed by {signal.Signals(-code).name}" if code < 0 else f"exited with status {code}"
