"""WAV, RF64 and Wave64. I and Q are a pair of channels, and further pairs are further antennas.

The size that a header gives for the samples is often wrong: the recorder was killed, or wrote to a pipe, or went past
the 4 GiB that 32 bits can count. So a size is believed only if well-formed chunks lead from there to the file's end.
"""

import io
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from blocks.recording.dataset import Dataset, DecodedDataset, Reader
from blocks.recording.store import Blob
from blocks.runtime.metadata import Json
from blocks.stream.clock import SECOND_NS
from blocks.stream.utc import format_utc
from otfs_dsp import InputError

_DATATYPES = {"PCM_U8": "u8", "PCM_16": "i16", "PCM_24": "i32", "PCM_32": "i32", "FLOAT": "f32", "DOUBLE": "f64"}
_FIRST_CHUNK = 12  # after "RIFF", a size and "WAVE"
_CHUNK_HEAD = 8  # a name and a size
_SIZE_WRAP = 2**32
_MAX_CHUNKS = 10_000
_MAX_HEADER_BYTES = 1 << 20
_RATE_AT = 4  # bytes into the format chunk
_MAX_AUXI_BYTES = 1 << 16
_AUXI = struct.Struct("<8H16xI")  # as SpectraVue began it: the start, the stop, and the centre frequency


class _Chunk(NamedTuple):
    """A chunk's name, and the start and size of its content."""

    name: bytes
    start: int
    size: int

    @property
    def end(self) -> int:
        """Where the next chunk starts: content is padded to an even size."""
        return self.start + self.size + self.size % 2


def load_wav(blob: Blob) -> Dataset:
    """The file as a dataset, with the time and centre frequency that SDR programs put in an `auxi` chunk."""
    chunks, caution = _index(blob)
    has_rate = _rate(blob, chunks) != 0
    with _opened(blob, {}) if has_rate else _with_any_rate(blob, chunks) as sound:
        if sound.subtype not in _DATATYPES:
            raise InputError(f"{blob.name} is a WAV file of {sound.subtype_info}; IQ must be plain integers or floats")
        described = f"{sound.format} of {sound.subtype_info.lower()}"
        fields = _fields(sound) | {"core:sample_rate": sound.samplerate if has_rate else None}
        raw = {"samplerate": sound.samplerate, "channels": sound.channels, "subtype": sound.subtype}
        raw |= {"format": "RAW", "endian": "BIG" if _byte_order(blob) == ">" else "LITTLE"}
    data = chunks.get(b"data")  # Wave64 has other chunks, which are left to libsndfile
    samples = blob.part(data.start, data.size) if data else blob
    options = raw if data else {}

    @contextmanager
    def opener() -> Iterator[Reader]:
        def read(first: int, count: int) -> np.ndarray:
            sound.seek(first)
            values = sound.read(count, "float32")
            if len(values) < count:
                raise InputError(f"{blob.name} shrank while it was being read")
            return values.view(np.complex64)

        with _opened(samples, options) as sound:
            yield read

    with _opened(samples, options) as sound:
        length = sound.frames
    auxi = chunks.get(b"auxi")
    capture = _read_auxi(blob.read(auxi.start, min(auxi.size, _MAX_AUXI_BYTES))) if auxi else {}
    dataset = DecodedDataset(blob, described, fields, capture, length, opener)
    if caution:
        dataset.cautions.append(f"{blob.name} {caution}: reading the {length} samples that it holds")
    return dataset


def _fields(sound: Any) -> Json:
    """The SigMF `global` object of an open sound file. An odd number of channels is not IQ."""
    pairs, unpaired = divmod(sound.channels, 2)
    return {
        "core:datatype": f"{'r' if unpaired else 'c'}{_DATATYPES[sound.subtype]}",
        "core:num_channels": sound.channels if unpaired else pairs,
        "core:description": sound.comment,
        "core:author": sound.artist,
        "core:license": sound.copyright,
    }


@contextmanager
def _opened(blob: Blob, options: Json) -> Iterator[Any]:
    import soundfile  # only a WAV file needs it

    with _readable(blob), blob.held() as held, held.open() as file, soundfile.SoundFile(file, **options) as sound:
        yield sound


@contextmanager
def _readable(blob: Blob) -> Iterator[None]:
    import soundfile

    try:
        yield
    except soundfile.LibsndfileError as error:
        raise InputError(f"{blob.name} is not a readable WAV file: {error.error_string}") from None


def _rate(blob: Blob, chunks: dict[bytes, _Chunk]) -> int | None:
    """The header's sample rate. hackrf_transfer leaves it 0 until it closes the file."""
    if b"fmt " not in chunks or b"data" not in chunks or chunks[b"data"].start > _MAX_HEADER_BYTES:
        return None
    return int.from_bytes(blob.read(chunks[b"fmt "].start + _RATE_AT, 4), "little")


@contextmanager
def _with_any_rate(blob: Blob, chunks: dict[bytes, _Chunk]) -> Iterator[Any]:
    """The header alone, with a rate put in, since libsndfile refuses one that has none."""
    import soundfile

    header = bytearray(blob.read(0, chunks[b"data"].start))
    struct.pack_into(_byte_order(blob) + "I", header, chunks[b"fmt "].start + _RATE_AT, 1)
    with _readable(blob), soundfile.SoundFile(io.BytesIO(header)) as sound:
        yield sound


def _index(blob: Blob) -> tuple[dict[bytes, _Chunk], str | None]:
    """The chunks by name, with the true size of the data; and what was wrong with the size that it gave."""
    chunks: dict[bytes, _Chunk] = {}
    if blob.read(8, 4) != b"WAVE":
        return chunks, None
    for chunk in _walk(blob, _FIRST_CHUNK):
        chunks[chunk.name] = chunk
        if chunk.name == b"data":
            break
    else:
        return chunks, None
    data = chunks[b"data"]
    if b"ds64" in chunks:  # RF64 keeps the size here, after that of the whole file
        data = data._replace(size=int.from_bytes(blob.read(chunks[b"ds64"].start + 8, 8), "little"))
    if any(chunk.name == b"data" for chunk in _walk(blob, data.end)):
        raise InputError(
            f"{blob.name} is a WAV file with its samples in several data chunks, as KiwiSDR's recorder writes them; "
            "join them into one, or convert it to raw IQ"
        )
    for size in reversed(range(data.size, blob.size - data.start + 1, _SIZE_WRAP)):
        whole = data._replace(size=size)
        following = list(_walk(blob, whole.end))
        last = [whole, *following][-1]
        if blob.size in (last.end, last.start + last.size):  # the last padding may be missing
            chunks |= {chunk.name: chunk for chunk in (whole, *following)}
            return chunks, None if whole == data else "is past the 4 GiB that its header can count"
    chunks[b"data"] = data._replace(size=blob.size - data.start)
    return chunks, "was cut short or never closed"


def _walk(blob: Blob, position: int) -> Iterator[_Chunk]:
    """The chunks from this position, for as long as their names are words."""
    layout = struct.Struct(_byte_order(blob) + "4sI")
    for _ in range(_MAX_CHUNKS):
        head = blob.read(position, _CHUNK_HEAD)
        if len(head) < _CHUNK_HEAD or not re.fullmatch(rb"[\w ]{4}", head[:4]):
            return
        name, size = layout.unpack(head)
        chunk = _Chunk(name, position + _CHUNK_HEAD, size)
        yield chunk
        position = chunk.end
    raise InputError(f"{blob.name} is a WAV file with more than the limit of {_MAX_CHUNKS} chunks")


def _byte_order(blob: Blob) -> str:
    return ">" if blob.read(0, 4) == b"RIFX" else "<"


def _read_auxi(content: bytes) -> Json:
    """The SigMF capture that an `auxi` chunk describes."""
    text = content.replace(b"\0", b"")  # UTF-16 of ASCII, as UTF-8
    return _read_xml(text) if b"<SDR-XML-Root" in text else _read_structure(content)


def _read_xml(text: bytes) -> Json:
    """SDR Console's form. Two attributes are all that is needed, so it does not matter if the XML is cut or padded."""
    capture: Json = {}
    centre = re.search(rb"""\bRadioCenterFreq\s*=\s*["'](\d{1,12}(\.\d*)?)["']""", text)
    if centre:
        capture["core:frequency"] = float(centre[1])
    seconds = re.search(rb"""\bUTCSeconds\s*=\s*["']([1-9]\d{0,9})["']""", text)
    if seconds:
        capture["core:datetime"] = format_utc(int(seconds[1]) * SECOND_NS, 0)
    return capture


def _read_structure(content: bytes) -> Json:
    """SpectraVue's form. Its time has no zone: some programs write UTC there, and SDRangel writes local time."""
    try:
        year, month, _, day, hour, minute, second, millisecond, frequency = _AUXI.unpack_from(content)
        if not any(content[:16]):
            return {"core:frequency": frequency}
        start = datetime(year, month, day, hour, minute, second, 1000 * millisecond)
    except (ValueError, struct.error):
        return {}
    return {"core:frequency": frequency, "core:datetime": start.isoformat(timespec="milliseconds")}
