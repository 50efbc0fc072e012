"""One SigMF metadata file and its data: any datatype, with header bytes, trailing bytes and gaps."""

import hashlib
import math
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any, Self

import numpy as np

from blocks.recording.store import Archive, Blob, Folder
from otfs_dsp import InputError
from otfs_dsp.errors import check_integer, check_number
from otfs_dsp.kernels.memory import empty

META, DATA, JOURNAL = ".sigmf-meta", ".sigmf-data", ".sigmf-journal"
MOST_CHANNELS = 65_536
MOST_CAPTURES = 1_000_000
_LARGEST_INDEX = 2**62


def base_name(path: str | os.PathLike[str]) -> str:
    """A recording's name, from that of any of its files."""
    name = os.fspath(path)
    return name.rpartition(".")[0] if name.endswith((META, DATA, JOURNAL)) else name


@dataclass(frozen=True)
class Segment:
    """A capture: `count` time steps from step `position` of the data, which is at `byte`, after `lost` missing ones."""

    position: int
    count: int
    byte: int
    lost: int
    frequency_hz: float | None


class Dataset:
    """What a recording's metadata says, and its samples. Whatever real tools leave out may be missing.

    Attributes:
        fields: the `global` object.
        captures: the capture objects.
        annotation_count: how many annotations there are; they are read again when needed.
        data: the data file, or None if it is missing.
        journal: the annotations of a recording that was never closed.
    """

    def __init__(self, name: str, fields: dict[str, Any], captures: list[dict[str, Any]], data: Blob | None) -> None:
        self.name, self.fields, self.captures, self.data = name, fields, captures, data
        self.meta: Blob | None = None
        self.journal: Blob | None = None
        self.annotation_count = 0
        self.datatype = str(fields.get("core:datatype", "none"))
        self.channels = _index(fields, "core:num_channels", 1, 1, MOST_CHANNELS)
        rate = _number(fields, "core:sample_rate")
        self.sample_rate = check_number("core:sample_rate", rate, 1e-3, 1e15) if rate else None
        offset = _index(fields, "core:offset", 0)
        # Indices should include the offset, but some tools count from the start of the file.
        self.first_index = offset
        self._origin = offset if all(_index(c, "core:sample_start", offset) >= offset for c in captures) else 0

    @classmethod
    def load(cls, store: Folder | Archive, base: str) -> Self:
        """The dataset described by the file `base`.sigmf-meta."""
        if (meta := store.find(base + META)) is None:
            raise InputError(f"{base}{META} is missing")
        fields, captures, annotations = None, [], 0
        for key, value in meta.entries():
            fields = value if key == "global" else fields
            annotations += key == "annotations" and value is not None
            if key == "captures" and isinstance(value, dict):
                captures.append(value)
            if len(captures) > MOST_CAPTURES:
                raise InputError(f"{meta.name} has more than the limit of {MOST_CAPTURES} captures")
        if not isinstance(fields, dict):
            raise InputError(f"{meta.name} is not SigMF metadata: it has no global object")
        data_name = base + DATA
        if isinstance(named := fields.get("core:dataset"), str) and named:
            data_name = str(PurePosixPath(base).parent / PurePosixPath(named.replace("\\", "/")).name)
        dataset = cls(base, fields, captures, store.find(data_name) or store.find(base + DATA))
        dataset.meta, dataset.annotation_count = meta, annotations
        dataset.journal = store.find(base + JOURNAL) if fields.get("otfs:unfinished") else None
        return dataset

    @property
    def component(self) -> np.dtype:
        """The type of I and of Q. A datatype that names no byte order is little-endian."""
        match = re.fullmatch(r"[cr](f32|f64|i32|i16|u32|u16|i8|u8)(?:_([lb])e)?", self.datatype.strip().lower())
        if not match:
            raise InputError(f"{self.name}: {self.datatype!r:.30} is not a SigMF datatype, such as cf32_le or ci16_le")
        return np.dtype(f"{'>' if match[2] == 'b' else '<'}{match[1][0]}{int(match[1][1:]) // 8}")

    @property
    def frequency_hz(self) -> float | None:
        """The first centre frequency that a capture gives."""
        return next(filter(None, (_number(capture, "core:frequency") for capture in self.captures)), None)

    @property
    def is_complex(self) -> bool:
        """Whether the samples are IQ."""
        return self.datatype.strip().lower().startswith("c")

    @property
    def step_bytes(self) -> int:
        """The size of one sample of every channel."""
        return self.component.itemsize * (1 + self.is_complex) * self.channels

    def segments(self) -> list[Segment]:
        """The captures that hold samples, in order. Samples before the first capture make one of their own."""
        if self.data is None:
            return []
        end = self.data.size - _index(self.fields, "core:trailing_bytes", 0)
        starts = [_index(capture, "core:sample_start", self._origin) - self._origin for capture in self.captures]
        captures = sorted(zip(starts, self.captures, strict=True), key=lambda pair: pair[0])
        if not captures or captures[0][0] > 0:
            captures.insert(0, (0, {}))
        segments: list[Segment] = []
        step, headers, skipped = self.step_bytes, 0, None
        for (start, capture), stop in zip(captures, [*(start for start, _ in captures[1:]), math.inf], strict=True):
            headers += _index(capture, "core:header_bytes", 0)
            byte = headers + start * step
            count = int(min(stop - start, (end - byte) // step))
            if count > 0:
                drift = _index(capture, "core:global_index", start + (skipped or self._origin)) - start
                lost = 0 if skipped is None else max(drift - skipped, 0)
                segments.append(Segment(start, count, byte, lost, _number(capture, "core:frequency") or None))
                skipped = drift
        return segments

    def is_cut(self, segments: list[Segment]) -> bool:
        """Whether the data ends inside a time step."""
        if self.data is None or not segments:
            return False
        used = segments[-1].byte + segments[-1].count * self.step_bytes
        return used != self.data.size - _index(self.fields, "core:trailing_bytes", 0)

    def read(self, byte: int, count: int) -> np.ndarray:
        """`count` time steps from this byte: complex64 [time, channel], with an integer's full scale as 1."""
        component = self.component
        raw = empty((count, 2 * self.channels), component)
        if raw.size and (self.data is None or self.data.read_into(raw.view(np.uint8), byte) < raw.nbytes):
            raise InputError(f"{self.name}: the data file shrank while it was being read")
        with np.errstate(over="ignore", invalid="ignore"):  # a frame that does not fit is reported further on
            if component.kind != "f":
                half = 2.0 ** (8 * component.itemsize - 1)
                exact = np.float32 if component.itemsize < 4 else np.float64
                raw = np.multiply(raw, 1 / half, dtype=exact) - exact(component.kind == "u")
            return raw.astype(np.float32, copy=False).view(np.complex64)

    def annotations(self) -> Iterator[Any]:
        """The annotations, read one at a time."""
        return (value for key, value in (self.meta.entries() if self.meta else ()) if key == "annotations")

    def hash_matches(self) -> bool | None:
        """Whether the data has the SHA-512 that the metadata gives; None if either is missing."""
        if self.data is None or not self.fields.get("core:sha512"):
            return None
        with self.data.open() as file:
            return hashlib.file_digest(file, "sha512").hexdigest() == str(self.fields["core:sha512"]).lower()


def _number(fields: dict[str, Any], key: str) -> Any:
    """A numeric field, which some tools quote, or leave as null or NaN; None if it is absent."""
    value = fields.get(key)
    if isinstance(value, str):
        try:
            value = float(value)
        except ValueError:
            raise InputError(f"{key} must be a number, not {value!r:.40}") from None
    if value is None or value != value:
        return None
    check_number(key, value)
    return value


def _index(fields: dict[str, Any], key: str, default: int, minimum: int = 0, maximum: int = _LARGEST_INDEX) -> int:
    value = _number(fields, key)
    value = int(value) if isinstance(value, float) and value.is_integer() else value
    return default if value is None else check_integer(key, value, minimum, maximum)
