"""One end of a connection to another program: loopback unless told otherwise, and CURVE on request."""

import logging
import os
import re
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import zmq
from zmq.utils.monitor import recv_monitor_message

from blocks.runtime.sockets import PATIENCE_S, open_socket, receive, sending
from otfs_dsp import InputError

log = logging.getLogger("otfs")

_MOST_WARNINGS = 10
_LEAST_CUT_OFF = 256 << 20  # bytes; past the cut-off, ZeroMQ drops the connection rather than read the message


def create_key(path: str | os.PathLike[str]) -> None:
    """Write a new CURVE secret key that only its owner can read. Both ends of a connection use the same file."""
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        raise InputError(f"{path} already exists") from None
    with os.fdopen(descriptor, "wb") as file:
        file.write(b"otfs-key-1 " + zmq.curve_keypair()[1] + b"\n")


class Endpoint:
    """A socket at `address`: a port number, "tcp://HOST:PORT" or "ipc://PATH". With no host it is the loopback.

    Attributes:
        refused: messages that were malformed or too large.
    """

    def __init__(self, address: str | int, kind: int, bind: bool, key: str | os.PathLike[str] | None = None) -> None:
        self.address = _complete(str(address))
        self.refused = 0
        self._kind = kind
        self._bind = bind
        self._secret = None if key is None else _read_key(Path(key))
        self._context: zmq.Context | None = None
        self._authenticator: Any = None

    def open(self, size_limit: int = 0) -> None:
        """Bind or connect. Received messages over `size_limit` bytes are refused."""
        self._context = zmq.Context()
        self._size_limit = size_limit
        self.refused = 0
        self.socket = open_socket(self._context, self._kind)
        self.socket.maxmsgsize = max(2 * size_limit, _LEAST_CUT_OFF) if size_limit else 1 << 16
        self.socket.ipv6 = "[" in self.address
        self.socket.immediate = not size_limit  # a sender queues only for a peer that is there
        # ZeroMQ stalls when a monitor's queue fills. So the queue has no limit, and only a receiver asks for events.
        self._context.setsockopt(zmq.RCVHWM, 0)
        self._monitor = self.socket.get_monitor_socket(zmq.EVENT_ALL if size_limit else 0)
        if self._kind == zmq.XPUB:
            self.socket.xpub_nodrop = True
        if self._secret:
            self._secure(self._secret)
        try:
            (self.socket.bind if self._bind else self.socket.connect)(self.address)
        except zmq.ZMQError as error:
            raise InputError(f"cannot use {self.address}: {zmq.strerror(error.errno or 0)}") from None

    def messages(self, timeout_s: float | None) -> Iterator[list[zmq.Frame] | None]:
        """Messages as they come, and None meanwhile. Ends `timeout_s` after the latest one; the first is waited for."""
        deadline = float("inf")
        greeted = dropped = False
        while time.monotonic() < deadline:
            if (parts := receive(self.socket)) is None:
                greeted, dropped = self._mend(greeted, dropped)
                yield None
                continue
            if (size := sum(map(len, parts))) > self._size_limit:
                self.refuse(f"its {size} bytes are over the limit of {self._size_limit}")
            else:
                yield parts
            deadline = float("inf") if timeout_s is None else time.monotonic() + timeout_s

    def refuse(self, reason: object) -> None:
        """Count a bad message, and report the first few."""
        self.refused += 1
        if self.refused <= _MOST_WARNINGS:
            log.warning("refused a message from %s: %s", self.address, reason)

    def sending(self, parts: Sequence[Any]) -> Iterator[None]:
        """Send, yielding for as long as there is no peer or it is behind."""
        return sending(self.socket, parts)

    def flushing(self) -> Iterator[None]:
        """Close, yielding until everything queued has left."""
        self.socket.linger = -1
        closer = self._shut()
        while closer.is_alive():
            closer.join(PATIENCE_S)
            yield None

    def close(self) -> None:
        """Close at once."""
        if self._context:
            self._shut().join(1)
        if self.refused > _MOST_WARNINGS:
            log.warning("refused %d messages from %s in all", self.refused, self.address)

    def _shut(self) -> threading.Thread:
        assert self._context
        self.socket.disable_monitor()
        self._monitor.close(0)
        self.socket.close()
        if self._authenticator:
            self._authenticator.stop()
        closer = threading.Thread(target=self._context.term, daemon=True)
        self._context = self._authenticator = None
        closer.start()
        return closer

    def _secure(self, secret: bytes) -> None:
        public = zmq.curve_public(secret)
        self.socket.curve_secretkey, self.socket.curve_publickey = secret, public
        if not self._bind:
            self.socket.curve_serverkey = public
            return
        from zmq.auth.thread import ThreadAuthenticator  # slow to import, and seldom needed

        self._authenticator = ThreadAuthenticator(self._context)
        self._authenticator.start()
        self._authenticator.configure_curve_callback("*", _OnlyKey(public))
        self.socket.curve_server = True

    def _mend(self, greeted: bool, dropped: bool) -> tuple[bool, bool]:
        """ZeroMQ retries a lost connection, but not one that it cut off itself. Count that one, and connect again.

        `greeted`: the latest connection got through its handshake. `dropped`: it is gone, and not being retried.
        """
        was_dropped = dropped
        while self._monitor.poll(0):
            event = recv_monitor_message(self._monitor)["event"]
            dropped, was_dropped = event == zmq.EVENT_DISCONNECTED, False
            greeted = event == zmq.EVENT_HANDSHAKE_SUCCEEDED or (greeted and dropped)
        if not was_dropped:
            return greeted, dropped
        if greeted:
            cause = "it was too large to read" + (", or its sender went away" if self._bind else "")
            self.refuse(cause)
        if not self._bind:
            self.socket.disconnect(self.address)
            self.socket.connect(self.address)
        return False, False


class _OnlyKey:
    """Admits the clients that hold one key. Without it, knowing the server's public key would be enough."""

    def __init__(self, public: bytes) -> None:
        self._public = public

    def callback(self, domain: str, key: bytes) -> bool:
        return key == self._public


def _complete(address: str) -> str:
    if address.startswith("ipc://"):
        return address
    match = re.fullmatch(r"(?:tcp://)?(?:([^/\s]*):)?(\d{1,5})", address)
    if not match or not 0 < int(match[2]) < 65536:
        raise InputError(f"{address!r:.60} is not a port number, tcp://HOST:PORT or ipc://PATH")
    return f"tcp://{'127.0.0.1' if match[1] in (None, '', 'localhost') else match[1]}:{match[2]}"


def _read_key(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            match = re.fullmatch(rb"otfs-key-1 ([!-~]{40})\s*", file.read(100))
        if match and zmq.curve_public(match[1]):
            return match[1]
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except zmq.ZMQError:
        pass
    raise InputError(f"{path} is not a key file; make one with `otfs keygen`")
