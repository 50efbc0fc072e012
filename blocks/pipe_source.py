"""Raw IQ from another program, as it comes."""

import fcntl
import logging
import os
import select
import stat
from collections.abc import Iterator
from contextlib import suppress

from blocks.recording.datatypes import SampleType
from blocks.recording.headers import HEAD_BYTES, known_header
from blocks.runtime.block import Port, Source
from blocks.runtime.frame import Domain, Frame
from blocks.runtime.sockets import PATIENCE_S
from otfs_dsp import InputError, Link
from otfs_dsp.errors import check_number

log = logging.getLogger("otfs")

_READ_BYTES = 1 << 20


class PipeSource(Source):
    """Gives a stream of antenna IQ from a named pipe, or from standard input if `path` is "-", until its writer closes.

    The samples are raw, of a `datatype` such as "cf32_le" or "cs8", with the antennas interleaved. They are at
    `sample_rate` and centred on `frequency_hz`, by default the link's.
    """

    local = True

    def __init__(
        self,
        path: str | os.PathLike[str],
        link: Link,
        *,
        datatype: str = "cf32_le",
        sample_rate: float | None = None,
        frequency_hz: float | None = None,
    ) -> None:
        self.path, self.link, self._type = os.fspath(path), link, SampleType.iq(datatype)
        self.origin = "standard input" if self.path == "-" else self.path
        if sample_rate is not None:
            sample_rate = check_number("the sample rate", sample_rate, 1e-3)
        self.output: Port = Port(Domain.STREAM, link, None if sample_rate == link.sample_rate else sample_rate)
        self.frequency_hz = None if frequency_hz is None else check_number("the frequency", frequency_hz, 1, 1e12)
        self._descriptor: int | None = None
        if stat.S_ISDIR(os.stat(0 if self.path == "-" else self.path).st_mode):  # noqa: PTH116
            raise InputError(f"{self.origin} is a folder")
        if self.path == "-" and os.isatty(0):
            raise InputError("standard input is a terminal; pipe a radio's samples into it")

    def start(self) -> None:
        self._descriptor = os.dup(0) if self.path == "-" else os.open(self.path, os.O_RDONLY | os.O_NONBLOCK)
        with suppress(OSError, AttributeError):  # the usual 64 kB are a few milliseconds of a radio
            fcntl.fcntl(self._descriptor, fcntl.F_SETPIPE_SZ, _READ_BYTES)

    def frames(self) -> Iterator[Frame | None]:
        step, rate = self._type.size * self.link.antennas, self.output.sample_rate
        held, number, position = b"", 0, 0
        for data in self._checked(self._reads()):
            held += data
            if whole := len(held) - len(held) % step:
                samples, held = self._type.decode(memoryview(held)[:whole], self.link.antennas), held[whole:]
                yield Frame(self.link, Domain.STREAM, samples, number, position, sample_rate=rate)
                number, position = number + 1, position + len(samples)
            else:
                yield None
        if held:
            what = f"{self.link.antennas} x {self._type.name}"
            log.warning("%s ended %d bytes into a sample of %s; is that what it holds?", self.origin, len(held), what)

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    def _reads(self) -> Iterator[bytes]:
        """Bytes as they come, and none meanwhile."""
        assert self._descriptor is not None
        while True:
            data = b""
            if select.select([self._descriptor], [], [], PATIENCE_S)[0]:
                with suppress(BlockingIOError):
                    if not (data := os.read(self._descriptor, _READ_BYTES)):
                        return
            yield data

    def _checked(self, reads: Iterator[bytes]) -> Iterator[bytes]:
        """The same, once enough have come to tell that they are not a file with a header."""
        head = b""
        for data in reads:
            if len(head := head + data) >= HEAD_BYTES:
                break
            yield b""
        if kind := known_header(head[:HEAD_BYTES]):
            raise InputError(f"{self.origin} starts with a {kind} header, not raw IQ; give the file to otfs replay")
        yield head
        yield from reads
