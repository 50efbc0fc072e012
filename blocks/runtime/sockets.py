"""ZeroMQ sockets that hold only a few messages and never wait so long that they cannot be stopped."""

from collections.abc import Iterator, Sequence
from typing import Any

import zmq

QUEUE_FRAMES = 2  # at each end of an edge; ZeroMQ's default of 1000 would be gigabytes
PATIENCE_S = 0.05  # the longest wait before looking for a request to stop
_MORE = int(zmq.SNDMORE)


def open_socket(context: zmq.Context, kind: int) -> zmq.Socket:
    """A socket with short queues and timeouts, not yet bound or connected."""
    socket = context.socket(kind)
    socket.sndhwm = socket.rcvhwm = QUEUE_FRAMES
    socket.sndtimeo = socket.rcvtimeo = int(PATIENCE_S * 1000)
    socket.linger = 0
    socket.reconnect_ivl = 10
    socket.reconnect_ivl_max = 250
    return socket


def sending(socket: zmq.Socket, parts: Sequence[Any]) -> Iterator[None]:
    """Send a message without copying it, yielding for as long as the queue is full."""
    while True:
        try:
            for part in parts[:-1]:  # as send_multipart, without its checks, which cost as much as the sending
                socket.send(part, _MORE, copy=False)
            socket.send(parts[-1], copy=False)
            return
        except zmq.Again:
            yield None


def receive(socket: zmq.Socket) -> list[zmq.Frame] | None:
    """The next message, or None if none came in time."""
    try:
        parts = [socket.recv(copy=False)]
    except zmq.Again:
        return None
    while parts[-1].more:
        parts.append(socket.recv(copy=False))
    return parts
