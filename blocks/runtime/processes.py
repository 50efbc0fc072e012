"""Child processes. They are forked, so a block needs no pickling, and a user's script needs no main guard."""

import multiprocessing
import os
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from multiprocessing.process import BaseProcess
from pathlib import Path

import zmq

_running: set[BaseProcess] = set()


def fork(name: str, target: Callable[[zmq.Context], None]) -> BaseProcess:
    """Start `target` in a process of its own, with its own ZeroMQ context. Ctrl-C is for the parent to handle."""

    def main() -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        _spare_the_caches()
        target(zmq.Context())

    process = multiprocessing.get_context("fork").Process(target=main, name=name, daemon=True)
    sys.stdout.flush()
    with warnings.catch_warnings():  # the only other threads are idle pools, which the child makes anew
        warnings.filterwarnings("ignore", ".*multi-threaded.*", DeprecationWarning)
        process.start()
    _running.add(process)
    return process


def _spare_the_caches() -> None:
    """Ask Linux not to interrupt a busy process whenever a frame wakes this one."""
    with suppress(AttributeError, OSError):
        if os.sched_getscheduler(0) == os.SCHED_OTHER:
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def reap(processes: Iterable[BaseProcess]) -> None:
    """Kill whichever still run, and wait for them all."""
    for process in processes:
        process.kill()
        process.join()
        _running.discard(process)


def processor_s() -> float:
    """The processor time of this process and, where the system has Linux's /proc, of its children."""
    total = time.process_time() + os.times().children_user + os.times().children_system
    for child in list(_running):
        with suppress(OSError):  # it has ended
            fields = Path(f"/proc/{child.pid}/stat").read_text().rpartition(")")[2].split()
            total += (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
    return total


def cause_of_death(process: BaseProcess) -> str:
    """How a process ended, in words."""
    code = process.exitcode or 0
    return f"was killed by {signal.Signals(-code).name}" if code < 0 else f"exited with status {code}"
