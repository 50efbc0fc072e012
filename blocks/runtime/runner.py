"""Runs one block between its sockets, on a thread or in a process."""

import math
import os
import time
import traceback
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import zmq

from blocks.runtime import message
from blocks.runtime.block import AcknowledgingSource, Block, Source
from blocks.runtime.failure import BlockError, describe_failure
from blocks.runtime.frame import Domain, Frame
from blocks.runtime.input_aligner import InputAligner
from blocks.runtime.junction import Junction
from blocks.runtime.ports import Port, check_input, is_small, mismatch
from blocks.runtime.sockets import PATIENCE_S, QUEUE_FRAMES, open_socket, receive, send
from blocks.runtime.status import Control, EdgeStatus, Status, shared
from blocks.runtime.wiring import Tap

__all__ = ["BlockError", "Edge", "Runner"]

_QUEUE_DETECTIONS = 16  # at each end of an edge, so that a thread that wakes finds several; a judgement
_POLL_S = 0.002  # between two looks at the other blocks, at the end of a run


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
    status: EdgeStatus = field(default_factory=lambda: shared(EdgeStatus))

    def open(self, context: zmq.Context, kind: int) -> zmq.Socket:
        """Either end's socket. Small detections queue deeper; samples do not, since they stand for much work."""
        gives = self.producer.gives
        are_bursts = gives.link is not None and not gives.link.slotted
        is_deep = gives.domain is Domain.DETECTIONS and (are_bursts or is_small(gives))
        return open_socket(context, kind, _QUEUE_DETECTIONS if is_deep else QUEUE_FRAMES)


@dataclass(eq=False)
class Runner:
    """One block's place in a running flowgraph."""

    block: Block
    gives: Port
    control: Control
    taps: list[Tap]
    inputs: list[Edge] = field(default_factory=list)
    outputs: list[Edge] = field(default_factory=list)
    exception: BaseException | None = None

    def __post_init__(self) -> None:
        self.status = shared(Status)
        self._caller = os.getpid()
        for tap in self.taps:
            tap.settled = self.settled

    def run(self, context: zmq.Context) -> None:
        """Run to the end of the stream, a failure or a request to stop. Never raises."""
        self._forked = os.getpid() != self._caller
        self._sockets: dict[Edge, zmq.Socket] = {}
        self._guarded(lambda: self._pump(context))
        self.status.closing = True
        self._guarded(self.block.close)
        for socket in self._sockets.values():
            socket.close()
        self.status.done = True

    def settled(self, flushing_counts: bool = True) -> float:
        """How many of the frames that it gave have been through every block after it; infinite when those are done.

        Without `flushing_counts`, frames that a block was still holding when its input ended never count.
        """
        counts = [math.inf]
        for edge in self.outputs:
            beyond = edge.consumer.settled(flushing_counts)
            theirs = edge.consumer.status
            is_done = beyond == math.inf and theirs.done and theirs.finished and not theirs.failed_at
            if not (is_done and flushing_counts):
                counts.append(edge.status.settled(beyond))
        return min(counts)

    def _acknowledgeable(self) -> float:
        """`settled`; but `finish` may cut a stream in the middle of a burst, whose start the next receiver needs."""
        return self.settled(flushing_counts=not (self.control.finish and self.gives.domain is Domain.STREAM))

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
            block.settled = self._acknowledgeable if self.outputs else None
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
        self.status.finished = True
        self.status.waits_on = len(self.inputs) + bool(self.outputs)
        # Closing an ipc socket discards what its reader has not yet taken.
        self._wait(lambda: all(edge.status.closed for edge in self.outputs))
        if isinstance(block, AcknowledgingSource):
            self._wait(lambda: self.settled() == math.inf)

    def _consume(self, edge: Edge) -> None:
        """Read one input to its end. A frame counts as worked once the block could be restarted without it."""
        socket = self._sockets[edge]
        taken_s = 0.0
        ends_s: deque[float] = deque()  # of the frames that do not yet count, on the same scale
        while True:
            self._check_wanted()
            parts = receive(socket)
            if parts is None:
                self._idle(edge)
            else:
                frame = self._frame(edge, parts)
                if frame is None:
                    return
                taken_s += len(frame.samples) / (frame.sample_rate or frame.link.sample_rate)
                ends_s.append(taken_s)
                self._emit(self.block.work, frame)
            while len(ends_s) > self.block._frames_in_hand() and ends_s[0] <= taken_s - self.block._memory_s():
                ends_s.popleft()
                edge.status.note_worked(self.status.sent)

    def _join(self, room: InputAligner) -> None:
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
        """Whether following each block to the one that it waits for leads back to this one."""
        runner = self
        seen = set()
        while runner not in seen:
            place = runner.status.waits_on
            if not place:
                break
            seen.add(runner)
            neighbours = [edge.producer for edge in runner.inputs] + [edge.consumer for edge in runner.outputs]
            runner = neighbours[place - 1]
        return runner is self and bool(seen)

    def _frame(self, edge: Edge, parts: Sequence[Any]) -> Frame | None:
        """The frame in a message that came along an edge, or None for the end."""
        status = self.status
        gives = edge.producer.gives
        status.waits_on = 0
        frame = message.decode(parts, gives.link)
        if frame is None:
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
        """Send what one step of the block gives. An `endless` step, which is a source's, may be ended early."""
        status = self.status
        began = time.perf_counter()
        for frame in step(*arguments) or ():
            self._show(frame)
            status.busy_s += time.perf_counter() - began
            self._check()
            if frame is not None:
                self._send(message.encode(frame))
                status.sent += 1
            if endless:
                self._check_wanted()
                if self.control.finish and self.block._end_input():
                    return
            began = time.perf_counter()
        status.busy_s += time.perf_counter() - began

    def _show(self, frame: Frame | None) -> None:
        """Check what the block has given, and show it to the taps."""
        if frame is not None:
            self._check_output(frame)
        for tap in self.taps:
            tap.see(frame)

    def _check_output(self, frame: Frame) -> None:
        if not isinstance(frame, Frame):
            raise TypeError(f"a block must give frames, not {type(frame).__name__}")
        reason = mismatch(frame, self.gives)
        if reason:
            raise TypeError(f"a frame does not match the output port: {reason}")

    def _send(self, parts: Sequence[Any]) -> None:
        for place, edge in enumerate(self.outputs, 1 + len(self.inputs)):
            while not edge.status.closed and not send(self._sockets[edge], parts):
                self.status.waits_on = place
                self._check()
            self.status.waits_on = 0

    def _wait(self, condition: Callable[[], bool]) -> None:
        while not condition():
            self._check()
            time.sleep(_POLL_S)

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
