"""Work on a Dask cluster. Dask pickles its own traffic, so use only a scheduler that you trust."""

import asyncio
import errno
import logging
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, wait
from contextlib import ExitStack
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


class Cluster(Executor):
    """An executor on the Dask scheduler at `address`. Dask runs the tasks of a lost worker again.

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
        try:
            self._client = Client(address, timeout=_CONNECT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
        self.address = address
        self.slots: int = 2 * max(sum(self._client.nthreads().values()), 1)

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **named: Any) -> Future[Any]:
        if self._client.status != "running":
            raise self._lost()
        task = self._client.submit(function, *arguments, pure=False, **named)
        return asyncio.run_coroutine_threadsafe(self._fetch(task), self._client.loop.asyncio_loop)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Leave the cluster, dropping the tasks that are still out."""
        chatter = logging.getLogger("distributed.client")  # it logs a traceback if it was trying to reconnect
        was_disabled, chatter.disabled = chatter.disabled, True
        try:
            self._client.close()
        finally:
            chatter.disabled = was_disabled

    async def _fetch(self, task: Any) -> Any:
        try:
            return await self._client.gather(task, asynchronous=True)
        except Exception:
            if task.status == "error":
                raise
            raise self._lost() from None

    def _lost(self) -> ConnectionError:
        return ConnectionError(errno.ECONNRESET, f"lost the Dask scheduler at {self.address}")


def use_one_core() -> None:
    """For a task that is one of many."""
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
