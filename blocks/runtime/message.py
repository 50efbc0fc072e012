"""A frame on the wire: one multipart message that is a SigMF recording.

The first part is the metadata as JSON. The other parts, joined, are the data file. Samples are never copied.
"""

import json
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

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
_to_json = json.JSONEncoder(allow_nan=False, separators=(",", ":"), check_circular=False).encode


def encode(frame: Frame) -> list[Any]:
    """The parts of a frame's message."""
    text = _opening(frame.link, frame.domain, frame.sample_rate) + _to_json(metadata.annotate(frame, 0)) + "}"
    arrays = [frame.samples, frame.detection.channel] if frame.detection else [frame.samples]
    return [text.encode(), *(np.ascontiguousarray(array, "<c8").reshape(-1).view(np.uint8) for array in arrays)]


def decode(parts: Sequence[Any], link: Link | None = None) -> Frame | None:
    """The frame in a message, or None for the end of the stream. Given a `link`, the message must be of that link."""
    fields, annotations = _parse(memoryview(parts[0]))
    if fields.get("otfs:end") is True:
        return None
    domain = metadata.read_domain(fields)
    if link is None:
        link = metadata.read_link(fields)
    else:
        _check_link(fields, link)
    notes = metadata.read_notes(annotations, link)
    if notes is None or fields.get("core:datatype") != "cf32_le" or len(parts) < 2:
        raise InputError("a message needs a frame annotation, and cf32_le samples")
    rate = check_number("core:sample_rate", fields.get("core:sample_rate", link.sample_rate), 1e-3)
    samples, channel = _arrays(parts[1:], notes.count * metadata.channels(link, domain))
    return notes.frame(link, domain, samples, channel, None if rate == link.sample_rate else rate)


def size_limit(link: Link, domain: Domain) -> int:
    """The most bytes that a message of this kind may have. A chunk of a stream may last 16 frames."""
    steps = link.frame_samples * (16 if domain is Domain.STREAM else 1)
    steps += link.devices * link.pilot_cells if domain is Domain.DETECTIONS else 0
    return 8 * steps * metadata.channels(link, domain) + _MOST_METADATA


@lru_cache(maxsize=32)
def _opening(link: Link, domain: Domain, sample_rate: float | None) -> str:
    captures = [{"core:sample_start": 0, "core:frequency": link.carrier_hz}]
    fields = metadata.describe_stream(link, domain, sample_rate)
    return f'{{"global":{_to_json(fields)},"captures":{_to_json(captures)},"annotations":'


def _check_link(fields: dict[str, Any], link: Link) -> None:
    """Refuse a message of another link. One that leaves keys at their defaults is parsed to find out."""
    table = fields.get("otfs:link")
    theirs = link if table == link.to_dict() else metadata.read_link({"otfs:link": table})
    if theirs.to_dict() != link.to_dict() or fields.get("otfs:pilots_sha256", "") != link.pilots_sha256:
        raise InputError(f"the message is of another link: {theirs.difference(link)}")


def _parse(text: memoryview) -> tuple[dict[str, Any], list[Any]]:
    if text.nbytes > _MOST_METADATA:
        raise InputError(f"the metadata is over the limit of {_MOST_METADATA >> 20} MiB")
    try:
        document = json.loads(bytes(text))
        fields, annotations = document["global"], document["annotations"]
        if isinstance(fields, dict) and isinstance(annotations, list):
            return fields, annotations
    except (ValueError, KeyError, TypeError, RecursionError):
        pass
    raise InputError("the first part is not SigMF metadata")


def _arrays(parts: Sequence[Any], split: int) -> tuple[np.ndarray, np.ndarray]:
    """The first `split` values of the data, and the rest."""
    if any(memoryview(part).nbytes % 8 for part in parts):
        raise InputError("the data is not a whole number of cf32_le samples")
    arrays = [np.require(np.frombuffer(part, "<c8"), requirements="A") for part in parts]
    if len(arrays) != 2 or len(arrays[0]) != split:
        data = arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
        arrays = [data[:split], data[split:]]
    for array in arrays:
        array.flags.writeable = False
    return arrays[0], arrays[1]
