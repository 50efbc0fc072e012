"""Child processes.

A fork needs no pickling and no main guard in the user's script, and starts with the parent's kernels loaded. But it is
safe only while no other thread is running. Where there are threads, `spawn` starts a fresh interpreter.
"""

import atexit
import multiprocessing.util
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import NamedTuple

import zmq

from otfs_dsp.kernels.jit import end_kernel_threads

Target = Callable[[zmq.Context], None]

STOP_SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGHUP


class Spawned(subprocess.Popen[bytes]):
    """A fresh interpreter, with the methods of a forked process."""

    @property
    def exitcode(self) -> int | None:
        """Its exit status, or minus the signal that killed it; None while it runs."""
        return self.poll()

    def is_alive(self) -> bool:
        """Whether it still runs."""
        return self.poll() is None

    def join(self, timeout: float | None = None) -> None:
        """Wait for it to end."""
        with suppress(subprocess.TimeoutExpired):
            self.wait(timeout)


Child = BaseProcess | Spawned

_running: set[Child] = set()


def can_fork() -> bool:
    """Whether this is the only thread. The kernels' idle threads are ended first."""
    end_kernel_threads()
    return threading.active_count() == 1


def fork(name: str, target: Target) -> BaseProcess:
    """Run `target` in a copy of this process. If other threads are running, Python 3.12 and later warn."""
    process = multiprocessing.get_context("fork").Process(target=_run_child, args=(target,), name=name, daemon=True)
    end_kernel_threads()
    sys.stdout.flush()
    process.start()
    _running.add(process)
    return process


def spawn(name: str, target: Target) -> Spawned:
    """Run `target`, which must pickle, in a fresh interpreter that imports from the same places as this one."""
    script = f"import sys; sys.path[:] = {list(map(str, sys.path))!r}; import {__name__} as p; p._run_spawned()"
    process = Spawned([sys.executable, "-c", script, name], stdin=subprocess.PIPE, process_group=0)
    _running.add(process)
    assert process.stdin
    with suppress(BrokenPipeError), process.stdin:  # whoever waits for a child that died will say so
        pickle.dump(target, process.stdin)
    return process


def reap(processes: Iterable[Child]) -> None:
    """Kill whichever still run, and wait for them all."""
    for process in processes:
        process.kill()
        process.join()
        _running.discard(process)


@atexit.register
def _reap_the_rest() -> None:
    """This runs before the exit handler of multiprocessing.util, which would wait for children that ignore SIGTERM."""
    reap(list(_running))


class Activity(NamedTuple):
    """The processor time that a process has used; whether it wants more; and whether a signal has frozen it."""

    processor_s: float
    is_runnable: bool
    is_stopped: bool


def activity(process: Child) -> Activity:
    """What Linux's /proc says of a process. Where it says nothing, the process is taken to be at work."""
    try:
        fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return Activity(0.0, is_runnable=True, is_stopped=False)
    state = fields[0]
    user_ticks, system_ticks = map(int, fields[11:13])
    return Activity((user_ticks + system_ticks) / os.sysconf("SC_CLK_TCK"), state == "R", state == "T")


def processor_s() -> float:
    """The processor time of this process and, where the system has Linux's /proc, of its children."""
    total = time.process_time() + os.times().children_user + os.times().children_system
    return total + sum(activity(child).processor_s for child in list(_running))


def cause_of_death(process: Child) -> str:
    """How a process ended, in words."""
    code = process.exitcode or 0
    return f"was killed by {signal.Signals(-code).name}" if code < 0 else f"exited with status {code}"


def leave_signals_to_parent() -> None:
    """Ignore the signals that end a run. The parent takes the results that are due, and then ends its children."""
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)


def _run_spawned() -> None:
    _run_child(pickle.load(sys.stdin.buffer))
    os._exit(0)  # as a forked child does; the interpreter's own shutdown would wait for open sockets


def _run_child(target: Target) -> None:
    _running.clear()  # those are its parent's
    leave_signals_to_parent()
    _spare_the_caches()
    target(zmq.Context())


def _spare_the_caches() -> None:
    """Ask Linux not to interrupt a busy process whenever a frame wakes this one."""
    with suppress(AttributeError, OSError):
        if os.sched_getscheduler(0) == os.SCHED_OTHER:
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
