"""Independent frames, shared among several processes."""

import json
import logging
import os
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from multiprocessing.process import BaseProcess
from typing import Any

import zmq

from blocks.runtime import message
from blocks.runtime.block import Block
from blocks.runtime.frame import Frame
from blocks.runtime.junction import Junction
from blocks.runtime.processes import cause_of_death, fork, reap
from blocks.runtime.runner import BlockError, describe_failure
from blocks.runtime.sockets import PATIENCE_S, open_socket, receive, sending, socket_folder
from blocks.runtime.wiring import resolve_ports
from otfs_dsp import InputError, Link
from otfs_dsp.errors import check_integer
from otfs_dsp.kernels.jit import cores, limit_threads

log = logging.getLogger("otfs")

_FRAMES_PER_WORKER = 2  # one in hand and one waiting


class Chain(Block):
    """Stateless blocks, one after another, as a single block."""

    stateless = True

    def __init__(self, *blocks: Block) -> None:
        for block in blocks:
            if isinstance(block, Junction):
                raise InputError(f"{block.name} has several inputs, and replicas share out only one")
            if not block.stateless:
                raise InputError(f"{block.name} is not stateless, so its frames cannot be shared among replicas")
        if not blocks or not blocks[0].input or not blocks[0].input.link:
            raise InputError("replicas need a first block whose input names its link")
        self.blocks = blocks
        self.link: Link = blocks[0].input.link
        self.input = blocks[0].input
        self.output = resolve_ports(blocks, {after: [before] for before, after in pairwise(blocks)})[blocks[-1]]

    @property
    def name(self) -> str:
        return "+".join(block.name for block in self.blocks)

    def answer(self, parts: Sequence[Any]) -> list[list[Any]]:
        """The messages that follow from one message."""
        frames = list(filter(None, [message.decode(parts, self.link)]))
        for block in self.blocks:
            frames = list(block.process(frames))
        return [message.encode(frame) for frame in frames]


@dataclass(eq=False)
class _Job:
    parts: list[Any]
    results: list[Frame] = field(default_factory=list)
    done: bool = False


@dataclass(eq=False)
class _Worker:
    process: BaseProcess
    socket: zmq.Socket
    jobs: deque[_Job] = field(default_factory=deque)


class Replicas(Block):
    """Runs a chain of stateless blocks in `workers` processes at once, and gives its frames in their first order.

    The frames of a worker that dies go to the others. The run fails only when none is left.
    """

    local = True

    def __init__(self, *blocks: Block, workers: int) -> None:
        self._chain = Chain(*blocks)
        self.input, self.output = self._chain.input, self._chain.output
        self.workers = check_integer("workers", workers, 1, 256)
        self._processes: list[BaseProcess] = []
        self._context: zmq.Context | None = None

    @property
    def name(self) -> str:
        return f"{self._chain.name} x{self.workers}"

    def prepare(self) -> None:
        self._folder = socket_folder()
        self._addresses = [f"ipc://{self._folder.name}/{index}" for index in range(self.workers)]
        self._processes = [fork(self.name, partial(self._serve, address, os.getpid())) for address in self._addresses]

    def start(self) -> None:
        self._context = zmq.Context()
        self._workers = [_Worker(process, open_socket(self._context, zmq.DEALER)) for process in self._processes]
        for worker, address in zip(self._workers, self._addresses, strict=True):
            worker.socket.connect(address)
        self._in_order: deque[_Job] = deque()
        self._waiting: deque[_Job] = deque()

    def work(self, frame: Frame) -> Iterator[Frame | None]:
        self._in_order.append(_Job(message.encode(frame)))
        self._waiting.append(self._in_order[-1])
        yield from self._advance(0)
        while len(self._in_order) > _FRAMES_PER_WORKER * self.workers:
            yield from self._advance(PATIENCE_S)

    def idle(self) -> Iterator[Frame | None]:
        return self._advance(0)

    def finish(self) -> Iterator[Frame | None]:
        while self._in_order:
            yield from self._advance(PATIENCE_S)

    def close(self) -> None:
        if self._processes:
            reap(self._processes)
            self._processes = []
            self._folder.cleanup()
        if self._context:
            self._context.destroy()

    def _frames_in_hand(self) -> int:
        return len(self._in_order)

    def _advance(self, wait_s: float) -> Iterator[Frame | None]:
        """Take the answers that have come, hand out waiting frames, and give those that are next in order."""
        ready, _, _ = zmq.select([worker.socket for worker in self._workers], [], [], wait_s)
        for worker in list(self._workers):
            if worker.socket in ready:
                self._take(worker)
            elif not worker.process.is_alive():
                self._bury(worker)
        for worker in sorted(self._workers, key=lambda worker: len(worker.jobs)):
            if self._waiting and len(worker.jobs) < _FRAMES_PER_WORKER and worker.socket.poll(0, zmq.POLLOUT):
                worker.jobs.append(self._waiting.popleft())
                worker.socket.send_multipart(worker.jobs[-1].parts, copy=False)
        while self._in_order and self._in_order[0].done:
            yield from self._in_order.popleft().results
        yield None

    def _take(self, worker: _Worker) -> None:
        """An answer is a JSON header that counts the parts of each resulting message, and then those parts."""
        first, *parts = worker.socket.recv_multipart(copy=False)
        header = json.loads(first.bytes)
        if "failure" in header:
            raise BlockError(self.name, *header["failure"])
        job = worker.jobs.popleft()
        for count in header["parts"]:
            job.results += filter(None, [message.decode(parts[:count], self._chain.link)])
            del parts[:count]
        job.done = True

    def _bury(self, worker: _Worker) -> None:
        self._workers.remove(worker)
        if not self._workers:
            raise BlockError(self.name, f"its last worker {cause_of_death(worker.process)}")
        log.warning("a worker of %s %s; the others take its frames", self.name, cause_of_death(worker.process))
        self._waiting.extendleft(reversed(worker.jobs))

    def _serve(self, address: str, parent: int, context: zmq.Context) -> None:
        limit_threads(cores() // self.workers)
        socket = open_socket(context, zmq.DEALER)
        socket.bind(address)
        while os.getppid() == parent:
            if (parts := receive(socket)) is None:
                continue
            try:
                answers = self._chain.answer(parts)
                header: dict[str, Any] = {"parts": [len(answer) for answer in answers]}
            except Exception as error:
                answers, header = [], {"failure": describe_failure(error)}
            for _ in sending(socket, [json.dumps(header).encode(), *(part for answer in answers for part in answer)]):
                if os.getppid() != parent:
                    return
