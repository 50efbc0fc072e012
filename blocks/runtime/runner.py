"""Runs one block between its sockets, on a thread or in a process."""

import ctypes
import os
import time
import traceback
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from multiprocessing.sharedctypes import RawValue
from typing import Any

import zmq

from blocks.runtime import message
from blocks.runtime.block import Block, Port, Source
from blocks.runtime.frame import Frame
from blocks.runtime.sockets import open_socket, receive, sending
from blocks.runtime.wiring import mismatch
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


class Status(ctypes.Structure):
    """A block's counters, in memory that processes share. There is no lock for a dying process to take with it."""

    _fields_ = (
        ("received", ctypes.c_int64),
        ("sent", ctypes.c_int64),
        ("queued", ctypes.c_int64),
        ("busy_s", ctypes.c_double),
        ("input_ended", ctypes.c_bool),
        ("done", ctypes.c_bool),
        ("failed_at", ctypes.c_double),
        ("bad_input", ctypes.c_bool),
        ("reason", ctypes.c_char * 2000),
        ("trace", ctypes.c_char * 8000),
    )


def describe_failure(error: BaseException) -> tuple[str, bool]:
    """A short reason, and whether it is bad input."""
    if isinstance(error, BlockError):
        return error.reason, error.bad_input
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror, True
    return (str(error), True) if isinstance(error, InputError) else (f"{type(error).__name__}: {error}", False)


class _Stopped(BaseException):
    pass


@dataclass(eq=False)
class Runner:
    """One block's place in a running flowgraph. It reads from `address`, and writes to those of its `consumers`."""

    block: Block
    gives: Port
    address: str
    stop: Any  # a shared flag
    producer: "Runner | None" = None
    consumers: Sequence["Runner"] = ()
    exception: BaseException | None = None

    def __post_init__(self) -> None:
        self.status: Status = RawValue(Status)
        self._caller = os.getpid()

    def run(self, context: zmq.Context) -> None:
        """Run to the end of the stream, a failure or a request to stop. Never raises."""
        self._forked = os.getpid() != self._caller
        self._outputs = [open_socket(context, zmq.PUSH) for _ in self.consumers]
        self._input = open_socket(context, zmq.PULL)
        self._guarded(self._pump)
        self._guarded(self.block.close)
        for socket in (self._input, *self._outputs):
            socket.close()
        self.status.done = True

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
            self.stop.value = True

    def _pump(self) -> None:
        for socket, consumer in zip(self._outputs, self.consumers, strict=True):
            socket.connect(consumer.address)
        self.block.start()
        if isinstance(self.block, Source):
            self._emit(self.block.frames)
        elif self.producer:
            self._consume(self.producer)
        self._emit(self.block.finish)
        self._send(message.END)
        # Closing an ipc socket discards what its reader has not yet taken.
        while not all(consumer.status.input_ended for consumer in self.consumers):
            self._check()
            time.sleep(0.002)

    def _consume(self, producer: "Runner") -> None:
        self._input.bind(self.address)
        while True:
            self._check()
            if (parts := receive(self._input)) is None:
                self._emit(self.block.idle)
            elif frame := message.decode(parts, producer.gives.link):
                self.status.received += 1
                self.status.queued += max(producer.status.sent - self.status.received, 0)
                self._emit(self.block.work, frame)
            else:
                self.status.input_ended = True
                return

    def _emit(self, step: Callable[..., Iterable[Frame | None]], *arguments: Frame) -> None:
        began = time.perf_counter()
        for frame in step(*arguments) or ():
            self.status.busy_s += time.perf_counter() - began
            self._check()
            if frame is not None:
                self._send(message.encode(self._checked(frame)))
                self.status.sent += 1
            began = time.perf_counter()
        self.status.busy_s += time.perf_counter() - began

    def _checked(self, frame: Frame) -> Frame:
        if not isinstance(frame, Frame):
            raise TypeError(f"a block must give frames, not {type(frame).__name__}")
        if reason := mismatch(frame, self.gives):
            raise TypeError(f"a frame does not match the output port: {reason}")
        return frame

    def _send(self, parts: Sequence[Any]) -> None:
        for socket in self._outputs:
            for _ in sending(socket, parts):
                self._check()

    def _check(self) -> None:
        orphaned = self._forked and os.getppid() != self._caller
        if self.stop.value or orphaned:
            raise _Stopped
