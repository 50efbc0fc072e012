"""IQ from GNU Radio's ZMQ PUSH Sink or ZMQ PUB Sink."""

import logging
import math
from collections.abc import Iterator

import numpy as np
import zmq

from blocks.network.endpoint import Endpoint
from blocks.network.gnuradio_wire import MAGIC, Tag, unpack_header
from blocks.runtime.block import Port, Source
from blocks.runtime.frame import Domain, Frame
from otfs_dsp import InputError, Link
from otfs_dsp.errors import check_integer, check_names, check_number

log = logging.getLogger("otfs")

_SIZE_LIMIT = 128 << 20
_HEADERLESS_MESSAGES = 3  # this many at the start are a wrong setting, not damage


class GnuRadioSource(Source):
    """Gives a stream of antenna IQ, from complex items of `vlen` values (by default one for each antenna).

    `pattern` ("push" or "pub"), `topic` (GNU Radio's key) and `tags` (its pass_tags) must match the sender's. Only
    tags reveal lost samples, by a jump in the item index or in `rx_time`; they are reported and counted in `lost`.
    GNU Radio marks no end: the stream ends after `samples` per antenna, `timeout_s` of silence, or an `otfs_end` tag.
    """

    local = True

    def __init__(
        self,
        address: str | int,
        link: Link,
        *,
        pattern: str = "push",
        topic: str = "",
        tags: bool = False,
        vlen: int | None = None,
        sample_rate: float | None = None,
        samples: int | None = None,
        timeout_s: float | None = None,
        bind: bool = False,
    ) -> None:
        check_names("pattern", [pattern], ("push", "pub"))
        self.link, self.pattern, self.topic, self.tags, self.timeout_s = link, pattern, topic, tags, timeout_s
        self.vlen = check_integer("vlen", link.antennas if vlen is None else vlen, 1)
        self.sample_rate = check_number("sample_rate", sample_rate or link.sample_rate, 1e-3)
        self.samples = math.inf if samples is None else check_integer("samples", samples, 1)
        self.output: Port = Port(Domain.STREAM, link, sample_rate)
        self.lost = 0
        self._endpoint = Endpoint(address, zmq.PULL if pattern == "push" else zmq.SUB, bind)

    @property
    def refused(self) -> int:
        """How many messages were malformed or too large."""
        return self._endpoint.refused

    def start(self) -> None:
        self._endpoint.open(_SIZE_LIMIT)
        if self.pattern == "pub":
            self._endpoint.socket.subscribe(self.topic)
        self._chunker = _Chunker(self.link.antennas)
        self._headerless = self._accepted = self.lost = 0
        self._clock: tuple[int, int, float] | None = None

    def frames(self) -> Iterator[Frame | None]:
        given = number = 0
        for parts in self._endpoint.messages(self.timeout_s):
            first, tags, values = self._parse(parts[-1].buffer) if parts else (0, [], np.zeros(0))
            for start, lost, samples in self._split(first, tags, values):
                samples = samples[: int(min(len(samples), self.samples - given))]
                if lost:
                    self.lost += lost
                    log.warning("lost %d samples before sample %d from %s", lost, start, self._endpoint.address)
                yield Frame(self.link, Domain.STREAM, samples, number, start, lost, self.output.sample_rate)
                given, number = given + len(samples), number + 1
            if given >= self.samples or any(_is(tag, "otfs_end") for tag in tags):
                return
            yield None
        self._check_setting(1)

    def close(self) -> None:
        self._endpoint.close()

    def _parse(self, message: memoryview) -> tuple[int | None, list[Tag], np.ndarray]:
        """The index of a message's first item if it has one, its tags, and its values. A bad message has none."""
        has_header = message[: len(MAGIC)] == MAGIC
        if has_header and not self.tags and not self._accepted:
            raise InputError("the sender has pass_tags on and this source does not: set tags=True")
        if self.tags and not has_header and len(message) % (8 * self.vlen) == 0:
            self._headerless += 1
            self._check_setting(_HEADERLESS_MESSAGES)
        try:
            first, tags, start = unpack_header(message) if self.tags else (None, [], 0)
            if (len(message) - start) % (8 * self.vlen):
                raise InputError(f"it is not a whole number of items of {self.vlen} complex values; check vlen")
        except InputError as error:
            self._endpoint.refuse(error)
            return None, [], np.zeros(0)
        self._accepted += 1
        return first, tags, np.frombuffer(message[start:], "<c8").copy()

    def _check_setting(self, enough: int) -> None:
        if self._headerless >= enough and not self._accepted:
            raise InputError("the sender has pass_tags off and this source expects tags: set tags=False")

    def _split(self, first: int | None, tags: list[Tag], values: np.ndarray) -> Iterator[tuple[int, int, np.ndarray]]:
        """The chunks in a message, cut wherever an `rx_time` tag shows that the radio overflowed."""
        if not len(values):
            return
        if first is not None:
            self._chunker.seek(first * self.vlen)
            for tag in tags:
                cut = (tag.item - first) * self.vlen
                if 0 <= cut < len(values) and (lost := self._overflow(tag)):
                    yield from self._chunker.push(values[:cut])
                    self._chunker.lost += lost
                    first, values = tag.item, values[cut:]
        yield from self._chunker.push(values)

    def _overflow(self, tag: Tag) -> int:
        """How many samples the radio's clock says are missing since its last `rx_time` tag."""
        match tag.value:
            case (int(seconds), float(fraction)) if _is(tag, "rx_time") and abs(fraction) <= 1:
                before, self._clock = self._clock, (tag.item * self.vlen // self.link.antennas, seconds, fraction)
                if before:
                    elapsed = round((seconds - before[1] + fraction - before[2]) * self.sample_rate)
                    return min(max(elapsed - (self._clock[0] - before[0]), 0), 2**62)
        return 0


def _is(tag: Tag, key: str) -> bool:
    return isinstance(tag.key, str) and tag.key == key


class _Chunker:
    """Turns runs of interleaved values into whole time steps, keeping the antennas in place across a loss."""

    def __init__(self, antennas: int) -> None:
        self._antennas = antennas
        self._held = np.zeros(0, np.complex64)
        self._position = 0  # of the first held value, in the sender's stream
        self._started = False
        self.lost = 0

    def seek(self, position: int) -> None:
        """The next values start here."""
        position %= 2**62
        if position != self._position + len(self._held):
            if self._started:
                self.lost += max(-(-position // self._antennas) + self._position // -self._antennas, 0)
            self._held, self._position = self._held[:0], position

    def push(self, values: np.ndarray) -> Iterator[tuple[int, int, np.ndarray]]:
        """The first sample's index, the samples lost before it, and the samples; if a time step is complete."""
        skip = min(-self._position % self._antennas, len(values))
        values = np.concatenate([self._held, values[skip:]]) if len(self._held) else values[skip:]
        whole = len(values) - len(values) % self._antennas
        start = (self._position + skip) // self._antennas
        self._held, self._position, self._started = values[whole:], self._position + skip + whole, True
        if whole:
            lost, self.lost = min(self.lost, 2**62), 0
            yield start, lost, values[:whole].reshape(-1, self._antennas)
