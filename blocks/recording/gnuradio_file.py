"""What GNU Radio's File Meta Sink writes: segments of items, each with a header before it or in a file `.hdr`.

A header is two PMT dictionaries: a fixed one, and the latest value of every other stream tag. It describes the sink's
*items*, which need not be time steps: a step is several items after Interleave, or if I and Q come as separate shorts.

A header's `rx_time` is the radio's only if a tag brought it. Otherwise the sink repeats the last one, or, when a
segment is full, adds the segment's length at `rx_rate` times its Relative Rate setting. That setting is not written.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

from blocks.network.gnuradio_wire import unpack_value
from blocks.recording.dataset import MAX_CAPTURES, Dataset, Segment
from blocks.recording.datatypes import SampleType
from blocks.recording.fields import index, number
from blocks.recording.headers import Header
from blocks.recording.store import Blob
from blocks.runtime.metadata import Json
from blocks.stream.clock import SECOND_NS, is_utc
from blocks.stream.utc import format_utc
from otfs_dsp import InputError

DETACHED = ".hdr"
_FIXED_BYTES = 149  # GNU Radio's METADATA_HEADER_SIZE
_MAX_HEADER_BYTES = 16 << 20
_COMPONENTS = {0: "i8", 1: "i16", 2: "i32", 3: "i32", 5: "f32", 6: "f64"}  # by its gr_file_types
_ROUNDING_NS = 2  # of the difference of two stamps


@dataclass(frozen=True, slots=True)
class _Part:
    """A segment of the file: `size` bytes of items from byte `start`, and what its header says of them."""

    start: int
    size: int
    item: tuple[int, int, bool]  # the bytes of an item, GNU Radio's code for its numbers, and whether it is complex
    rate: float | None
    time_ns: int
    frequency_hz: float | None

    @property
    def items(self) -> int:
        """How many items it holds."""
        return self.size // self.item[0]


class _MetaSinkDataset(Dataset):
    """Its captures are stamped by the radio's clock. That shows gaps, but is UTC only if it has been set."""

    @property
    def time_ns(self) -> int | None:
        return _utc(super().time_ns)

    def segments(self, sample_rate: float | None) -> list[Segment]:
        return [replace(segment, time_ns=_utc(segment.time_ns)) for segment in super().segments(sample_rate)]


def load_gnuradio(data: Blob, detached: Blob | None, datatype: str | None, antennas: int) -> Dataset:
    """The file as a dataset. With a `datatype`, items that are only part of a time step of `antennas` are joined."""
    parts = list(_parts(data, detached))
    if not parts:
        raise InputError(f"{(detached or data).name} is cut short inside its {Header.GNU_RADIO} header")
    if len({part.item for part in parts}) > 1:
        raise InputError(f"{data.name} changes its item type from one segment to another")
    sample_type, channels = _layout(data.name, parts[0].item, datatype, antennas)
    items_a_step = sample_type.size * channels // parts[0].item[0]
    parts = [part for part in parts if part.items]
    relative_rate, cautions = _relative_rate(data.name, parts)
    rate_scale = 1 if relative_rate == 1 else relative_rate / items_a_step
    captures = list(_captures(parts, items_a_step, relative_rate, rate_scale))
    samples = data.spliced([(part.start, part.size) for part in parts])
    fields = {"core:datatype": sample_type.name, "core:num_channels": channels}
    dataset = _MetaSinkDataset(data.name, fields, captures, samples, Header.GNU_RADIO)
    dataset.cautions += cautions
    if items_a_step > 1 and dataset.sample_rate:
        dataset.cautions.append(
            f"{data.name}: each {items_a_step} items are read as one time step of {channels} x {sample_type.name}, and "
            f"{dataset.sample_rate:.9g} S/s is assumed to be the rate of those steps (see --sample-rate)"
        )
    missing = sum(part.size for part in parts) - samples.size
    if missing:
        dataset.cautions.append(f"{data.name} is cut short: its headers promise {missing} more bytes")
    return dataset


def _layout(name: str, item: tuple[int, int, bool], datatype: str | None, antennas: int) -> tuple[SampleType, int]:
    """The type of a sample, and the channels in a time step. Real numbers are taken in pairs, as I and Q."""
    item_bytes, code, is_complex = item
    if code not in _COMPONENTS:
        raise InputError(f"{name} has {Header.GNU_RADIO} items of a type that cannot be IQ")
    sample_type = SampleType.named("c" + _COMPONENTS[code])
    if datatype and not is_complex and "f" not in (sample_type.component.kind, SampleType.iq(datatype).component.kind):
        sample_type = SampleType.iq(datatype)  # GNU Radio has no complex integers, so the header cannot say which
    channels, rest = divmod(item_bytes, sample_type.size)
    step_bytes = antennas * sample_type.size
    if item_bytes < step_bytes and step_bytes % item_bytes == 0:
        if datatype:
            return sample_type, antennas
        held = "real numbers, and not IQ" if rest else f"{channels} of the link's {antennas} antennas"
        raise InputError(
            f"{name}: its {Header.GNU_RADIO} items hold {held}; if {step_bytes // item_bytes} in turn make a time "
            f"step, as after Interleave, say so by giving the datatype {sample_type.name}"
        )
    if rest:
        raise InputError(f"{name}: its {Header.GNU_RADIO} items of {item_bytes} bytes are not {sample_type.name}")
    return sample_type, channels


def _relative_rate(name: str, parts: Sequence[_Part]) -> tuple[float, list[str]]:
    """The factor by which `rx_rate` is wrong, as the sink's own stamps show it; and any caution about that.

    The sink corrects a rate that came in a tag, but not the one that it was given. Its clock then starts at zero.
    """
    longest = max((part.items for part in parts), default=0)
    full = [(one, two) for one, two in pairwise(parts) if one.items == longest and two.time_ns > one.time_ns]
    rate = full[0][0].rate if full else None
    if not rate:
        return 1, []
    steps_ns = [two.time_ns - one.time_ns for one, two in full]
    if max(steps_ns) - min(steps_ns) > _ROUNDING_NS or abs(steps_ns[0] - longest * SECOND_NS / rate) <= _ROUNDING_NS:
        return 1, []
    paced = float(f"{longest * SECOND_NS * len(steps_ns) / sum(steps_ns):.7g}")
    found = f"{name}: its header says {rate:.9g} items a second, and its times say {paced:.9g}"
    if parts[0].time_ns == 0:
        return paced / rate, [f"{found}, as with a relative rate; the latter is used"]
    if len(full) > 1:
        return 1, [f"{found}; if that is a relative rate, and not a gap after every segment, give --sample-rate"]
    return 1, []


def _captures(parts: Sequence[_Part], items_a_step: int, relative_rate: float, rate_scale: float) -> Iterator[Json]:
    """A SigMF capture wherever the radio gave a time, or changed its rate or centre."""
    items = 0
    for before, part in zip([None, *parts], parts, strict=False):
        is_stamped = before is None or not _is_sinks_own(before, part.time_ns, relative_rate)
        if before is None or is_stamped or (before.rate, before.frequency_hz) != (part.rate, part.frequency_hz):
            yield {
                "core:sample_start": math.ceil(items / items_a_step),
                "core:sample_rate": part.rate and part.rate * rate_scale,
                "core:frequency": part.frequency_hz,
                "core:datetime": format_utc(part.time_ns) if is_stamped else None,
            }
        items += part.items


def _is_sinks_own(before: _Part, time_ns: int, relative_rate: float) -> bool:
    """Whether a time is what the sink itself would write after this segment."""
    step_ns = time_ns - before.time_ns
    if not step_ns or not before.rate:
        return True
    tolerance = 0 if relative_rate == 1 else 1e-6  # a relative rate is known to seven digits
    length_ns = before.items * SECOND_NS / (before.rate * relative_rate)
    return math.isclose(step_ns, length_ns, rel_tol=tolerance, abs_tol=_ROUNDING_NS)


def _parts(data: Blob, detached: Blob | None) -> Iterator[_Part]:
    """The file's segments, by their headers."""
    headers = detached or data
    header_at = 0
    data_at = 0
    for _ in range(MAX_CAPTURES):
        header = _header(headers, header_at)
        if header is None:  # the sink was killed while writing it
            return
        size = header["bytes"]
        if detached:
            header_at += header["strt"]
            is_last = header_at + _FIXED_BYTES > headers.size
        else:
            data_at += header["strt"]
            header_at = data_at + size
            is_last = header_at >= data.size or (not size and data.part(header_at).header() is not Header.GNU_RADIO)
        if is_last and not size:  # the size is filled in only as a segment is closed
            size = max(data.size - data_at, 0)
        item = header["size"], index(header, "type", -1), header.get("cplx") is True
        frequency_hz = header["rx_freq"] if isinstance(header.get("rx_freq"), int | float) else None
        yield _Part(data_at, size, item, number(header, "rx_rate"), _time_ns(header.get("rx_time")), frequency_hz)
        data_at += size
        if is_last:
            return
    raise InputError(f"{headers.name} has more than the limit of {MAX_CAPTURES} segments")


def _header(blob: Blob, at: int) -> Json | None:
    """Both dictionaries of the header at this byte, as one; None if the file ends inside it."""
    fixed = blob.read(at, _FIXED_BYTES)
    if len(fixed) < _FIXED_BYTES:
        return None
    try:
        header = _dictionary(fixed)
        header["strt"] = index(header, "strt", _FIXED_BYTES, _FIXED_BYTES, _MAX_HEADER_BYTES)
        header["bytes"] = index(header, "bytes", 0)
        header["size"] = index(header, "size", 8, 1)
        extra = blob.read(at + _FIXED_BYTES, header["strt"] - _FIXED_BYTES)
        if _FIXED_BYTES + len(extra) < header["strt"]:
            return None
        return (_dictionary(extra) if extra else {}) | header
    except InputError as error:
        raise InputError(f"{blob.name} has a damaged {Header.GNU_RADIO} header at byte {at}: {error}") from None


def _dictionary(data: bytes) -> Json:
    cells, _ = unpack_value(data)
    if cells is not None and not isinstance(cells, tuple):
        raise InputError("it is not a dictionary")
    return {c[0]: c[1] for c in cells or () if isinstance(c, tuple) and len(c) == 2 and isinstance(c[0], str)}


def _time_ns(value: Any) -> int:
    """An `rx_time`, which is whole seconds and a fraction; 0 if it is no time that 64 bits of nanoseconds can hold."""
    match value:
        case (int(seconds), float(fraction)) if 0 <= seconds < 9e9 and abs(fraction) < 1e8:
            return seconds * SECOND_NS + round(fraction * SECOND_NS)
    return 0


def _utc(time_ns: int | None) -> int | None:
    return time_ns if time_ns is not None and is_utc(time_ns) else None
