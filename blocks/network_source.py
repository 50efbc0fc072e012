"""The receiving end of an edge between two flowgraphs."""

import os
from collections.abc import Iterator

import zmq

from blocks.network.endpoint import Endpoint
from blocks.runtime import message
from blocks.runtime.block import Port, Source
from blocks.runtime.frame import Domain, Frame
from blocks.runtime.ports import mismatch
from otfs_dsp import InputError, Link


class NetworkSource(Source):
    """Gives the frames that a NetworkSink sends, until its stream ends or nothing has come for `timeout_s`.

    A message that is malformed, too large, or of another link or domain is reported and counted in `refused`.
    `address` and `key` are as for the sink; one of the two ends binds.
    """

    local = True

    def __init__(
        self,
        address: str | int,
        link: Link,
        domain: Domain = Domain.ANTENNA_IQ,
        *,
        sample_rate: float | None = None,
        bind: bool = False,
        key: str | os.PathLike[str] | None = None,
        timeout_s: float | None = None,
    ) -> None:
        self.link = link
        self.domain = Domain(domain)
        self.output: Port = Port(self.domain, link, sample_rate)
        self.timeout_s = timeout_s
        self._endpoint = Endpoint(address, zmq.PULL, bind, key)

    @property
    def refused(self) -> int:
        """How many messages were refused."""
        return self._endpoint.refused

    def start(self) -> None:
        self._endpoint.open(message.size_limit(self.link, self.domain))

    def frames(self) -> Iterator[Frame | None]:
        for parts in self._endpoint.messages(self.timeout_s):
            frame = None
            try:
                if parts and (frame := message.decode(parts, self.link)) is None:
                    return
                if frame and (reason := mismatch(frame, self.output)):
                    raise InputError(reason)
            except InputError as error:
                self._endpoint.refuse(error)
                frame = None
            yield frame

    def close(self) -> None:
        self._endpoint.close()
