"""Raw IQ from another program, as it comes."""

import fcntl
import logging
import math
import os
import select
import stat
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import datetime

from blocks.live.byte_sync import ByteSync
from blocks.live.source import LiveSource
from blocks.recording.datatypes import SampleType
from blocks.recording.headers import HEAD_BYTES, known_header
from blocks.runtime.block import Port
from blocks.runtime.frame import Domain, Frame
from blocks.runtime.sockets import PATIENCE_S
from blocks.stream.source_setup import SourceSetup
from otfs_dsp import InputError, Link
from otfs_dsp.errors import check_number

log = logging.getLogger("otfs")

_READ_BYTES = 1 << 20  # the largest pipe that Linux allows by default


class PipeSource(LiveSource):
    """Gives a stream of antenna IQ from a named pipe, or from standard input if `path` is "-", until its writer closes.

    The samples are raw, of a `datatype` such as "cf32_le" or "cs8", with the antennas interleaved. They are at
    `sample_rate` and centred on `frequency_hz`, by default the link's. Text among them, and stray bytes, are named in a
    warning and left out.

    `start` is the UTC of the first sample; with "now", samples are dated by when they arrive.

    The stream also ends after `timeout_s` of silence. If nothing at all has come after `first_timeout_s`, it fails.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        link: Link,
        *,
        datatype: str = "cf32_le",
        sample_rate: float | None = None,
        frequency_hz: float | None = None,
        timeout_s: float | None = None,
        first_timeout_s: float | None = None,
        start: str | datetime | None = None,
    ) -> None:
        self.path = os.fspath(path)
        self.link = link
        self._type = SampleType.iq(datatype)
        sample_rate = None if sample_rate is None else check_number("the sample rate", sample_rate, 1e-3)
        self.output = Port(Domain.STREAM, link, None if sample_rate == link.sample_rate else sample_rate)
        self.frequency_hz = None if frequency_hz is None else check_number("the frequency", frequency_hz, 1, 1e12)
        super().__init__(SourceSetup.given(link, sample_rate, self.frequency_hz, self._type.name), start)
        self._timeout_s = math.inf if timeout_s is None else check_number("timeout_s", timeout_s, 0)
        self._wait_s = math.inf if first_timeout_s is None else check_number("first_timeout_s", first_timeout_s, 0)
        self._descriptor: int | None = None
        self._read_ahead: deque[tuple[float, bytes]] = deque()
        if stat.S_ISDIR(os.stat(0 if self.path == "-" else self.path).st_mode):  # noqa: PTH116
            raise InputError(f"{self.origin} is a folder")
        if self.path == "-" and os.isatty(0):
            raise InputError("standard input is a terminal; pipe a radio's samples into it")

    @property
    def origin(self) -> str:
        return "standard input" if self.path == "-" else self.path

    @property
    def unseen_losses(self) -> str:
        return "a pipe does not show them"

    def resume_after(self, reads: Iterable[tuple[float, bytes]]) -> None:
        """Before `start`: these bytes were read from the pipe already, each piece at its `time.monotonic`."""
        self._read_ahead.extend(reads)

    def realign(self) -> None:
        """Leave out one I or Q, which mends a stream whose I and Q have changed places after a stray value."""
        self._sync.skip_value()

    def start(self) -> None:
        self._sync = ByteSync(self.origin, self._type, self.link.antennas)
        self._descriptor = os.dup(0) if self.path == "-" else os.open(self.path, os.O_RDONLY | os.O_NONBLOCK)
        with suppress(OSError, AttributeError):  # the usual 64 kB are a few milliseconds of a radio
            fcntl.fcntl(self._descriptor, fcntl.F_SETPIPE_SZ, _READ_BYTES)

    def _chunks(self) -> Iterator[Frame | None]:
        link = self.link
        sync = self._sync
        number = 0
        position = 0
        for data in self._refusing_header(self._reads()):
            steps = sync.push(data) if data else None
            if not steps:
                yield None
                continue
            samples = self._type.decode(steps, link.antennas)
            yield Frame(link, Domain.STREAM, samples, number, position, sample_rate=self.output.sample_rate)
            number += 1
            position += len(samples)
        if sync.left_over:
            text = "%s ended %d bytes into a sample of %d x %s; is that what it holds?"
            log.warning(text, self.origin, sync.left_over, link.antennas, self._type.name)

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    def _reads(self) -> Iterator[bytes]:
        """Bytes as they come, and none meanwhile, until the pipe closes or has been silent for too long."""
        has_begun = False
        deadline = time.monotonic() + self._wait_s
        while (data := self._read()) is not None:
            if data:
                has_begun = True
                deadline = time.monotonic() + self._timeout_s
            elif time.monotonic() > deadline:
                if not has_begun:
                    raise InputError(f"nothing came from {self.origin} in {self._wait_s:g} s")
                log.warning("%s has been silent for %g s, so the run ends", self.origin, self._timeout_s)
                return
            yield data

    def _read(self) -> bytes | None:
        """The next bytes; none if none came soon; None at the end."""
        assert self._descriptor is not None
        if self._read_ahead:
            self.arrived_at, data = self._read_ahead.popleft()
            return data
        if select.select([self._descriptor], [], [], PATIENCE_S)[0]:
            with suppress(BlockingIOError):
                self.arrived_at = None
                return os.read(self._descriptor, _READ_BYTES) or None
        return b""

    def _refusing_header(self, reads: Iterator[bytes]) -> Iterator[bytes]:
        """The same bytes, once enough have come to tell that they are not a file with a header."""
        head = b""
        for data in reads:
            head += data
            if len(head) >= HEAD_BYTES:
                break
            yield b""
        kind = known_header(head[:HEAD_BYTES])
        if kind:
            raise InputError(f"{self.origin} starts with a {kind} header, not raw IQ; give the file to otfs replay")
        yield head
        yield from reads
