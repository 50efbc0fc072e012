"""One end of an edge to another program: loopback unless told otherwise, and CURVE on request."""

import os
import socket
import threading
import time
from contextlib import ExitStack, suppress
from contextvars import copy_context
from pathlib import Path
from typing import Any

import zmq

from blocks.network import address as addresses
from blocks.network import zmtp
from blocks.network.connection import Connection
from blocks.network.keys import admit_only, create_key, read_key, secure
from blocks.notices.log import notify
from blocks.runtime.sockets import PATIENCE_S, open_socket
from otfs_dsp import InputError

__all__ = ["Endpoint", "create_key"]

# These times and limits are all judgements.
SILENCE_S = 10.0  # a peer that should send heartbeats, or finish its handshake, is given up after this
_REDIAL_S = 0.05
_REDIAL_AFTER_FAILURE_S = 0.5
_FAREWELL_S = 1.0  # for last words to reach the peers
_MAX_PEERS = 64
_MIN_CUT_OFF = 32 << 20  # bytes; an encrypted message cannot be skipped, so past the cut-off its connection is dropped


class Endpoint:
    """Binds or connects, and keeps its connections going on a thread of its own, however long its block is held up.

    A subclass says what to do with them, in `serve`, `awaits`, `parted` and `farewell`, which run on that thread.

    Attributes:
        trouble: the latest reason why a peer could not be reached, or failed its handshake.
    """

    def __init__(
        self, address: str | int, kind: int, role: bytes, bind: bool, key: str | os.PathLike[str] | None
    ) -> None:
        self.address = addresses.complete(address)
        self.trouble: str | None = None
        self._kind = kind
        self._role = role
        self._bind = bind
        self._secret = None if key is None else read_key(Path(key))
        self._thread: threading.Thread | None = None

    def serve(self, connection: Connection) -> None:
        """Receive and send what can be, without waiting. An InputError drops the connection."""
        raise NotImplementedError

    def awaits(self, connection: Connection) -> int:
        """POLLIN, POLLOUT, both or neither: what `serve` could use."""
        raise NotImplementedError

    def parted(self, connection: Connection, error: str | None) -> None:
        """A connection that was ready is gone."""
        raise NotImplementedError

    def farewell(self, connection: Connection) -> None:
        """Send any last words."""

    def prepare_socket(self, inner: zmq.Socket) -> None:
        """Set any option of a new connection's socket."""

    def begin(self, size_limit: int) -> None:
        """Bind or start connecting. No peer's message takes much more memory than `size_limit`."""
        self._size_limit = size_limit
        self._cut_off = max(2 * size_limit, _MIN_CUT_OFF)
        self._connections: list[Connection] = []
        self._troubles: set[str] = set()
        self._failure: BaseException | None = None
        self._closing = False
        self._dial_at = 0.0
        self._listener: socket.socket | None = None
        with ExitStack() as stack:
            self._context = stack.enter_context(zmq.Context())
            if self._bind:
                self._listener = addresses.listen(self.address, self._context)
                stack.callback(addresses.stop_listening, self._listener)
            else:
                addresses.check_dialable(self.address)
            if self._bind and self._secret:
                stack.callback(admit_only(self._secret, self._context).stop)
            self._bell, self._rope = (stack.enter_context(end) for end in socket.socketpair())
            self._rope.setblocking(False)
            self._thread = threading.Thread(
                None, copy_context().run, self.address, (self._run, stack.pop_all()), daemon=True
            )
        self._thread.start()

    def wake(self) -> None:
        """From the block's thread: there is something new to serve."""
        with suppress(OSError):
            self._rope.send(b"!")

    def check(self) -> None:
        """From the block's thread: raise whatever has stopped this endpoint's."""
        if self._failure:
            raise self._failure

    def close(self) -> None:
        """Give the peers a moment to take their last words, and close."""
        if self._thread:
            self._closing = True
            self.wake()
            self._thread.join(2 * _FAREWELL_S)
            self._thread = None

    def _run(self, resources: ExitStack) -> None:
        with resources:
            try:
                while not self._closing:
                    self._poll_once()
                self._take_leave()
            except BaseException as error:
                self._failure = error
            for connection in self._connections:
                connection.close()

    def _poll_once(self) -> None:
        if not self._bind and not self._connections and time.monotonic() >= self._dial_at:
            self._dial()
        wanted: list[tuple[Any, int]] = [(self._bell.fileno(), zmq.POLLIN)]
        if self._listener:
            wanted.append((self._listener.fileno(), zmq.POLLIN))
        for connection in self._connections:
            wanted += connection.interests(self.awaits(connection) if connection.ready else 0)
        woken = dict(zmq.zmq_poll(wanted, int(PATIENCE_S * 1000)))
        if self._bell.fileno() in woken:
            self._bell.recv(4096)
        for connection in list(self._connections):
            self._tend(connection, woken)
        if self._listener and self._listener.fileno() in woken:
            with suppress(OSError):  # it was reset while it waited
                self._adopt(self._listener.accept()[0])

    def _dial(self) -> None:
        try:
            self._adopt(addresses.dial(self.address))
        except (socket.gaierror, UnicodeError):
            self._report("there is no such host")
        except OSError as error:
            self.trouble = (error.strerror or str(error)).lower()
            self._dial_at = time.monotonic() + _REDIAL_S

    def _adopt(self, stream: socket.socket) -> None:
        self._connections.append(Connection(stream, self._role, self._size_limit, self._make_socket))
        if len(self._connections) > _MAX_PEERS:
            self._drop(next(connection for connection in self._connections if not connection.ready), None)

    def _make_socket(self, acknowledges: bool) -> zmq.Socket:
        inner = open_socket(self._context, zmq.DEALER if acknowledges else self._kind)
        inner.maxmsgsize = self._cut_off
        if self._secret:
            secure(inner, self._secret, server=self._bind)
        self.prepare_socket(inner)
        return inner

    def _tend(self, connection: Connection, woken: dict[Any, int]) -> None:
        connection.pump(woken)
        now = time.monotonic()
        try:
            if connection.ready:
                self.trouble = None
                self.serve(connection)
        except InputError as error:
            self._drop(connection, str(error))
            return
        if connection.over:
            self._drop(connection, connection.error)
        elif connection.ready and connection.unread > self._cut_off and not connection.can(zmq.POLLIN):
            connection.is_past_cut_off = True
            self._drop(connection, f"it sent something too large to read, over the limit of {self._size_limit} bytes")
        elif not connection.ready and now > connection.opened_at + SILENCE_S:
            self._drop_silent(connection)
        elif connection.acknowledges and now > connection.heard_at + SILENCE_S:
            self._drop(connection, f"nothing has been heard from it for {SILENCE_S:g} s")

    def _drop(self, connection: Connection, error: str | None) -> None:
        self._forget(connection)
        if connection.ready:
            self.parted(connection, error)
        elif connection.greeting:
            self._report(self._why_no_handshake(connection))

    def _drop_silent(self, connection: Connection) -> None:
        """Give up on a handshake. A caller that never said a word is not worth a warning."""
        self._forget(connection)
        if connection.greeting or not self._bind:
            self._report("the peer does not answer")

    def _forget(self, connection: Connection) -> None:
        self._connections.remove(connection)
        connection.close()
        self._dial_at = time.monotonic() + _REDIAL_S

    def _why_no_handshake(self, connection: Connection) -> str:
        theirs = zmtp.mechanism(connection.greeting)
        if connection.greeting[0] != 0xFF:
            return "the peer does not speak ZeroMQ"
        if connection.peer_role == self._role != zmtp.PLAIN:
            return f"the peer is a second {'sender' if self._role == zmtp.SENDER else 'receiver'}, not the other end"
        if self._secret and theirs == b"NULL":
            return "this end has a key, and the peer has none"
        if self._secret:
            return "wrong key: the peer does not have the same key file"
        if theirs == b"CURVE":
            return "the peer has a key, and this end has none"
        return "the handshake failed: the peer needs a key, or has another kind of socket"

    def _report(self, trouble: str) -> None:
        """Say once why a peer cannot be used. Another may come, so the endpoint goes on."""
        self.trouble = trouble
        self._dial_at = time.monotonic() + _REDIAL_AFTER_FAILURE_S
        if trouble not in self._troubles:
            self._troubles.add(trouble)
            notify("failed connections", f"no connection at {self.address}: {trouble}")

    def _take_leave(self) -> None:
        leaving = [connection for connection in self._connections if connection.ready]
        for connection in leaving:
            self.farewell(connection)
        deadline = time.monotonic() + _FAREWELL_S
        while time.monotonic() < deadline:
            leaving = [connection for connection in leaving if connection.hung_up and not connection.over]
            if not leaving:
                return
            woken = dict(zmq.zmq_poll([item for c in leaving for item in c.interests(0)], int(PATIENCE_S * 1000)))
            for connection in leaving:
                connection.pump(woken)
