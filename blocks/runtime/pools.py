"""Processes on this computer as workers, for the ordered map. They divide `cores()` among them."""

import gc
import os
import pickle
import threading
import time
import traceback
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from typing import Any

import zmq
from threadpoolctl import threadpool_limits

from blocks.notices.log import notify
from blocks.runtime.failure import BlockError, describe_failure
from blocks.runtime.ordered_map import Job, Pool, Reply, perform
from blocks.runtime.processes import Child, activity, can_fork, cause_of_death, fork, reap, spawn
from blocks.runtime.sockets import open_socket, receive, send, sending, socket_folder
from blocks.runtime.watchdog import Watchdog
from otfs_dsp.errors import check_integer
from otfs_dsp.kernels.jit import cores, limit_threads
from otfs_dsp.kernels.memory import keep_freed_memory
from otfs_dsp.memory_limit import memory_limit
from otfs_dsp.naming import imported_by_name

_CLOSE = [b""]  # the message that dismisses a worker

# All are judgements.
_MAX_WORKERS = 256
_WORKER_BYTES = 256 << 20  # of memory that a process takes, with its kernels and its tasks
_CLOSING_S = 1.0  # how long an idle worker may take to close its job
_PARENT_CHECK_S = 0.2  # how long a worker may outlive its parent
_MAX_DEATHS = 4  # of workers on one task, which is then taken for their cause; as many as Dask allows
_FIRST_TASK_S = 20.0  # what the longest task is taken to be, until one has been done
_HUNG_IDLE = 8.0, 3  # a worker that uses no processor has hung after these seconds, or these longest tasks if more
_HUNG_BUSY = 120.0, 30  # and one that does, and may be compiling


@dataclass(eq=False)
class _Task:
    parts: list[Any]
    future: Future[Reply] = field(default_factory=Future)
    deaths: int = 0
    hangs: int = 0


@dataclass(eq=False)
class _Worker:
    """`watchdog` and `began_at` are of the first of its `tasks`."""

    process: Child
    socket: zmq.Socket
    tasks: deque[_Task] = field(default_factory=deque)
    watchdog: Watchdog = field(default_factory=Watchdog)
    began_at: float = 0.0

    def begin_task(self) -> None:
        self.watchdog = Watchdog()
        self.began_at = time.monotonic()


class ProcessPool(Pool):
    """Processes, each behind a ZeroMQ socket in a folder that only this user can enter.

    A worker that dies or hangs is replaced, and its tasks are handed out again. Workers are forked, so a job needs no
    pickling. If other threads are running, or a user's module may have started some, a job that is `portable` (it
    pickles, and its classes can be imported) goes to fresh interpreters instead.

    Args:
        job: what they do.
        workers: how many there are, whatever `cores()` says.
        name: what errors call the pool.
        portable: see above.
        ahead: how many tasks a worker holds. Two hide the sending of short tasks; one shares long tasks more evenly.
    """

    def __init__(self, job: Job, workers: int, name: str, *, portable: bool = False, ahead: int = 2) -> None:
        self.workers = check_integer("workers", workers, 1, _MAX_WORKERS)
        self._job = job
        self._name = name
        self._is_portable = portable
        self._ahead = ahead
        self._processes: dict[Child, str] = {}  # and the address of each
        self._workers: list[_Worker] = []
        self._context: zmq.Context | None = None

    def prepare(self) -> None:
        self._folder = socket_folder()
        self._serials = count()
        for _ in range(self.workers):
            self._launch()

    def start(self) -> None:
        self._context = zmq.Context()
        self._waiting: deque[_Task] = deque()
        self._longest_s: float | None = None
        self._workers = list(map(self._connect, self._processes))

    def submit(self, task: Any) -> Future[Reply]:
        queued = _Task(_pack(task))
        self._waiting.append(queued)
        self._hand_out()
        return queued.future

    def wait(self, future: Future[Reply], seconds: float) -> None:
        if future.done():
            return
        ready, _, _ = zmq.select([worker.socket for worker in self._workers], [], [], seconds)
        for worker in list(self._workers):
            if worker.socket in ready:
                self._take_reply(worker)
            elif not worker.process.is_alive():
                self._bury(worker)
            elif worker.tasks and self._has_hung(worker):
                worker.tasks[0].hangs += 1
                self._replace(worker, f"has hung for {worker.watchdog.waited_s:.0f} s")
        self._hand_out()

    def close(self) -> None:
        dismissed = [worker for worker in self._workers if not worker.tasks and send(worker.socket, _CLOSE)]
        for worker in dismissed:
            worker.process.join(_CLOSING_S)
        self._workers = []
        if self._processes:
            reap(self._processes)
            self._processes = {}
            self._folder.cleanup()
        if self._context:
            self._context.destroy()

    def _launch(self) -> Child:
        address = f"ipc://{self._folder.name}/{next(self._serials)}"
        launch = spawn if self._is_portable and (imported_by_name or not can_fork()) else fork
        process = launch(self._name, partial(_serve, self._job, address, os.getpid(), cores() // self.workers))
        self._processes[process] = address
        return process

    def _connect(self, process: Child) -> _Worker:
        assert self._context
        socket = open_socket(self._context, zmq.DEALER)
        socket.connect(self._processes[process])
        return _Worker(process, socket)

    def _hand_out(self) -> None:
        while self._waiting:
            worker = min(self._workers, key=lambda worker: len(worker.tasks))
            if len(worker.tasks) >= self._ahead or not send(worker.socket, self._waiting[0].parts):
                return
            if not worker.tasks:
                worker.begin_task()
            worker.tasks.append(self._waiting.popleft())

    def _take_reply(self, worker: _Worker) -> None:
        reply = _unpack(worker.socket.recv_multipart(copy=False))
        future = worker.tasks.popleft().future
        self._longest_s = max(self._longest_s or 0, time.monotonic() - worker.began_at)
        worker.begin_task()
        if isinstance(reply, Exception):
            future.set_exception(reply)
        else:
            future.set_result(reply)

    def _has_hung(self, worker: _Worker) -> bool:
        """Each time that a task hangs, it is given twice as long. So one that is only slow is done in the end."""
        watchdog = worker.watchdog
        if not watchdog.is_due():
            return False
        now = activity(worker.process)
        watchdog.look(now.processor_s, is_active=now.is_runnable)
        longest_s = 0 if now.is_stopped else self._longest_s or _FIRST_TASK_S
        scale = 2 ** worker.tasks[0].hangs
        idle_s, busy_s = (scale * max(least_s, tasks * longest_s) for least_s, tasks in (_HUNG_IDLE, _HUNG_BUSY))
        return watchdog.idle_s > idle_s or watchdog.waited_s > busy_s

    def _bury(self, worker: _Worker) -> None:
        cause = cause_of_death(worker.process)
        if worker.tasks:
            worker.tasks[0].deaths += 1
            if worker.tasks[0].deaths == _MAX_DEATHS:
                raise BlockError(self._name, f"{_MAX_DEATHS} workers died on one task, and the last worker {cause}")
        self._replace(worker, cause)

    def _replace(self, worker: _Worker, why: str) -> None:
        notify("replaced workers", f"a worker of {self._name} {why}, and is replaced; nothing is lost")
        reap([worker.process])
        worker.socket.close()
        self._workers.remove(worker)
        self._waiting.extendleft(reversed(worker.tasks))
        self._workers.append(self._connect(self._launch()))
        del self._processes[worker.process]


def affordable_workers() -> int:
    """How many worker processes the cores and the memory allow, beside the caller."""
    return max(min(cores(), memory_limit() // _WORKER_BYTES - 1, _MAX_WORKERS), 1)


def become_worker(threads: int) -> None:
    """Set this process up to do tasks beside others, with this many threads for its kernels."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for a BLAS that is loaded later
    threadpool_limits(1)
    limit_threads(threads)
    keep_freed_memory()


def _serve(job: Job, address: str, parent: int, threads: int, context: zmq.Context) -> None:
    """The life of a worker process."""
    os.setpgid(0, 0)  # a signal to the whole command is for the parent, which first takes the results that are due
    become_worker(threads)
    gc.freeze()  # or a full collection would walk, and so copy, all that a fork shares with its parent
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    socket = open_socket(context, zmq.DEALER)
    socket.bind(address)
    failure = None
    try:
        job.start()
    except Exception as error:
        failure = portable_error(error)
    while True:
        parts = receive(socket)
        if parts is None:
            continue
        if not len(parts[0]):
            break
        try:
            answer = _pack(failure or perform(job, _unpack(parts)))
        except Exception as error:
            answer = _pack(portable_error(error))
        for _ in sending(socket, answer):
            pass
    job.close()


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(_PARENT_CHECK_S)
    os._exit(1)


def portable_error(error: Exception) -> Exception:
    """An exception that can be raised in the parent, with the worker's traceback as a note."""
    note = f"in a worker:\n{''.join(traceback.format_exception(error))}"
    copy: Exception = BlockError("a worker", *describe_failure(error))
    with suppress(Exception):  # not every exception survives pickling
        copy = pickle.loads(pickle.dumps(error))
    copy.add_note(note)
    return copy


def _pack(value: Any) -> list[Any]:
    """A message between a pool and its own workers. Arrays are parts of their own, and so are not copied."""
    buffers: list[pickle.PickleBuffer] = []
    head = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    return [head, *(buffer.raw() for buffer in buffers)]


def _unpack(parts: Sequence[zmq.Frame]) -> Any:
    return pickle.loads(parts[0].buffer, buffers=[part.buffer for part in parts[1:]])
