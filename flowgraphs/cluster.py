"""Work on a Dask cluster. Dask pickles its own traffic, so use only a scheduler that you trust."""

import asyncio
import errno
import logging
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, wait
from contextlib import ExitStack, suppress
from importlib import import_module
from typing import Any

from threadpoolctl import threadpool_limits

from blocks import Block, Frame
from blocks.runtime import message
from blocks.runtime.replicas import Chain
from blocks.runtime.sockets import PATIENCE_S
from otfs_dsp import InputError
from otfs_dsp.kernels.jit import limit_threads

log = logging.getLogger("otfs")

_CONNECT_S = 10
_WATCH_S = 0.5

_thread = threading.local()


class Cluster(Executor):
    """An executor on the Dask scheduler at `address`. Dask runs the tasks of a lost worker again.

    With no worker left it says so, and waits for one. A lost scheduler fails every future with a ConnectionError.

    Its futures are the standard library's, so waiting on one with a timeout is harmless. A timeout on one of Dask's
    own cancels the fetch of its result, which then never completes on a slow network.

    Attributes:
        slots: how many tasks keep the cluster busy: two for each of its threads.
    """

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError("--scheduler needs Dask: install this project with its [dask] extra") from None
        self.address = address
        try:
            self._client = Client(address, timeout=_CONNECT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
        for name in list(logging.root.manager.loggerDict):
            if name.partition(".")[0] in ("distributed", "tornado", "asyncio"):
                logging.getLogger(name).addFilter(_is_wanted)
        self._deserted = False
        self._loop = self._client.loop.asyncio_loop
        try:
            asyncio.run_coroutine_threadsafe(self._begin(), self._loop).result()
        except OSError:
            self.shutdown()
            raise self._lost() from None

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **named: Any) -> Future[Any]:
        if self._watcher.done():
            raise self._lost()
        try:
            task = self._client.submit(function, *arguments, pure=False, **named)
        except Exception:
            if self._client.status == "running":
                raise
            raise self._lost() from None
        return asyncio.run_coroutine_threadsafe(self._fetch(task), self._loop)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Leave the cluster, dropping the tasks that are still out."""
        _thread.hushed = True
        try:
            with suppress(OSError):  # there may be nothing left to take leave of
                self._client.close()
        finally:
            _thread.hushed = False

    async def _begin(self) -> None:
        _thread.hushed = True  # this thread is the client's own
        # Its abandoned tasks are reported from whichever thread collects them.
        self._loop.set_exception_handler(lambda _, context: log.debug("%s", context["message"]))
        await self._count_workers()
        self._watcher = asyncio.create_task(self._watch())

    async def _watch(self) -> None:
        """Follow the workers as they come and go. Ends when the scheduler is lost."""
        with suppress(Exception):
            while self._client.status == "running":
                await self._count_workers()
                await asyncio.sleep(_WATCH_S)

    async def _count_workers(self) -> None:
        threads = sum((await self._client.nthreads(asynchronous=True)).values())
        if not threads and not self._deserted:
            log.warning("the Dask scheduler at %s has no workers; waiting for one to join", self.address)
        elif threads and self._deserted:
            log.warning("a worker has joined the Dask scheduler at %s; carrying on", self.address)
        self._deserted = not threads
        self.slots: int = 2 * max(threads, 1)

    async def _fetch(self, task: Any) -> Any:
        result = asyncio.ensure_future(self._client.gather(task, asynchronous=True))
        await asyncio.wait([result, self._watcher], return_when=asyncio.FIRST_COMPLETED)
        if not result.done():
            result.cancel()
        elif not result.cancelled() and (result.exception() is None or task.status == "error"):
            return result.result()
        raise self._lost()

    def _lost(self) -> ConnectionError:
        return ConnectionError(errno.ECONNRESET, f"lost the Dask scheduler at {self.address}")


def _is_wanted(record: logging.LogRecord) -> bool:
    """A client that loses its scheduler logs tracebacks, from whichever of its parts was busy. One error says it."""
    if hushed := getattr(_thread, "hushed", False):
        log.debug("%s: %s", record.name, record.getMessage(), exc_info=record.exc_info)
    return not hushed


def use_one_core() -> None:
    """For a task that is one of many."""
    import_module("scipy.linalg")  # or its BLAS would be loaded too late for the limit
    threadpool_limits(1)
    limit_threads(1)


class ClusterReplicas(Block):
    """Like Replicas, on a cluster. Frames travel with their tasks, so workers need no access to the recording."""

    local = True

    def __init__(self, *blocks: Block, address: str) -> None:
        self._chain = Chain(*blocks)
        self.input, self.output = self._chain.input, self._chain.output
        self.address = address
        self._connection = ExitStack()

    @property
    def name(self) -> str:
        return f"{self._chain.name} on Dask"

    def start(self) -> None:
        self._cluster = self._connection.enter_context(Cluster(self.address))
        self._futures: deque[tuple[int, Future[list[list[bytes]]]]] = deque()

    def work(self, frame: Frame) -> Iterator[Frame | None]:
        parts = _Opaque([bytes(part) for part in message.encode(frame)])
        self._futures.append((frame.number, self._cluster.submit(_answer, self._chain, parts)))
        return self._collect(self._cluster.slots)

    def idle(self) -> Iterator[Frame | None]:
        return self._collect(self._cluster.slots)

    def finish(self) -> Iterator[Frame | None]:
        return self._collect(0)

    def close(self) -> None:
        self._connection.close()

    def _frames_in_hand(self) -> int:
        return len(self._futures)

    def _collect(self, keep: int) -> Iterator[Frame | None]:
        """The results that are next in order, waiting until at most `keep` tasks are out."""
        while self._futures and (len(self._futures) > keep or self._futures[0][1].done()):
            number, future = self._futures[0]
            if not wait([future], PATIENCE_S).done:
                yield None
                continue
            self._futures.popleft()
            if not (answers := future.result()):
                log.warning("frame %d was skipped; the log of its worker says why", number)
            yield from (message.decode(parts, self._chain.link) for parts in answers)


class _Opaque:
    """Keeps Dask from searching a message for task keys."""

    def __init__(self, parts: list[bytes]) -> None:
        self.parts = parts


def _answer(chain: Chain, sent: _Opaque) -> list[list[bytes]]:
    use_one_core()
    return [[bytes(part) for part in parts] for parts in chain.answer(sent.parts)]
