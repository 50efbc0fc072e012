"""What the blocks of a running flowgraph know of each other, in memory that processes share.

Each field has one writer or is only ever set, so there is no lock for a dying process to take with it.
"""

import ctypes
import mmap
from typing import TypeVar

Fields = TypeVar("Fields", bound=ctypes.Structure)

DEPTH = 256  # frames whose progress an edge remembers; more than the queues of any chain hold


def shared(kind: type[Fields]) -> Fields:
    """A structure of zeros that forks of this process share. It is in no file, so the host needs no /dev/shm."""
    return kind.from_buffer(mmap.mmap(-1, ctypes.sizeof(kind)))


class Count(ctypes.Structure):
    """One number."""

    _fields_ = (("value", ctypes.c_int64),)


class Control(ctypes.Structure):
    """Requests to every block: to `stop` at once, or to `finish` with the frames that the sources have given."""

    _fields_ = (("stop", ctypes.c_bool), ("finish", ctypes.c_bool))


class Status(ctypes.Structure):
    """A block's counters and state.

    Attributes:
        waits_on: the edge that has kept it waiting, counted from 1 through its inputs and then its outputs; or 0.
        finished: it has given the end of its stream.
        closing: it has been asked to close.
        done: and it has.
    """

    _fields_ = (
        ("sent", ctypes.c_int64),
        ("queued", ctypes.c_int64),
        ("busy_s", ctypes.c_double),
        ("waits_on", ctypes.c_int32),
        ("finished", ctypes.c_bool),
        ("closing", ctypes.c_bool),
        ("done", ctypes.c_bool),
        ("failed_at", ctypes.c_double),
        ("bad_input", ctypes.c_bool),
        ("reason", ctypes.c_char * 2000),
        ("trace", ctypes.c_char * 8000),
    )


class EdgeStatus(ctypes.Structure):
    """The consumer's account of one edge.

    Attributes:
        received: frames taken off the socket.
        worked: frames that the block has dealt with.
        sent_after: for each of the latest of those, how many frames the block had given by then.
        closed: the consumer has seen the end, or wants no more.
    """

    _fields_ = (
        ("received", ctypes.c_int64),
        ("worked", ctypes.c_int64),
        ("sent_after", ctypes.c_int64 * DEPTH),
        ("closed", ctypes.c_bool),
    )

    def note_worked(self, sent: int) -> None:
        """The block has dealt with one more frame, and has given `sent` in all."""
        self.sent_after[self.worked % DEPTH] = sent
        self.worked += 1

    def settled(self, beyond: float) -> int:
        """How many frames are done with for good, if that is so of the first `beyond` that the consumer gave."""
        count = worked = self.worked
        while count > max(worked - DEPTH, 0) and self.sent_after[(count - 1) % DEPTH] > beyond:
            count -= 1
        return count
