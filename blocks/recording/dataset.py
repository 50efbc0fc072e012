"""One SigMF metadata file and its data: any datatype, with header bytes, trailing bytes and gaps."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from pathlib import PurePosixPath
from typing import Any, Self

import numpy as np

from blocks.recording.clock import date_captures, read_stamp
from blocks.recording.datatypes import SampleType
from blocks.recording.fields import SINGLE_PRECISION, index, number, same_rate
from blocks.recording.store import Archive, Blob, Folder
from blocks.recording.tuning import Hint, name_hints
from blocks.runtime.metadata import Json
from blocks.stream.utc import lacks_zone
from otfs_dsp import InputError
from otfs_dsp.errors import check_number
from otfs_dsp.kernels.memory import empty

META = ".sigmf-meta"
DATA = ".sigmf-data"
JOURNAL = ".sigmf-journal"
MAX_CHANNELS = 65_536
MAX_CAPTURES = 1_000_000
_OWN_CAPTURES = 100_000  # that are kept of a recording of ours, whose annotations say all that its captures do
_RATE_KEYS = ("core:sample_rate", "sdrangel:sample_rate")

Reader = Callable[[int, int], np.ndarray]
"""(first byte, count of time steps) to complex64 [time, channel], with an integer's full scale as 1."""


def base_name(path: str | os.PathLike[str]) -> str:
    """A recording's name, from that of any of its files."""
    name = os.fspath(path)
    return name.rpartition(".")[0] if name.endswith((META, DATA, JOURNAL)) else name


@dataclass(frozen=True, slots=True)
class Segment:
    """A capture: `count` time steps from step `position` of the data, which is at `byte`.

    Attributes:
        index: its first sample's number in the stream that the radio gave, where lost samples count too.
        time_ns: that sample's UTC.
    """

    position: int
    count: int
    byte: int
    index: int
    time_ns: int | None
    capture: Json


class Dataset:
    """What a recording's metadata says, and its samples. Whatever real tools leave out may be missing.

    Attributes:
        fields: the `global` object.
        captures: the capture objects.
        capture_count, annotation_count: how many there are; annotations are read again when needed.
        data: the data file, or None if it is missing.
        journal: the annotations of a recording that was never closed.
        container: the kind of file, if it is neither SigMF nor raw.
        hints: numbers that may be its centre frequency, for when the captures give none.
        cautions: what the user should know about how it is read.
    """

    def __init__(self, name: str, fields: Json, captures: list[Json], data: Blob | None, container: str = "") -> None:
        self.name = name
        self.fields = fields
        self.captures = captures
        self.data = data
        self.container = container
        self.meta: Blob | None = None
        self.journal: Blob | None = None
        self.capture_count = len(captures)
        self.annotation_count = 0
        self.hints: list[Hint] = name_hints(name)
        self.cautions: list[str] = []
        self.datatype = str(fields.get("core:datatype", "none"))
        self.channels = index(fields, "core:num_channels", 1, 1, MAX_CHANNELS)
        self.first_index = index(fields, "core:offset", 0)
        given = (number(place, key) for place in (fields, *captures) for key in _RATE_KEYS)
        self._rates = [check_number("core:sample_rate", rate, 1e-3, 1e15) for rate in dict.fromkeys(given) if rate]
        self.sample_rate = self._rates[0] if self._rates else None
        self._missing = f"the data file {fields.get('core:dataset') or name + DATA} is missing"
        for text in self._stamps(captures):
            if text not in (None, "") and read_stamp(text) is None:
                self.cautions.append(f"{name}: core:datetime {text!r:.40} is not a time, and is ignored")
                break

    @classmethod
    def load(cls, store: Folder | Archive, base: str) -> Self:
        """The dataset described by the file `base`.sigmf-meta."""
        meta = store.find(base + META)
        if meta is None:
            raise InputError(f"{base}{META} is {store.instead(base + META) or 'missing'}")
        own_data = store.find(base + DATA)
        fields: Any = None
        captures: list[Json] = []
        counts = {"captures": 0, "annotations": 0}
        for key, value in meta.entries(own_data.size if own_data else 0):
            fields = value if key == "global" else fields
            if key in counts and isinstance(value, dict):
                counts[key] += 1
                is_spare = len(captures) >= _OWN_CAPTURES and isinstance(fields, dict) and "otfs:domain" in fields
                if key == "captures" and not is_spare:
                    captures.append(value)
            if len(captures) > MAX_CAPTURES:
                raise InputError(f"{meta.name} has more than the limit of {MAX_CAPTURES} captures")
        if not isinstance(fields, dict):
            raise InputError(f"{meta.name} is not SigMF metadata: it has no global object")
        dataset = cls(base, fields, captures, own_data)
        dataset.meta = meta
        dataset.capture_count = counts["captures"]
        dataset.annotation_count = counts["annotations"]
        dataset.journal = store.find(base + JOURNAL) if fields.get("otfs:unfinished") else None
        dataset._find_data(store)
        return dataset

    @cached_property
    def sample_type(self) -> SampleType:
        """How a sample is stored."""
        try:
            return SampleType.named(self.datatype)
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None

    @property
    def frequency_hz(self) -> float | None:
        """The first centre frequency that is given."""
        return next(filter(None, (number(place, "core:frequency") for place in (*self.captures, self.fields))), None)

    @property
    def time_ns(self) -> int | None:
        """The UTC that the first capture gives."""
        return read_stamp(next(self._stamps(self.captures or [{}])))

    @property
    def may_be_local_time(self) -> bool:
        """Whether its first time names no zone. It is taken for UTC."""
        return lacks_zone(next(filter(None, self._stamps(self.captures or [{}])), None))

    @property
    def step_bytes(self) -> int:
        """The size of one sample of every channel."""
        return self.sample_type.size * self.channels

    @property
    def size(self) -> int:
        """Where the samples end, in bytes."""
        return self.data.size - index(self.fields, "core:trailing_bytes", 0) if self.data else 0

    def check(self) -> None:
        """Refuse a dataset that has no IQ to give."""
        if not self.sample_type.is_complex:
            raise InputError(f"{self.name} is real-valued ({self.datatype}); the receiver needs complex IQ")
        if self.data is None:
            if self.fields.get("core:metadata_only"):
                raise InputError(f"{self.name} is metadata only, and has no samples")
            raise InputError(self._missing)
        if not all(same_rate(rate, self._rates[0]) for rate in self._rates):
            raise InputError(
                f"{self.name} changes its sample rate, between {min(self._rates):.9g} and {max(self._rates):.9g}"
            )
        is_skipped = any(index(capture, "core:header_bytes", 0) for capture in self.captures[:1])
        header = None if self.container or is_skipped else self.data.header()
        if header:
            raise InputError(f"{self.data.name} is a {header} file, but its metadata takes that header for samples")

    def segments(self, sample_rate: float | None) -> list[Segment]:
        """The captures that hold samples, in order. With no `sample_rate`, times cannot show a gap."""
        segments = list(self._counted_segments())
        texts = list(self._stamps([segment.capture for segment in segments]))
        if not sample_rate or not any(texts):
            return [replace(s, time_ns=read_stamp(text)) for s, text in zip(segments, texts, strict=True)]
        doubt = abs(sample_rate / (self.sample_rate or sample_rate) - 1)
        spans = [(segment.index, segment.count) for segment in segments]
        times = date_captures(texts, spans, sample_rate, doubt if doubt > SINGLE_PRECISION else 0)
        timed: list[Segment] = []
        remarks = []
        added = 0
        for segment, (lost, time_ns, remark) in zip(segments, times, strict=True):
            added += lost
            timed.append(replace(segment, index=segment.index + added, time_ns=time_ns))
            if remark:
                remarks.append(f"{self.name}: at sample {segment.index}, {remark}")
        if remarks:
            more = f" (and {len(remarks) - 1} more like it)" if remarks[1:] else ""
            self.cautions.append(remarks[0] + more)
        return timed

    def is_cut(self, segments: list[Segment]) -> bool:
        """Whether the data ends inside a time step."""
        return (
            bool(segments)
            and 0 < self.size - segments[-1].byte - segments[-1].count * self.step_bytes < self.step_bytes
        )

    @contextmanager
    def reader(self) -> Iterator[Reader]:
        """Opens the samples."""
        assert self.data

        def read(byte: int, count: int) -> np.ndarray:
            raw = empty((count * self.step_bytes,), np.uint8)
            if raw.size and data.read_into(raw, byte) < raw.size:
                raise InputError(f"{self.name}: the data file shrank while it was being read")
            return self.sample_type.decode(raw, self.channels)

        # Ours may be overwritten meanwhile. A collection may have more files than can be open at once.
        with self.data.held() if "otfs:domain" in self.fields else nullcontext(self.data) as data:
            yield read

    def annotations(self) -> Iterator[Any]:
        """The annotations, read one at a time."""
        return (
            value for key, value in (self.meta.entries(self.meta.size) if self.meta else ()) if key == "annotations"
        )

    def hash_matches(self) -> bool | None:
        """Whether the data has the SHA-512 that the metadata gives; None if either is missing."""
        if self.data is None or not self.fields.get("core:sha512"):
            return None
        return self.data.sha512() == str(self.fields["core:sha512"]).lower()

    def _find_data(self, store: Folder | Archive) -> None:
        """Follow `core:dataset`, and prepare the words for a data file that is missing."""
        name = self.name + DATA
        named = self.fields.get("core:dataset")
        if isinstance(named, str) and named:
            folder = PurePosixPath(self.name).parent
            path = PurePosixPath(named.replace("\\", "/"))
            beside = store.find(str(folder / path.name))
            if len(path.parts) != 1 and not (beside and beside.is_same(store.find(str(folder / path)))):
                self.data = None
                self._missing = (
                    f"{self.name}: core:dataset is a path, {named!r:.80}, and must be the bare name of a file "
                    "beside the metadata"
                )
                return
            if self.data and not beside:
                self.cautions.append(f"{self.name}: core:dataset names {named!r:.80}, which is missing; reading {name}")
            self.data = beside or self.data
            name = str(folder / path.name)
        other = store.instead(name) if self.data is None else None
        if other:
            self._missing = f"the data file {name} is {other}"

    def _stamps(self, captures: list[Json]) -> Iterator[Any]:
        """Each capture's `core:datetime`. Some tools put the first among the global fields."""
        for place, capture in enumerate(captures):
            yield capture.get("core:datetime", None if place else self.fields.get("core:datetime"))

    def _starts(self) -> tuple[int, list[int]]:
        """The number of the data's first step, and the step at which each capture starts."""
        # Indices should include the offset. Some tools count from the start of the file, and some give only lengths.
        ends = accumulate((index(capture, "core:length", 0) for capture in self.captures), initial=self.first_index)
        starts = [index(c, "core:sample_start", end) for c, end in zip(self.captures, ends, strict=False)]
        origin = self.first_index if min(starts, default=self.first_index) >= self.first_index else 0
        if starts and (min(starts) - origin) * self.step_bytes >= self.size:  # a later file of a series
            origin = min(starts)
        return origin, [start - origin for start in starts]

    def _counted_segments(self) -> Iterator[Segment]:
        """The segments, by `core:global_index` alone. Samples before the first capture make one of their own."""
        origin, starts = self._starts()
        captures = sorted(zip(starts, self.captures, strict=True), key=lambda pair: pair[0])
        opening_start, opening = captures[0] if captures else (0, {})
        if not captures or opening_start > 0:
            captures.insert(0, (0, {}))
        # How far the stream's count is ahead of the file's: as the captures give it, and less any jump back to a fresh
        # count, which is no overlap.
        given_lead = index(opening, "core:global_index", opening_start + origin) - opening_start
        lead = given_lead if "core:global_index" in opening else max(origin, self.first_index)
        stops = [*(start for start, _ in captures[1:]), math.inf]
        size = self.size
        header_bytes = 0
        last_count = 0
        for (start, capture), stop in zip(captures, stops, strict=True):
            header_bytes += index(capture, "core:header_bytes", 0)
            byte = header_bytes + start * self.step_bytes
            count = int(min(stop - start, (size - byte) // self.step_bytes))
            if count <= 0:
                continue
            jump = index(capture, "core:global_index", start + given_lead) - start - given_lead
            given_lead += jump
            if jump > -last_count:
                lead += jump
            yield Segment(start, count, byte, start + lead, None, capture)
            last_count = count


class DecodedDataset(Dataset):
    """A file whose samples are not plain bytes in SigMF's order. `opener` gives a reader that counts in time steps."""

    def __init__(
        self,
        data: Blob,
        container: str,
        fields: Json,
        capture: Json,
        length: int,
        opener: Callable[[], AbstractContextManager[Reader]],
    ) -> None:
        super().__init__(data.name, fields, [capture], data, container)
        self._length = length
        self._opener = opener

    @property
    def step_bytes(self) -> int:
        return 1

    @property
    def size(self) -> int:
        return self._length

    @contextmanager
    def reader(self) -> Iterator[Reader]:
        with self._opener() as read:
            yield read
