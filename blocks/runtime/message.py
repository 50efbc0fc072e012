"""A frame on the wire: one multipart message that is a SigMF recording.

The first part is the metadata as JSON. The other parts, joined, are the data file. Samples are never copied.
The annotations go through orjson, because the standard library takes longer over their floats than a transform takes.
"""

import json
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
import orjson

from blocks.runtime import metadata
from blocks.runtime.frame import Domain, Frame
from otfs_dsp import InputError, Link
from otfs_dsp.errors import check_number

_END_FIELDS = {
    "core:datatype": "cf32_le",
    "core:version": metadata.SIGMF_VERSION,
    "core:metadata_only": True,
    "core:extensions": [{"name": "otfs", "version": metadata.VERSION, "optional": True}],
    "otfs:end": True,
}
END = (json.dumps({"global": _END_FIELDS, "captures": [], "annotations": []}).encode(),)
"""The message that ends a stream."""

_MOST_METADATA = 16 << 20
_INCOMPLETE = "a message needs a frame annotation, and cf32_le samples"
_to_json = json.JSONEncoder(allow_nan=False, separators=(",", ":"), check_circular=False).encode

_Header = tuple[Link, Domain, float | None, list[Any]]
"""What the first part says: the link, the domain, the sample rate if it is not the link's, and the annotations."""


def encode(frame: Frame) -> list[Any]:
    """The parts of a frame's message."""
    text = _opening(frame.link, frame.domain, frame.sample_rate) + orjson.dumps(metadata.annotate(frame, 0)) + b"}"
    arrays = [frame.samples, frame.detection.channel] if frame.detection else [frame.samples]
    return [text, *(np.ascontiguousarray(array, "<c8").reshape(-1).view(np.uint8) for array in arrays)]


def decode(parts: Sequence[Any], link: Link | None = None) -> Frame | None:
    """The frame in a message, or None for the end of the stream. Given a `link`, the message must be of that link."""
    if memoryview(parts[0]).nbytes > _MOST_METADATA:
        raise InputError(f"the metadata is over the limit of {_MOST_METADATA >> 20} MiB")
    text = bytes(parts[0])
    if (header := _recognise(text, link) or _parse(text, link)) is None:
        return None
    link, domain, rate, annotations = header
    notes = metadata.read_notes(annotations, link, domain)
    if notes is None or len(parts) < 2:
        raise InputError(_INCOMPLETE)
    samples, channel = _arrays(parts[1:], notes.count * metadata.channels(link, domain))
    return notes.frame(link, domain, samples, channel, rate)


def size_limit(link: Link, domain: Domain) -> int:
    """The most bytes that a message of this kind may have. A chunk of a stream may last 16 frames."""
    steps = link.frame_samples * (16 if domain is Domain.STREAM else 1)
    steps += link.devices * link.pilot_cells if domain is Domain.DETECTIONS else 0
    return 8 * steps * metadata.channels(link, domain) + _MOST_METADATA


@lru_cache(maxsize=32)
def _opening(link: Link, domain: Domain, sample_rate: float | None) -> bytes:
    captures = [{"core:sample_start": 0, "core:frequency": link.carrier_hz}]
    fields = metadata.describe_stream(link, domain, sample_rate)
    return f'{{"global":{_to_json(fields)},"captures":{_to_json(captures)},"annotations":'.encode()


@lru_cache(maxsize=32)
def _openings(link: Link) -> dict[bytes, Domain]:
    return {_opening(link, domain, None): domain for domain in Domain}


def _recognise(text: bytes, link: Link | None) -> _Header | None:
    """A short cut for `_parse`, if the text opens exactly as `encode` writes it for this link."""
    before, key, rest = text.partition(b'"annotations":')
    if link and (domain := _openings(link).get(before + key)) and rest.startswith(b"[") and rest.endswith(b"}"):
        with suppress(ValueError):
            return link, domain, None, orjson.loads(rest[:-1])
    return None


def _parse(text: bytes, link: Link | None) -> _Header | None:
    """None for the end of the stream."""
    try:
        document = json.loads(text)
        fields, annotations = document["global"], document["annotations"]
    except (ValueError, KeyError, TypeError, RecursionError):
        fields = annotations = None
    if not isinstance(fields, dict) or not isinstance(annotations, list):
        raise InputError("the first part is not SigMF metadata")
    if fields.get("otfs:end") is True:
        return None
    domain = metadata.read_domain(fields)
    if link is None:
        link = metadata.read_link(fields)
    else:
        _check_link(fields, link)
    if fields.get("core:datatype") != "cf32_le":
        raise InputError(_INCOMPLETE)
    rate = check_number("core:sample_rate", fields.get("core:sample_rate", link.sample_rate), 1e-3)
    return link, domain, None if rate == link.sample_rate else rate, annotations


def _check_link(fields: dict[str, Any], link: Link) -> None:
    """Refuse a message of another link. One that leaves keys at their defaults is parsed to find out."""
    table = fields.get("otfs:link")
    theirs = link if table == link.to_dict() else metadata.read_link({"otfs:link": table})
    if theirs.to_dict() != link.to_dict() or fields.get("otfs:pilots_sha256", "") != link.pilots_sha256:
        raise InputError(f"the message is of another link: {theirs.difference(link)}")


def _arrays(parts: Sequence[Any], split: int) -> tuple[np.ndarray, np.ndarray]:
    """The first `split` values of the data, and the rest."""
    try:
        arrays = [np.frombuffer(part, "<c8") for part in parts]
    except ValueError:
        raise InputError("the data is not a whole number of cf32_le samples") from None
    arrays = [array if array.flags.aligned else array.copy() for array in arrays]
    if len(arrays) != 2 or len(arrays[0]) != split:
        data = arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
        arrays = [data[:split], data[split:]]
    for array in arrays:
        array.flags.writeable = False
    return arrays[0], arrays[1]
