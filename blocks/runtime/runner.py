"""Runs one block between its sockets, on a thread or in a process."""

import math
import os
import threading
import time
import traceback
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from multiprocessing.sharedctypes import RawValue
from typing import Any

import zmq

from blocks.runtime import message
from blocks.runtime.block import AcknowledgingSource, Block, Source
from blocks.runtime.frame import Domain, Frame
from blocks.runtime.in_step import InStep
from blocks.runtime.junction import Junction
from blocks.runtime.ports import Port, check_input, mismatch
from blocks.runtime.sockets import PATIENCE_S, QUEUE_FRAMES, open_socket, receive, send
from blocks.runtime.status import Control, EdgeStatus, Status
from blocks.runtime.turns import BATCH, Turn, is_small
from otfs_dsp import InputError


class BlockError(RuntimeError):
    """A block failed, and the flowgraph was stopped.

    Attributes:
        block: its name.
        reason: what went wrong.
        bad_input: the cause was something that the user supplied, or the state of their files, rather than a bug.
    """

    def __init__(self, block: str, reason: str, bad_input: bool = False) -> None:
        super().__init__(block, reason, bad_input)
        self.block = block
        self.reason = reason
        self.bad_input = bad_input

    def __str__(self) -> str:
        return f"{self.block} failed: {self.reason}"


def describe_failure(error: BaseException) -> tuple[str, bool]:
    """A short reason, and whether it is bad input."""
    if isinstance(error, BlockError):
        return error.reason, error.bad_input
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror, True
    return (str(error), True) if isinstance(error, InputError) else (f"{type(error).__name__}: {error}", False)


class _Stopped(BaseException):
    """The run is over."""


class _Enough(BaseException):
    """This block is to give no more frames, and to end as if its input had."""


@dataclass(eq=False)
class Edge:
    """A PUSH socket of `producer`, and a PULL socket of `consumer` at `address`, into its `port`."""

    producer: "Runner"
    consumer: "Runner"
    port: Port
    address: str
    status: EdgeStatus = field(default_factory=lambda: RawValue(EdgeStatus))

    def open(self, context: zmq.Context, kind: int) -> zmq.Socket:
        """Either end's socket. Small frames queue deeper if they are chunks of a stream, or can go in batches."""
        gives, is_batched = self.producer.gives, self.producer.block.takes_turns and self.consumer.block.takes_turns
        is_deep = is_small(gives) and (is_batched or gives.domain is Domain.STREAM)
        return open_socket(context, kind, BATCH if is_deep else QUEUE_FRAMES)


@dataclass(eq=False)
class Runner:
    """One block's place in a running flowgraph."""

    block: Block
    gives: Port
    control: Control
    inputs: list[Edge] = field(default_factory=list)
    outputs: list[Edge] = field(default_factory=list)
    exception: BaseException | None = None

    def __post_init__(self) -> None:
        self.status: Status = RawValue(Status)
        self._caller = os.getpid()

    def run(self, context: zmq.Context, turns: "threading.Lock | None" = None) -> None:
        """Run to the end of the stream, a failure or a request to stop. Never raises.

        `turns` is shared by the threads of a process.
        """
        ports = [self.gives, *(edge.producer.gives for edge in self.inputs)]
        self._turn = Turn(turns if self.block.takes_turns and any(map(is_small, ports)) else None)
        self._forked = os.getpid() != self._caller
        self._sockets: dict[Edge, zmq.Socket] = {}
        self._guarded(lambda: self._pump(context))
        self._turn.end()
        self.status.closing = True
        self._guarded(self.block.close)
        for socket in self._sockets.values():
            socket.close()
        self.status.done = True

    def settled(self) -> float:
        """How many of the frames that it gave have been through every block after it; infinite when those are done."""
        counts = [math.inf]
        for edge in self.outputs:
            beyond, theirs = edge.consumer.settled(), edge.consumer.status
            if not (beyond == math.inf and theirs.done and theirs.finished and not theirs.failed_at):
                counts.append(edge.status.settled(beyond))
        return min(counts)

    def _guarded(self, action: Callable[[], None]) -> None:
        try:
            action()
        except _Stopped:
            pass
        except BaseException as error:
            if not self.status.failed_at:
                reason, self.status.bad_input = describe_failure(error)
                self.status.reason = reason.encode(errors="replace")[: Status.reason.size - 1]
                self.status.trace = traceback.format_exc().encode(errors="replace")[1 - Status.trace.size :]
                self.status.failed_at = time.monotonic()
                self.exception = error
            self.control.stop = True

    def _pump(self, context: zmq.Context) -> None:
        block = self.block
        for edge in self.outputs:
            self._sockets[edge] = edge.open(context, zmq.PUSH)
            self._sockets[edge].connect(edge.address)
        if isinstance(block, AcknowledgingSource):
            block.settled = self.settled if self.outputs else None
        block.start()
        for edge in self.inputs:
            self._sockets[edge] = edge.open(context, zmq.PULL)
            self._sockets[edge].bind(edge.address)
        with suppress(_Enough):
            if isinstance(block, Source):
                self._emit(block.frames, endless=True)
            elif isinstance(block, Junction):
                self._join(block.in_step())
            elif self.inputs:
                self._consume(self.inputs[0])
        for edge in self.inputs:
            edge.status.closed = True
        self._emit(block.finish)
        self._send(message.END)
        self._turn.end()
        self.status.finished = True
        # Closing an ipc socket discards what its reader has not yet taken.
        self._wait(lambda: all(edge.status.closed for edge in self.outputs))
        if isinstance(block, AcknowledgingSource):
            self._wait(lambda: self.settled() == math.inf)

    def _consume(self, edge: Edge) -> None:
        socket = self._sockets[edge]
        while True:
            self._check_wanted()
            self._turn.end_if_empty(socket)
            if (parts := receive(socket)) is None:
                self._idle(edge)
            elif frame := self._frame(edge, parts):
                self._emit(self.block.work, frame)
            else:
                return
            while edge.status.worked < edge.status.received - self.block._frames_in_hand():
                edge.status.note_worked(self.status.sent)

    def _join(self, room: InStep) -> None:
        """Read several inputs, holding at most `allowance` frames of each.

        Where a branch rejoins, the frame that one input awaits may come only after another has been read further. So
        the allowance doubles whenever the blocks are found waiting for each other in a ring (Parks' method). A branch
        that is merely slow makes no ring, and holds the others back as on any edge.
        """
        allowance = 2
        while (awaited := room.awaited()) is not None:
            self._check_wanted()
            open_inputs = [index for index, ended in enumerate(room.ended) if not ended]
            readable = {self._sockets[self.inputs[i]]: i for i in open_inputs if len(room.held[i]) < allowance}
            ready, _, _ = zmq.select(list(readable), [], [], PATIENCE_S)
            for socket in ready:
                edge = self.inputs[readable[socket]]
                room.add(readable[socket], self._frame(edge, socket.recv_multipart(copy=False)))
                for frames in room.steps():
                    self._emit(self.block.work, *frames)
                edge.status.note_worked(self.status.sent)
            if not ready:
                self._idle(self.inputs[awaited])
                if len(readable) < len(open_inputs) and self._waits_for_itself():
                    allowance *= 2
        room.close()

    def _waits_for_itself(self) -> bool:
        runner, seen = self, set()
        while runner not in seen and (place := runner.status.waits_on):
            seen.add(runner)
            neighbours = [edge.producer for edge in runner.inputs] + [edge.consumer for edge in runner.outputs]
            runner = neighbours[place - 1]
        return runner is self and bool(seen)

    def _frame(self, edge: Edge, parts: Sequence[Any]) -> Frame | None:
        """The frame in a message that came along an edge, or None for the end."""
        status, gives = self.status, edge.producer.gives
        status.waits_on = 0
        self._turn.take()
        if (frame := message.decode(parts, gives.link)) is None:
            edge.status.closed = True
            return None
        edge.status.received += 1
        status.queued += max(edge.producer.status.sent - edge.status.received, 0)
        if (gives.link and gives.domain) or edge.port == self.gives:  # checked by `connect`, or on its way out
            return frame
        return check_input(frame, edge.port, self.block.name)

    def _idle(self, awaited: Edge) -> None:
        self._emit(self.block.idle)
        self.status.waits_on = 1 + self.inputs.index(awaited)

    def _emit(self, step: Callable[..., Iterable[Frame | None]], *arguments: Frame, endless: bool = False) -> None:
        status, began = self.status, time.perf_counter()
        for frame in step(*arguments) or ():
            status.busy_s += time.perf_counter() - began
            self._check()
            if frame is not None:
                self._send(message.encode(self._checked(frame)))
                status.sent += 1
            if endless:
                self._check_wanted()
                if self.control.finish:
                    return
            self._turn.take()
            began = time.perf_counter()
        status.busy_s += time.perf_counter() - began

    def _checked(self, frame: Frame) -> Frame:
        if not isinstance(frame, Frame):
            raise TypeError(f"a block must give frames, not {type(frame).__name__}")
        if reason := mismatch(frame, self.gives):
            raise TypeError(f"a frame does not match the output port: {reason}")
        return frame

    def _send(self, parts: Sequence[Any]) -> None:
        for place, edge in enumerate(self.outputs, 1 + len(self.inputs)):
            self._turn.end_if_full(self._sockets[edge])
            while not edge.status.closed and not send(self._sockets[edge], parts):
                self.status.waits_on = place
                self._check()
            self.status.waits_on = 0

    def _wait(self, condition: Callable[[], bool]) -> None:
        while not condition():
            self._check()
            time.sleep(0.002)

    def _check_wanted(self) -> None:
        self._check()
        for edge in self.outputs:
            if not edge.status.closed:
                return
        if self.outputs:
            raise _Enough

    def _check(self) -> None:
        if self.control.stop or (self._forked and os.getppid() != self._caller):
            raise _Stopped
