"""One run of a flowgraph: a thread or a process for each block, from their start to their end."""

import threading
import time
from collections.abc import Collection
from contextlib import ExitStack, suppress
from contextvars import copy_context
from dataclasses import dataclass
from functools import partial
from multiprocessing.connection import Connection, Pipe
from multiprocessing.process import BaseProcess
from typing import Self

import zmq

from blocks.notices.log import deliver, listening
from blocks.runtime.block import Block
from blocks.runtime.ending import Ending
from blocks.runtime.failure import BlockError
from blocks.runtime.processes import cause_of_death, fork, reap
from blocks.runtime.runner import Edge, Runner
from blocks.runtime.sockets import socket_folder
from blocks.runtime.wiring import Wiring, input_ports

WATCH_S = 0.1  # between two looks at the blocks; a judgement
_GRACE_S = 1.0  # how long a stopping block may take to return from its work
_SINK_GRACE_S = 10.0  # and a sink; but one that is closing, and may be completing a recording, has no limit
_CONTEXT_GRACE_S = 0.2  # for ZeroMQ to end its threads


@dataclass(frozen=True)
class BlockStats:
    """What one block did in a run.

    Attributes:
        name: the block's.
        frames: frames taken, or for a source given.
        busy_s: time inside the block, without the waits for its neighbours.
        queue: the mean number of frames left waiting at its input. A full queue marks a bottleneck at or after it.
    """

    name: str
    frames: int
    busy_s: float
    queue: float


class Execution:
    """Entering it starts the blocks, with a process for those that are `apart`. Leaving it stops any that still run.

    It then raises BlockError if a block has failed.
    """

    def __init__(self, wiring: Wiring, ending: Ending, apart: Collection[Block]) -> None:
        self._wiring = wiring
        self._ending = ending
        self._apart = {block for block in apart if not block.local and block not in wiring.taps}
        self._workers: dict[Runner, threading.Thread | BaseProcess] = {}
        self._lines: list[Connection] = []  # on which the processes send their notices

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._runners = self._make_runners(stack.enter_context(socket_folder()) if self._apart else "")
            self._context = zmq.Context()
            stack.callback(self._wind_down)
            self._start()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._stack.close()
        failed = [runner for runner in self._runners if runner.status.failed_at]
        if failed and kind is None:
            raise _failure(min(failed, key=lambda runner: runner.status.failed_at))

    def is_over(self, wait_s: float) -> bool:
        """Whether every block is done, or the run is to stop. If not, this has waited for up to `wait_s`."""
        running = [runner for runner in self._workers if not runner.status.done]
        if not running or self._ending.control.stop:
            return True
        self._workers[running[0]].join(wait_s)
        self._take_notices()
        for runner in running:
            worker = self._workers[runner]
            if isinstance(worker, BaseProcess) and not worker.is_alive() and not runner.status.done:
                raise BlockError(runner.block.name, f"its process {cause_of_death(worker)}")
        if self._ending.is_signalled:
            busy = [runner.block.name for runner in running if not runner.status.waits_on]
            self._ending.follow(sum(row.frames for row in self.stats()), busy)
        return False

    def stats(self) -> list[BlockStats]:
        """What each block has done."""
        return list(map(_stats, self._runners))

    def _make_runners(self, folder: str) -> list[Runner]:
        wiring = self._wiring
        runners = {
            block: Runner(block, port, self._ending.control, wiring.taps.get(block, []))
            for block, port in wiring.ports().items()
        }
        for number, (block, consumer) in enumerate(runners.items()):
            for producer, port in zip(wiring.upstream[block], input_ports(block), strict=True):
                prefix = f"ipc://{folder}" if {producer, block} & self._apart else "inproc://edge"
                edge = Edge(runners[producer], consumer, port, f"{prefix}/{number}-{len(consumer.inputs)}")
                edge.producer.outputs.append(edge)
                consumer.inputs.append(edge)
        return list(runners.values())

    def _start(self) -> None:
        """Every fork comes before the first thread."""
        with ExitStack() as undo:
            for runner in self._runners:
                runner.block.prepare()
                undo.callback(_close_quietly, runner.block)
            undo.pop_all()
        self._ending.has_begun = True
        for runner in self._runners:
            if runner.block in self._apart:
                ours, theirs = Pipe(duplex=False)
                self._lines.append(ours)
                with theirs:
                    self._workers[runner] = fork(runner.block.name, partial(_run_apart, runner, theirs))
        for runner in self._runners:
            if runner not in self._workers:
                arguments = runner.run, self._context
                thread = threading.Thread(None, copy_context().run, runner.block.name, arguments, daemon=True)
                thread.start()
                self._workers[runner] = thread

    def _take_notices(self) -> None:
        for line in self._lines:
            with suppress(EOFError, OSError):  # its process has ended
                while line.poll():
                    deliver(line.recv())

    def _wind_down(self) -> None:
        self._ending.control.stop = True
        began = time.monotonic()
        try:
            for runner, worker in self._workers.items():
                is_sink = runner.block.output is None
                worker.join(max(began + (_SINK_GRACE_S if is_sink else _GRACE_S) - time.monotonic(), 0))
                if is_sink and runner.status.closing:
                    worker.join()
        finally:
            reap(worker for worker in self._workers.values() if isinstance(worker, BaseProcess))
        self._take_notices()
        for line in self._lines:
            line.close()
        # A thread stuck in its block still holds its sockets, and terminating the context waits for those.
        closer = threading.Thread(target=self._context.term, daemon=True)
        closer.start()
        closer.join(_CONTEXT_GRACE_S)


def _run_apart(runner: Runner, line: Connection, context: zmq.Context) -> None:
    with listening(line.send):
        runner.run(context)


def _close_quietly(block: Block) -> None:
    """Undo `prepare` on a block that will never start, and so may not have all that its `close` expects."""
    with suppress(Exception):
        block.close()


def _failure(runner: Runner) -> BlockError:
    status = runner.status
    error = BlockError(runner.block.name, status.reason.decode(errors="replace"), status.bad_input)
    error.__cause__ = runner.exception or RuntimeError(f"in its process:\n{status.trace.decode(errors='replace')}")
    return error


def _stats(runner: Runner) -> BlockStats:
    status = runner.status
    frames = max(edge.status.received for edge in runner.inputs) if runner.inputs else status.sent
    return BlockStats(runner.block.name, frames, status.busy_s, status.queued / max(frames, 1))
