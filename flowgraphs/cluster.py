"""Work on a Dask cluster. Dask pickles its own traffic, so use only a scheduler that you trust."""

import logging
from collections import deque
from collections.abc import Iterator
from typing import Any

from threadpoolctl import threadpool_limits

from blocks import Block, Frame
from blocks.runtime import message
from blocks.runtime.replicas import Chain
from blocks.runtime.sockets import PATIENCE_S
from otfs_dsp import InputError
from otfs_dsp.jit import limit_threads

log = logging.getLogger("otfs")

_CONNECT_S = 10


def connect(address: str) -> Any:
    """A client of the scheduler at `address`."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: install this project with its [dask] extra") from None
    try:
        return Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None


def slots(client: Any) -> int:
    """How many tasks keep the cluster busy: two for each of its threads."""
    return 2 * max(sum(client.nthreads().values()), 1)


def use_one_core() -> None:
    """For a task that is one of many."""
    threadpool_limits(1)
    limit_threads(1)


class ClusterReplicas(Block):
    """Like Replicas, on a cluster. Frames travel with their tasks, so the workers need no access to the recording.

    Dask runs the tasks of a lost worker again.
    """

    local = True

    def __init__(self, *blocks: Block, address: str) -> None:
        self._chain = Chain(*blocks)
        self.input, self.output = self._chain.input, self._chain.output
        self.address = address
        self._client: Any = None

    @property
    def name(self) -> str:
        return f"{self._chain.name} on Dask"

    def start(self) -> None:
        self._client = connect(self.address)
        self._slots = slots(self._client)
        self._futures: deque[tuple[int, Any]] = deque()

    def work(self, frame: Frame) -> Iterator[Frame | None]:
        parts = _Opaque([bytes(part) for part in message.encode(frame)])
        self._futures.append((frame.number, self._client.submit(_answer, self._chain, parts, pure=False)))
        return self._collect(self._slots)

    def idle(self) -> Iterator[Frame | None]:
        return self._collect(self._slots)

    def finish(self) -> Iterator[Frame | None]:
        return self._collect(0)

    def close(self) -> None:
        if self._client:
            self._client.close()

    def _collect(self, keep: int) -> Iterator[Frame | None]:
        """The results that are next in order, waiting until at most `keep` tasks are out."""
        while self._futures and (len(self._futures) > keep or self._futures[0][1].done()):
            try:
                answers = self._futures[0][1].result(timeout=4 * PATIENCE_S)
            except TimeoutError:
                yield None
                continue
            number, _ = self._futures.popleft()
            if not answers:
                log.warning("frame %d was skipped; the log of its worker says why", number)
            yield from (message.decode(parts, self._chain.link) for parts in answers)


class _Opaque:
    """Keeps Dask from searching a message for task keys."""

    def __init__(self, parts: list[bytes]) -> None:
        self.parts = parts


def _answer(chain: Chain, sent: _Opaque) -> list[list[bytes]]:
    use_one_core()
    return [[bytes(part) for part in parts] for parts in chain.answer(sent.parts)]
