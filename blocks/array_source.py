"""Samples that are already in memory."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from blocks.runtime.block import Port, Source
from blocks.runtime.frame import Domain, Frame
from blocks.stream.source_setup import Basis, Setting, SourceSetup
from blocks.stream.utc import format_utc
from otfs_dsp import InputError, Link
from otfs_dsp.errors import check_integer, check_number


class ArraySource(Source):
    """Gives an array of complex IQ as a stream, a frame's length at a time. The array is never copied whole.

    `samples` is [time, antenna] or [time, ny, nz], or either with time last; for one antenna, [time] will do. It is at
    `sample_rate`, or else the link's. Every chunk gets the `tags`, and `time_ns` is the UTC of the first sample.
    `chunk_samples` gives chunks another length; longer ones cost less to send.
    """

    def __init__(
        self,
        samples: ArrayLike,
        link: Link,
        *,
        sample_rate: float | None = None,
        tags: Mapping[str, Any] | None = None,
        time_ns: int | None = None,
        chunk_samples: int | None = None,
    ) -> None:
        if not isinstance(link, Link):
            raise InputError(f"link must be a Link, not {type(link).__name__}")
        self.link = link
        self._samples = _time_first(samples, link)
        self._rate = link.sample_rate if sample_rate is None else check_number("sample_rate", sample_rate, 1e-3)
        self._size = link.frame_samples if chunk_samples is None else check_integer("chunk_samples", chunk_samples, 1)
        self._tags = {} if tags is None else tags
        self._time_ns = None if time_ns is None else check_integer("time_ns", time_ns, -(2**63), 2**63 - 1)
        self.output: Port = Port(Domain.STREAM, link, None if self._rate == link.sample_rate else self._rate)
        self.length = int(len(self._samples) * link.sample_rate / self._rate) // link.frame_samples
        self.setup = replace(
            SourceSetup.of_link(link),
            sample_rate=Setting.choose(link.sample_rate, flag=None if sample_rate is None else self._rate),
            clock=Setting.choose(None, flag=None if self._time_ns is None else format_utc(self._time_ns)),
            datatype=Setting(self._samples.dtype.name, Basis.FLAG),
        )

    def frames(self) -> Iterator[Frame]:
        link = self.link
        size = self._size
        for number, start in enumerate(range(0, len(self._samples), size)):
            yield Frame(
                link,
                Domain.STREAM,
                self._samples[start : start + size].reshape(-1, link.antennas),
                number,
                start,
                sample_rate=self.output.sample_rate,
                tags=self._tags,
                time_ns=None if self._time_ns is None else self._time_ns + round(start * 1e9 / self._rate),
            )


def _time_first(samples: ArrayLike, link: Link) -> np.ndarray:
    """A view of the samples with time as the first axis."""
    try:
        array = np.asarray(samples)
    except ValueError:
        raise InputError("samples must be one array, with as many samples from each antenna") from None
    if array.dtype.kind in "biuf":
        raise InputError(f"samples must be complex, and these are {array.dtype}: join I and Q as i + 1j * q")
    if array.dtype.kind != "c":
        given = array.dtype if isinstance(samples, np.ndarray) else type(samples).__name__
        raise InputError(f"samples must be an array of complex numbers, not {given}")
    if not array.size:
        raise InputError("there are no samples")
    if array.ndim == 1 and link.antennas == 1:
        return array
    layouts = (link.antennas,), link.array
    if array.shape[1:] in layouts:
        return array
    if array.shape[:-1] in layouts:
        return np.moveaxis(array, -1, 0)
    ny, nz = link.array
    raise InputError(
        f"the link's array is {ny} x {nz}, so samples must be [time, {link.antennas}] or [time, {ny}, {nz}], "
        f"or have time last; these are {list(array.shape)}"
    )
