"""Blocks, joined by ZeroMQ."""

import threading
import time
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from itertools import pairwise
from multiprocessing.process import BaseProcess
from multiprocessing.sharedctypes import RawValue
from typing import Self

import zmq
from threadpoolctl import threadpool_limits

from blocks.runtime.block import Block
from blocks.runtime.failure import BlockError
from blocks.runtime.processes import cause_of_death, fork, reap
from blocks.runtime.runner import Edge, Runner
from blocks.runtime.sockets import socket_folder
from blocks.runtime.status import Control
from blocks.runtime.wiring import input_ports, resolve_ports
from otfs_dsp import InputError
from otfs_dsp.kernels.jit import end_kernel_threads

_GRACE_S = 1.0  # how long a stopping block may take to return from its work
_SINK_GRACE_S = 10.0  # and a sink; but one that is closing, and may be completing a recording, has no limit
_WATCH_S = 0.1  # between two looks at the blocks' processes; a judgement
_CONTEXT_GRACE_S = 0.2  # for ZeroMQ to end its threads

_limiting_blas = threading.Lock()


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


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """More threads would only fight the blocks for the cores, and make the rounding depend on their number.

    The limit is the whole process's. So of runs that overlap, only the first sets it and restores the host's own.
    """
    with ExitStack() as stack:
        if _limiting_blas.acquire(blocking=False):
            stack.callback(_limiting_blas.release)
            stack.enter_context(threadpool_limits(1))
        yield


class Flowgraph:
    """Blocks from sources to sinks. An output may feed many inputs; the slowest sets the pace, and none loses."""

    def __init__(self) -> None:
        self._blocks: list[Block] = []
        self._upstream: dict[Block, list[Block]] = {}
        self._control: Control = RawValue(Control)

    def connect(self, *blocks: Block) -> Self:
        """Join each block to the next. Name a block again to branch from it, or to feed its next input."""
        for block in blocks:
            if not isinstance(block, Block):
                raise InputError(f"connect takes blocks, not {block!r:.60}")
        upstream = {block: list(producers) for block, producers in self._upstream.items()}
        for producer, consumer in pairwise(blocks):
            if producer.output is None:
                raise InputError(f"{producer.name} has no output")
            if not input_ports(consumer):
                raise InputError(f"{consumer.name} has no input")
            producers = upstream.setdefault(consumer, [])
            if len(producers) < len(input_ports(consumer)):
                producers.append(producer)
            elif producer not in producers:
                raise InputError(f"{consumer.name} is already fed by {' and '.join(b.name for b in producers)}")
        known = list(dict.fromkeys([*self._blocks, *blocks]))
        resolve_ports(known, upstream)
        self._blocks = known
        self._upstream = upstream
        return self

    def run(self, *, processes: bool | Collection[Block] = False) -> list[BlockStats]:
        """Run until every source has ended and every frame has arrived. Raises BlockError if a block fails.

        Each block gets a thread. With `processes`, each gets a process instead, except that sinks and other `local`
        blocks stay in this one. It may also list the blocks that are to get one.
        """
        with ExitStack() as stack:
            stack.callback(self._forget_requests)
            stack.callback(end_kernel_threads)
            stack.enter_context(_one_blas_thread())
            apart = self._apart(processes)
            runners = self._runners(apart, stack.enter_context(socket_folder()) if apart else "")
            self._execute(runners, apart)
        return [_stats(runner) for runner in runners]

    def stop(self) -> None:
        """From a block or another thread: end the run early. Frames still on their way are dropped.

        If no run is going on, this applies to the next one, and so does `finish`.
        """
        self._control.stop = True

    def finish(self) -> None:
        """From a block, another thread or a signal handler: end the sources now, and let every frame arrive."""
        self._control.finish = True

    def _forget_requests(self) -> None:
        """The old Control stays with any thread that is stuck in its block, and still tells that one to stop."""
        self._control = RawValue(Control)

    def _apart(self, processes: bool | Collection[Block]) -> set[Block]:
        if not isinstance(processes, Collection):
            processes = self._blocks if processes else ()
        for block in processes:
            if block not in self._blocks:
                raise InputError(f"processes lists {block!r:.60}, which is not a block of this flowgraph")
        return {block for block in processes if not block.local}

    def _runners(self, apart: set[Block], folder: str) -> list[Runner]:
        if not self._blocks:
            raise InputError("the flowgraph is empty")
        for block in self._blocks:
            fed = len(self._upstream.get(block, ()))
            if fed < len(input_ports(block)):
                raise InputError(f"nothing feeds {f'input {fed + 1} of ' if fed else ''}{block.name}")
        ports = resolve_ports(self._blocks, self._upstream)
        runners = {block: Runner(block, port, self._control) for block, port in ports.items()}
        for number, (block, consumer) in enumerate(runners.items()):
            for producer, port in zip(self._upstream.get(block, ()), input_ports(block), strict=True):
                prefix = f"ipc://{folder}" if {producer, block} & apart else "inproc://edge"
                edge = Edge(runners[producer], consumer, port, f"{prefix}/{number}-{len(consumer.inputs)}")
                edge.producer.outputs.append(edge)
                consumer.inputs.append(edge)
        return list(runners.values())

    def _execute(self, runners: list[Runner], apart: set[Block]) -> None:
        children: dict[Runner, BaseProcess] = {}
        threads: dict[Runner, threading.Thread] = {}
        context = zmq.Context()
        try:
            with ExitStack() as undo:
                for runner in runners:
                    runner.block.prepare()
                    undo.callback(_close_quietly, runner.block)
                undo.pop_all()
            for runner in runners:
                if runner.block in apart:
                    children[runner] = fork(runner.block.name, runner.run)
            for runner in runners:
                if runner not in children:
                    thread = threading.Thread(None, runner.run, runner.block.name, (context,), daemon=True)
                    thread.start()
                    threads[runner] = thread
            self._watch({**threads, **children})
        finally:
            self._control.stop = True
            _wind_down(threads, children, context)
        failed = [runner for runner in runners if runner.status.failed_at]
        if failed:
            raise _failure(min(failed, key=lambda runner: runner.status.failed_at))

    def _watch(self, workers: dict[Runner, threading.Thread | BaseProcess]) -> None:
        """Wait until every block is done, or the run is to stop."""
        for awaited, worker in workers.items():
            while not self._control.stop and not awaited.status.done:
                worker.join(_WATCH_S)
                for runner, child in workers.items():
                    if isinstance(child, BaseProcess) and not child.is_alive() and not runner.status.done:
                        raise BlockError(runner.block.name, f"its process {cause_of_death(child)}")


def _close_quietly(block: Block) -> None:
    """Undo `prepare` on a block that will never start, and so may not have all that its `close` expects."""
    with suppress(Exception):
        block.close()


def _wind_down(
    threads: dict[Runner, threading.Thread], children: dict[Runner, BaseProcess], context: zmq.Context
) -> None:
    began = time.monotonic()
    workers: dict[Runner, threading.Thread | BaseProcess] = {**threads, **children}
    try:
        for runner, worker in workers.items():
            grace = _SINK_GRACE_S if runner.block.output is None else _GRACE_S
            worker.join(max(began + grace - time.monotonic(), 0))
            if runner.block.output is None and runner.status.closing:
                worker.join()
    finally:
        reap(children.values())
    # A thread stuck in its block still holds its sockets, and terminating the context waits for those.
    closer = threading.Thread(target=context.term, daemon=True)
    closer.start()
    closer.join(_CONTEXT_GRACE_S)


def _failure(runner: Runner) -> BlockError:
    status = runner.status
    error = BlockError(runner.block.name, status.reason.decode(errors="replace"), status.bad_input)
    error.__cause__ = runner.exception or RuntimeError(f"in its process:\n{status.trace.decode(errors='replace')}")
    return error


def _stats(runner: Runner) -> BlockStats:
    status = runner.status
    frames = max(edge.status.received for edge in runner.inputs) if runner.inputs else status.sent
    return BlockStats(runner.block.name, frames, status.busy_s, status.queued / max(frames, 1))
