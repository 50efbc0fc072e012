"""The receiving end of an edge."""

import logging
import math
import os
import queue
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import zmq

from blocks.network import zmtp
from blocks.network.connection import Connection
from blocks.network.endpoint import Endpoint
from blocks.network.notes import HEARTBEAT_S, WINDOW, read_note, write_note
from blocks.notices.log import notify
from blocks.runtime.sockets import PATIENCE_S
from otfs_dsp import InputError

log = logging.getLogger("otfs")

# These limits are judgements.
_NOTES_WAITING = 1000  # so that a run of acknowledgements leaves room for the last, which is sent only once
_PLAIN_QUEUE = 4  # messages held of a peer that does not acknowledge
_MAX_STREAMS = 1024  # senders whose progress is remembered


@dataclass
class _Stream:
    """How many of a sender's messages have come, been taken by the block, and been dealt with for good."""

    come: int
    taken: int
    settled: int


@dataclass(eq=False)
class _Peer:
    stream: _Stream | None = None
    position: int = 0  # in the stream, of its next message
    taken: int = 0
    refused: int = 0
    waiting: bool = False
    told: tuple[int, int, int] | None = None
    told_at: float = 0.0


class Inbox(Endpoint):
    """Messages from the peers of a PULL or SUB socket. Given `settled`, it acknowledges them to senders that resend.

    `settled` is asked how far the block has got, on the scale that the block uses with `mark`.

    Attributes:
        refused: messages that were malformed or too large.
        lost: messages that are known never to have come.
        follows_break: the latest message is the first from a peer that does not resend.
    """

    def __init__(
        self,
        address: str | int,
        kind: int,
        bind: bool,
        key: str | os.PathLike[str] | None = None,
        *,
        topic: str = "",
        settled: Callable[[], float] | None = None,
    ) -> None:
        super().__init__(address, kind, zmtp.RECEIVER if settled else zmtp.PLAIN, bind, key)
        self.refused = self.lost = 0
        self.follows_break = False
        self._topic = topic
        self._settled = settled

    def open(self, size_limit: int) -> None:
        """Bind or connect. A message of over `size_limit` bytes, in all its parts, is refused."""
        self.refused = self.lost = 0
        self._peers: dict[Connection, _Peer] = {}
        self._streams: dict[int, _Stream] = {}
        self._queue: queue.SimpleQueue[tuple[_Peer, int, list[zmq.Frame]] | Callable[[], None]] = queue.SimpleQueue()
        self._marks: deque[tuple[float, _Stream, int]] = deque()
        self._latest = _Peer(), 0
        self.begin(size_limit)

    def messages(
        self, timeout_s: float | None, first_timeout_s: float | None = None
    ) -> Iterator[list[zmq.Frame] | None]:
        """Messages as they come, and None meanwhile. Ends `timeout_s` after the latest one.

        If none at all has come after `first_timeout_s`, that is an InputError.
        """
        deadline = _after(first_timeout_s)
        has_begun = False
        while time.monotonic() < deadline or not self._queue.empty():
            parts = self._take()
            if parts is None:
                yield None
                continue
            size = zmtp.size_of(parts)
            if size > self._size_limit:
                self.refuse(f"its {size} bytes or more are over the limit of {self._size_limit}")
            else:
                yield parts
            deadline = _after(timeout_s)
            has_begun = True
        if not has_begun:
            cause = f" ({self.trouble})" if self.trouble else ""
            raise InputError(f"nothing came from {self.address} in {first_timeout_s:g} s{cause}")

    def mark(self, progress: float) -> None:
        """The latest message will have been dealt with when `settled` reaches this."""
        peer, position = self._latest
        if peer.stream:
            self._marks.append((progress, peer.stream, position + 1))

    def refuse(self, reason: object) -> None:
        """Count the latest message as bad, and report it unless many have been."""
        self.refused += 1
        self._latest[0].refused += 1
        notify("refused messages", f"refused a message from {self.address}: {reason}")

    def _take(self) -> list[zmq.Frame] | None:
        self.check()
        try:
            item = self._queue.get(timeout=PATIENCE_S)
        except queue.Empty:
            return None
        if callable(item):
            item()
            return None
        peer, position, parts = item
        self._latest = (peer, position)
        self.follows_break = not peer.stream and not peer.taken
        peer.taken += 1
        if peer.stream:
            peer.stream.taken = position + 1
        if peer.stream or self._queue.qsize() >= _PLAIN_QUEUE - 1:
            self.wake()
        return parts

    # The rest runs on the endpoint's thread. What it has to say waits its turn in the queue, behind the frames.

    def prepare_socket(self, inner: zmq.Socket) -> None:
        inner.sndhwm = _NOTES_WAITING
        if self._kind == zmq.SUB:
            inner.subscribe(self._topic)

    def awaits(self, connection: Connection) -> int:
        has_room = self._queue.qsize() < (2 * WINDOW if connection.acknowledges else _PLAIN_QUEUE)
        return zmq.POLLIN if has_room else 0

    def serve(self, connection: Connection) -> None:
        peer = self._peers.get(connection) or self._peers.setdefault(connection, _Peer())
        while self.awaits(connection):
            parts = connection.receive()
            if not parts:
                break
            note = read_note(parts, ("stream", "next", "waiting")) if connection.acknowledges else None
            if note:
                self._heed(peer, *note)
                continue
            if not peer.stream or peer.position >= peer.stream.come:  # or else it was resent, and had come
                self._queue.put((peer, peer.position, parts))
            peer.position += 1
            if peer.stream:
                peer.stream.come = max(peer.stream.come, peer.position)
        if connection.acknowledges:
            self._acknowledge(connection, peer)

    def parted(self, connection: Connection, error: str | None) -> None:
        self._peers.pop(connection, None)
        if connection.has_refused:
            self._queue.put(lambda: self.refuse(f"{error}; its connection was dropped"))
        elif error or self._settled:
            resends = "" if connection.acknowledges else "; whatever was on its way is lost"
            self._say(f"the sender at {self.address} is gone: {error or 'it left before the end'}{resends}; waiting")

    def farewell(self, connection: Connection) -> None:
        if connection.acknowledges:
            self._acknowledge(connection, self._peers[connection])
            connection.hang_up()

    def _heed(self, peer: _Peer, name: int, position: int, waiting: int) -> None:
        if waiting:
            if not peer.waiting:
                self._say(f"the sender at {self.address} has another receiver; this second one waits for it to leave")
            peer.waiting = True
            return
        if name not in self._streams:
            if len(self._streams) >= _MAX_STREAMS:
                del self._streams[next(iter(self._streams))]
            self._streams[name] = _Stream(position, position, position)
            if position:
                self._say(f"resuming the stream from {self.address}; an earlier receiver had {position} frames of it")
        peer.stream = self._streams[name]
        peer.position = position
        gap = position - peer.stream.come
        if gap > 0:
            self._say(f"{gap} frames from {self.address} went to another receiver", lost=gap)
            peer.stream.come = position

    def _acknowledge(self, connection: Connection, peer: _Peer) -> None:
        progress = self._settled() if self._settled else 0
        while self._marks and self._marks[0][0] <= progress:
            _, stream, count = self._marks.popleft()
            stream.settled = count
        news = (peer.stream.taken, peer.stream.settled, peer.refused) if peer.stream else (0, 0, 0)
        if news != peer.told or time.monotonic() > peer.told_at + HEARTBEAT_S:
            taken, settled, refused = news
            if connection.send(write_note(taken=taken, settled=settled, refused=refused, limit=self._size_limit)):
                peer.told = news
                peer.told_at = time.monotonic()

    def _say(self, text: str, lost: int = 0) -> None:
        def report() -> None:
            self.lost += lost
            log.warning("%s", text)

        self._queue.put(report)


def _after(seconds: float | None) -> float:
    return math.inf if seconds is None else time.monotonic() + seconds
