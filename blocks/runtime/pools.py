"""Workers on this computer, for the ordered map: threads or processes. They divide `cores()` among them."""

import gc
import logging
import os
import pickle
import queue
import threading
import time
import traceback
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import zmq
from threadpoolctl import threadpool_limits

from blocks.runtime.failure import BlockError, describe_failure
from blocks.runtime.ordered_map import Job, Pool, Reply, perform
from blocks.runtime.processes import Child, can_fork, cause_of_death, fork, reap, spawn
from blocks.runtime.sockets import open_socket, receive, send, sending, socket_folder
from otfs_dsp.errors import check_integer
from otfs_dsp.kernels.jit import cores, limit_threads
from otfs_dsp.kernels.memory import keep_freed_memory

log = logging.getLogger("otfs")

_CLOSE = [b""]  # the message that dismisses a worker
_CLOSING_S = 1.0  # how long an idle worker may take to close its job; a judgement
_PARENT_CHECK_S = 0.2  # how long a worker may outlive its parent; a judgement


class ThreadPool(Pool):
    """Threads that share one job. They suit tasks whose time is in kernels, which leave Python's lock free."""

    shares_memory = True

    def __init__(self, job: Job, workers: int) -> None:
        self.workers = workers
        self._job = job
        self._threads: list[threading.Thread] = []

    def start(self) -> None:
        self._job.start()
        self._tasks: queue.SimpleQueue[tuple[Any, Future[Reply]] | None] = queue.SimpleQueue()
        self._is_closed = False
        self._threads = [threading.Thread(target=self._serve, daemon=True) for _ in range(self.workers)]
        for thread in self._threads:
            thread.start()

    def submit(self, task: Any) -> Future[Reply]:
        future: Future[Reply] = Future()
        self._tasks.put((task, future))
        return future

    def close(self) -> None:
        if not self._threads:
            return
        self._is_closed = True
        for _ in self._threads:
            self._tasks.put(None)
        while self._threads:
            self._threads.pop().join(_CLOSING_S)
        self._job.close()

    def _serve(self) -> None:
        limit_threads(cores() // self.workers)
        for task, future in iter(self._tasks.get, None):
            if self._is_closed:
                return
            try:
                future.set_result(perform(self._job, task))
            except BaseException as error:
                future.set_exception(error)


@dataclass(eq=False)
class _Task:
    parts: list[Any]
    future: Future[Reply] = field(default_factory=Future)


@dataclass(eq=False)
class _Worker:
    process: Child
    socket: zmq.Socket
    tasks: deque[_Task] = field(default_factory=deque)


class ProcessPool(Pool):
    """Processes, each behind a ZeroMQ socket in a folder that only this user can enter.

    The tasks of a worker that dies go to the others, and the pool fails only when none is left. Workers are forked, so
    a job needs no pickling. If other threads are running, a job that is `portable` (it pickles, and its classes can be
    imported) goes to fresh interpreters instead.

    Args:
        job: what they do.
        workers: how many there are, whatever `cores()` says.
        name: what errors call the pool.
        portable: see above.
        ahead: how many tasks a worker holds. Two hide the sending of short tasks; one shares long tasks more evenly.
    """

    def __init__(self, job: Job, workers: int, name: str, *, portable: bool = False, ahead: int = 2) -> None:
        self.workers = check_integer("workers", workers, 1, 256)
        self._job = job
        self._name = name
        self._is_portable = portable
        self._ahead = ahead
        self._processes: list[Child] = []
        self._alive: list[_Worker] = []
        self._context: zmq.Context | None = None

    def prepare(self) -> None:
        self._folder = socket_folder()
        self._addresses = [f"ipc://{self._folder.name}/{index}" for index in range(self.workers)]
        launch = spawn if self._is_portable and not can_fork() else fork
        for address in self._addresses:
            serve = partial(_serve, self._job, address, os.getpid(), cores() // self.workers)
            self._processes.append(launch(self._name, serve))

    def start(self) -> None:
        self._context = zmq.Context()
        self._waiting: deque[_Task] = deque()
        for process, address in zip(self._processes, self._addresses, strict=True):
            socket = open_socket(self._context, zmq.DEALER)
            socket.connect(address)
            self._alive.append(_Worker(process, socket))

    def submit(self, task: Any) -> Future[Reply]:
        queued = _Task(_pack(task))
        self._waiting.append(queued)
        self._hand_out()
        return queued.future

    def wait(self, future: Future[Reply], seconds: float) -> None:
        if future.done():
            return
        ready, _, _ = zmq.select([worker.socket for worker in self._alive], [], [], seconds)
        for worker in list(self._alive):
            if worker.socket in ready:
                self._take_reply(worker)
            elif not ready and not worker.process.is_alive():
                self._bury(worker)
        self._hand_out()

    def close(self) -> None:
        dismissed = [worker for worker in self._alive if not worker.tasks and send(worker.socket, _CLOSE)]
        for worker in dismissed:
            worker.process.join(_CLOSING_S)
        self._alive = []
        if self._processes:
            reap(self._processes)
            self._processes = []
            self._folder.cleanup()
        if self._context:
            self._context.destroy()

    def _hand_out(self) -> None:
        while self._waiting:
            worker = min(self._alive, key=lambda worker: len(worker.tasks))
            if len(worker.tasks) >= self._ahead or not send(worker.socket, self._waiting[0].parts):
                return
            worker.tasks.append(self._waiting.popleft())

    def _take_reply(self, worker: _Worker) -> None:
        reply = _unpack(worker.socket.recv_multipart(copy=False))
        future = worker.tasks.popleft().future
        if isinstance(reply, Exception):
            future.set_exception(reply)
        else:
            future.set_result(reply)

    def _bury(self, worker: _Worker) -> None:
        self._alive.remove(worker)
        if not self._alive:
            raise BlockError(self._name, f"its last worker {cause_of_death(worker.process)}")
        log.warning("a worker of %s %s; the others take its frames", self._name, cause_of_death(worker.process))
        self._waiting.extendleft(reversed(worker.tasks))


def _serve(job: Job, address: str, parent: int, threads: int, context: zmq.Context) -> None:
    """The life of a worker process."""
    os.setpgid(0, 0)  # a signal to the whole command is for the parent, which first takes the results that are due
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for a BLAS that is loaded later
    threadpool_limits(1)
    limit_threads(threads)
    keep_freed_memory()
    gc.freeze()  # or a full collection would walk, and so copy, all that a fork shares with its parent
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    socket = open_socket(context, zmq.DEALER)
    socket.bind(address)
    failure = None
    try:
        job.start()
    except Exception as error:
        failure = _portable(error)
    while True:
        parts = receive(socket)
        if parts is None:
            continue
        if not len(parts[0]):
            break
        try:
            answer = _pack(failure or perform(job, _unpack(parts)))
        except Exception as error:
            answer = _pack(_portable(error))
        for _ in sending(socket, answer):
            pass
    job.close()


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(_PARENT_CHECK_S)
    os._exit(1)


def _portable(error: Exception) -> Exception:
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
