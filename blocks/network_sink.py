"""The sending end of an edge between two flowgraphs."""

import os
from collections.abc import Iterator

import zmq

from blocks.network.endpoint import Endpoint
from blocks.runtime import message
from blocks.runtime.block import Sink
from blocks.runtime.frame import Frame


class NetworkSink(Sink):
    """Sends frames of any domain to a NetworkSource, waiting for it if it starts later or falls behind.

    `address` is a port on the loopback, or "tcp://HOST:PORT". `key` is a file from `otfs keygen`, and turns on CURVE.
    """

    def __init__(self, address: str | int, *, bind: bool = True, key: str | os.PathLike[str] | None = None) -> None:
        self._endpoint = Endpoint(address, zmq.PUSH, bind, key)

    def start(self) -> None:
        self._endpoint.open()

    def work(self, frame: Frame) -> Iterator[None]:
        return self._endpoint.sending(message.encode(frame))

    def finish(self) -> Iterator[None]:
        yield from self._endpoint.sending(message.END)
        yield from self._endpoint.flushing()

    def close(self) -> None:
        self._endpoint.close()
