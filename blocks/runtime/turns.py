"""Threads that take turns, so that small frames go through each block in batches.

Small frames are mostly Python. Threads that all ran at once would hand its lock over at every call of a kernel, and
lose their caches each time, which costs more than the work. So a block keeps its turn for as long as it has a frame to
take and room to give one. It never waits for a batch to fill, so an idle receiver answers as soon as ever.
"""

import threading

import zmq

from blocks.runtime.ports import Port

BATCH = 8
"""Small frames at each end of an edge."""

_SMALL = 1 << 15  # values in a frame
_LONGEST_WAIT_S = 0.25  # after which a block goes on out of turn, so that one which is stuck holds up no other
_EVENTS, _READABLE, _WRITABLE = int(zmq.EVENTS), int(zmq.POLLIN), int(zmq.POLLOUT)


def is_small(port: Port) -> bool:
    """Whether its frames cost more in Python than in arithmetic."""
    return port.link is not None and port.link.frame_samples * port.link.antennas <= _SMALL


class Turn:
    """One thread's claim on a `lock` that its process shares. With no lock, it never waits."""

    def __init__(self, lock: "threading.Lock | None") -> None:
        self._lock = lock
        self._is_mine = False

    def take(self) -> None:
        """Wait for the turn, unless it is this thread's already."""
        if self._lock and not self._is_mine:
            self._is_mine = self._lock.acquire(timeout=_LONGEST_WAIT_S)

    def end(self) -> None:
        """Let another thread have it."""
        if self._lock and self._is_mine:
            self._is_mine = False
            self._lock.release()

    def end_if_empty(self, socket: zmq.Socket) -> None:
        """End it if receiving would wait."""
        self._end_unless(socket, _READABLE)

    def end_if_full(self, socket: zmq.Socket) -> None:
        """End it if sending would wait."""
        self._end_unless(socket, _WRITABLE)

    def _end_unless(self, socket: zmq.Socket, event: int) -> None:
        if self._is_mine and not int(socket.get(_EVENTS)) & event:
            self.end()
