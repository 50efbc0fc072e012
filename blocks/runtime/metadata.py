"""Frames as SigMF metadata, in the `otfs` extension. Messages and recordings both use it. See docs/formats.md."""

import base64
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from blocks.runtime.frame import Domain, Frame, no_grid
from blocks.runtime.tags import plain_tags
from otfs_dsp import Detection, Device, InputError, Link, Packet, Path, Position
from otfs_dsp.compact import CompactDetection
from otfs_dsp.devices import by_id
from otfs_dsp.errors import check_integer, check_names, check_number

VERSIONS = {1: "1.0.0", 2: "2.0.0", 3: "3.0.0", 4: "4.0.0"}  # by the link's format version
_COMPACT_VERSION = 3  # so that a reader that expects a grid refuses a compact frame
VERSION = VERSIONS[1]
SIGMF_VERSION = "1.2.5"

Json = dict[str, Any]


def describe_stream(link: Link, domain: Domain, sample_rate: float | None = None, *, compact: bool = False) -> Json:
    """The `global` object for frames of one kind. `compact` is for detections without their grid."""
    shape = no_grid(link).shape if compact else domain.shape(link)
    version = max(link.format_version, _COMPACT_VERSION) if compact else link.format_version
    fields = {
        "core:datatype": "cf32_le",
        "core:version": SIGMF_VERSION,
        "core:sample_rate": sample_rate or link.sample_rate,
        "core:num_channels": channels(link, domain),
        "core:extensions": [{"name": "otfs", "version": VERSIONS[version], "optional": True}],
        "otfs:domain": domain.value,
        "otfs:shape": list(shape),
        "otfs:link": link.to_dict(),
    }
    return fields | ({"otfs:pilots_sha256": link.pilots_sha256} if link.pilots_sha256 else {})


def channels(link: Link, domain: Domain) -> int:
    """How many SigMF channels a domain has."""
    return domain.shape(link)[1] if domain is Domain.WAVEFORMS else link.antennas


def read_domain(fields: Mapping[str, Any]) -> Domain:
    """The domain that a `global` object names, if this release can read its version of the extension."""
    extensions = fields.get("core:extensions")
    for extension in extensions if isinstance(extensions, list) else ():
        if isinstance(extension, dict) and extension.get("name") == "otfs":
            version = str(extension.get("version"))
            if version.partition(".")[0] not in map(str, VERSIONS):
                raise InputError(f"version {version!r:.20} of the otfs extension needs a newer leo-otfs")
    check_names("otfs:domain", [fields.get("otfs:domain")], list(Domain))
    return Domain(fields["otfs:domain"])


def read_link(fields: Mapping[str, Any]) -> Link:
    """The link in a `global` object."""
    table = fields.get("otfs:link")
    if not isinstance(table, dict):
        raise InputError("otfs:link is missing, or is not an object")
    link = Link.from_dict(table)
    if "otfs:pilots_sha256" not in fields:
        return link
    try:
        pilots = np.frombuffer(base64.b64decode(fields["otfs:pilots"]), "<c8")
        return Link.from_dict(table, pilots.reshape(link.air.devices, link.pilot_bins, link.doppler_bins))
    except (KeyError, TypeError, ValueError):
        raise InputError("the link has its own pilots, and they are missing or damaged: supply them") from None


def embed_pilots(link: Link) -> Json:
    """The `global` field that lets a recording carry a user's own pilots."""
    return {} if link.pilots is None else {"otfs:pilots": base64.b64encode(link.pilots.tobytes()).decode()}


def annotate(frame: Frame, position: int) -> list[Json]:
    """The annotations of a frame whose samples start at `position`: the frame's own, then one for each device."""
    own = describe_frame(frame, position)
    span = {key: own[key] for key in ("core:sample_start", "core:sample_count")}
    found = frame.detection.devices if frame.detection else ()
    return [
        own,
        *(span | describe_device(device, "truth") for device in frame.truth or ()),
        *(span | describe_device(device, "detection") for device in found),
    ]


def describe_frame(frame: Frame, position: int) -> Json:
    """The frame's own annotation."""
    own: Json = {
        "core:sample_start": position,
        "core:sample_count": frame.samples.size // channels(frame.link, frame.domain),
        "otfs:kind": "frame",
        "otfs:frame": int(frame.number),
        "otfs:source_start": int(frame.sample_start),
    }
    if frame.lost:
        own["otfs:lost"] = int(frame.lost)
    if frame.after_break:
        own["otfs:after_break"] = True
    if frame.tags:
        own["otfs:tags"] = plain_tags(frame.tags)  # again, since a dict can be changed in place
    if frame.time_ns is not None:
        own["otfs:time_ns"] = int(frame.time_ns)
    if frame.truth is not None:
        own["otfs:has_truth"] = True
    if frame.detection and frame.detection.noise_variance is not None:
        own["otfs:noise_variance"] = float(frame.detection.noise_variance)
    return own


def describe_device(device: Device, kind: str) -> Json:
    """One device's annotation, less its position."""
    fields: Json = {"otfs:kind": kind, "otfs:device": None if device.id is None else int(device.id)}
    if device.pilot is not None:
        fields["otfs:pilot"] = int(device.pilot)
    fields["otfs:paths"] = [
        list(map(float, (path.delay_s, path.doppler_hz, path.gain.real, path.gain.imag, *path.direction)))
        for path in device.paths
    ]
    if any(path.doppler_rate_hz_s for path in device.paths):
        fields["otfs:doppler_rates"] = [float(path.doppler_rate_hz_s) for path in device.paths]
    if device.packet:
        fields["otfs:payload"] = None if device.packet.payload is None else device.packet.payload.hex()
    if device.position:
        fields["otfs:position"] = [float(value) for value in vars(device.position).values()]
    return fields


@dataclass
class FrameNotes:
    """What the annotations say about one frame. `position` and `count` place its samples."""

    position: int
    count: int
    number: int
    sample_start: int
    lost: int = 0
    truth: tuple[Device, ...] | None = None
    found: tuple[Device, ...] = ()
    noise_variance: float | None = None
    tags: Json = field(default_factory=dict)
    time_ns: int | None = None
    after_break: bool = False

    def channel_count(self, link: Link, domain: Domain) -> int:
        """How many time steps of channel estimates follow the frame's samples: one a device, if it is compact."""
        if domain is not Domain.DETECTIONS:
            return 0
        return len(self.found) * (link.pilot_cells if self.count else 1)

    def frame(
        self, link: Link, domain: Domain, samples: np.ndarray, channel: np.ndarray, sample_rate: float | None
    ) -> Frame:
        """The frame, given its samples and channel estimates in any shape."""
        is_compact = domain is Domain.DETECTIONS and not self.count
        shape = no_grid(link).shape if is_compact else domain.shape(link)
        width = channels(link, domain)
        fits = samples.size == self.count * width and (shape[0] < 0 or samples.size == math.prod(shape))
        if not fits or channel.size != self.channel_count(link, domain) * width:
            raise InputError(f"frame {self.number} does not hold the number of samples that its link and domain need")
        return Frame(
            link,
            domain,
            samples.reshape(shape),
            number=self.number,
            sample_start=self.sample_start,
            lost=self.lost,
            sample_rate=sample_rate,
            truth=self.truth,
            detection=self._detection(link, channel) if domain is Domain.DETECTIONS else None,
            tags=self.tags,
            time_ns=self.time_ns,
            after_break=self.after_break,
        )

    def _detection(self, link: Link, channel: np.ndarray) -> Detection:
        if not self.count:
            signatures = channel.reshape(len(self.found), link.antennas)
            return CompactDetection(self.found, self.noise_variance, link=link, signatures=signatures)
        shape = (len(self.found), link.pilot_bins, link.doppler_bins, *link.array)
        return Detection(self.found, channel.reshape(shape), self.noise_variance)


def read_notes(annotations: Iterable[Any], link: Link, domain: Domain) -> FrameNotes | None:
    """Parse the annotations of one frame, in any order. None if there is no frame among them."""
    kinds: dict[str, list[Json]] = {"frame": [], "truth": [], "detection": []}
    for annotation in annotations:
        if isinstance(annotation, dict):
            kinds.get(str(annotation.get("otfs:kind")), []).append(annotation)
    if not kinds["frame"]:
        return None
    own = kinds["frame"][0]
    truth = read_devices(kinds["truth"], link) if own.get("otfs:has_truth") else ()
    return frame_notes(own, truth, read_devices(kinds["detection"], link) if domain is Domain.DETECTIONS else ())


def frame_notes(own: Json, truth: tuple[Device, ...], found: tuple[Device, ...]) -> FrameNotes:
    """Parse a frame's own annotation, given its devices."""
    noise = own.get("otfs:noise_variance")
    tags = own.get("otfs:tags", {})
    time_ns = own.get("otfs:time_ns")
    if not isinstance(tags, dict):
        raise InputError("otfs:tags must be an object")
    return FrameNotes(
        position=_count(own, "core:sample_start"),
        count=_count(own, "core:sample_count"),
        number=_count(own, "otfs:frame"),
        sample_start=_count(own, "otfs:source_start"),
        lost=_count(own, "otfs:lost", 0),
        truth=truth if own.get("otfs:has_truth") else None,
        found=found,
        noise_variance=None if noise is None else check_number("otfs:noise_variance", noise, 0),
        tags=tags,
        time_ns=None if time_ns is None else check_integer("otfs:time_ns", time_ns, -(2**63), 2**63 - 1),
        after_break=own.get("otfs:after_break") is True,
    )


def _count(own: Json, key: str, default: int | None = None) -> int:
    """A field that counts something. The first test only saves time on a value that is good."""
    value = own.get(key, default)
    return value if type(value) is int and 0 <= value <= 2**63 else check_integer(key, value, 0, 2**63)


def read_devices(annotations: list[Json], link: Link) -> tuple[Device, ...]:
    """The devices in some annotations, by rising id."""
    return by_id(_read_device(annotation, link) for annotation in annotations)


def _read_device(annotation: Json, link: Link) -> Device:
    device, pilot = _read_id_and_pilot(annotation, link)
    try:
        return Device(device, _read_paths(annotation), _read_packet(annotation), pilot, _read_position(annotation))
    except (KeyError, TypeError, ValueError, OverflowError):
        raise InputError(f"the paths or payload of device {device} are malformed") from None


def _read_id_and_pilot(annotation: Json, link: Link) -> tuple[int | None, int | None]:
    """With shared pilots, a detection's id is whatever its packet said, or None if its CRC failed."""
    device = annotation.get("otfs:device")
    if not link.shared_pilots:
        return check_integer("otfs:device", device, 0, link.devices - 1), None
    pilot = check_integer("otfs:pilot", annotation.get("otfs:pilot"), 0, link.shared_pilots - 1)
    if device is None and annotation.get("otfs:kind") == "detection":
        return None, pilot
    return check_integer("otfs:device", device, 0, 256**link.id_bytes - 1), pilot


def _read_position(annotation: Json) -> Position | None:
    values = annotation.get("otfs:position")
    return None if values is None else Position(*(check_number("otfs:position", value) for value in values))


def _read_paths(annotation: Json) -> tuple[Path, ...]:
    rows = [list(map(float, row)) for row in annotation["otfs:paths"]]
    rates = list(map(float, annotation.get("otfs:doppler_rates", [0] * len(rows))))
    if not math.isfinite(sum(map(sum, rows)) + sum(rates)):
        raise ValueError
    return tuple(
        Path(delay, doppler, complex(i, q), (oy, oz), rate)
        for (delay, doppler, i, q, oy, oz), rate in zip(rows, rates, strict=True)
    )


def _read_packet(annotation: Json) -> Packet | None:
    if "otfs:payload" not in annotation:
        return None
    payload = annotation["otfs:payload"]
    return Packet(None if payload is None else bytes.fromhex(payload))
