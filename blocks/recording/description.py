"""The metadata of a recording that we write: its `global` object, its captures and its annotations."""

import heapq
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain, pairwise
from typing import Any

from blocks.recording.saving import RECORDER
from blocks.recording.spatial import element_geometry
from blocks.runtime import metadata
from blocks.runtime.frame import Domain, Frame
from blocks.runtime.metadata import Json
from blocks.stream.clock import SECOND_NS
from blocks.stream.source_setup import SourceSetup
from blocks.stream.utc import format_utc
from otfs_dsp import Link

PROVENANCE = ("core:description", "core:author", "core:license", "core:hw", "core:geolocation")
"""The `global` fields that a recording takes over from the capture that it was made from."""
BASES = "otfs:basis"
"""The `global` field that says where the rate, centre, clock and sample type of that capture came from."""
_MAX_DISORDER = 256  # a judgement: the detections by which one may come late, and still be put in its place

Found = tuple[int, int, list[Json]]
"""A detector's frame: its number, its `sample_start`, and an annotation for each device."""


@dataclass(frozen=True)
class Description:
    """What the metadata says beyond what the frames do. See SigmfSink for the attributes."""

    datatype: str
    provenance: Json = field(default_factory=dict)
    frequency_hz: float | None = None
    source_rate: float | None = None
    setup: SourceSetup | None = None

    def fields(self, first: Frame) -> Json:
        """The `global` object of a recording that starts with this frame."""
        fields = metadata.describe_stream(first.link, first.domain, first.sample_rate)
        fields |= metadata.embed_pilots(first.link) | {"core:datatype": self.datatype, "core:recorder": RECORDER}
        if first.truth is not None:
            fields["core:description"] = "Synthetic IQ from the leo-otfs emulator."
        if first.domain is not Domain.WAVEFORMS:
            fields["core:extensions"].append({"name": "spatial", "version": "1.1.0", "optional": True})
            fields |= {"spatial:num_elements": first.link.antennas, "spatial:channel_index": 0}
        if self.setup:
            fields[BASES] = self.setup.bases()
            if self.setup.clock.value is None:  # no time was assumed, either
                del fields[BASES]["clock"]
        return fields | self.provenance

    def captures(self, first: Frame, journal: Iterable[list[Json]]) -> Iterator[Json]:
        """A capture for each run of antenna samples that is unbroken in time. Indices are at the recording's rate."""
        station: Json = {}  # which every capture repeats, since SigMF scopes its fields to its own samples
        if first.domain is not Domain.WAVEFORMS:
            station["spatial:element_geometry"] = element_geometry(first.link)
        if "core:geolocation" in self.provenance:
            station["core:geolocation"] = self.provenance["core:geolocation"]
        yield self._capture(first, 0, 0, first.time_ns) | station
        if first.domain not in (Domain.STREAM, Domain.ANTENNA_IQ):
            return
        missing = 0
        for before, own in pairwise(notes[0] for notes in journal):
            gap, is_retimed = self._gap(first, before, own)
            missing += gap
            if gap or is_retimed or own.get("otfs:after_break"):
                yield self._capture(first, own["core:sample_start"], missing, own.get("otfs:time_ns")) | station

    def annotations(
        self, first: Frame, journal: Iterable[list[Json]], found: Iterable[Found], length: int
    ) -> Iterator[Json]:
        """The journal's annotations and what a detector `found`, labelled for viewers. There are `length` samples."""
        is_stream = first.domain is Domain.STREAM
        word = "chunk" if is_stream else "frame"
        merged = _by_position(first, journal, found, length) if is_stream else _by_number(journal, found)
        for note in merged:
            if note["otfs:kind"] == "frame":
                yield note | {"core:label": f"{word} {note['otfs:frame']}"}
            else:
                yield _labelled(first.link, note)

    def _capture(self, first: Frame, position: int, missing: int, time_ns: int | None) -> Json:
        capture: Json = {"core:sample_start": position, "core:global_index": position + missing}
        is_off_centre = first.domain is Domain.STREAM and self.frequency_hz
        capture["core:frequency"] = self.frequency_hz if is_off_centre else first.link.carrier_hz
        if time_ns is not None:
            capture["core:datetime"] = format_utc(time_ns)
        return capture

    def _gap(self, first: Frame, before: Json, own: Json) -> tuple[int, bool]:
        """The samples left out between two frames, negative if they overlap; and whether the clock says otherwise."""
        rate = first.sample_rate or first.link.sample_rate
        is_stream = first.domain is Domain.STREAM
        ratio = 1 if is_stream else (self.source_rate or rate) / rate
        stored = own["core:sample_start"] - before["core:sample_start"]
        passed = round((own["otfs:source_start"] - before["otfs:source_start"]) / ratio)
        if own.get("otfs:lost") or passed <= 0:  # a source may count afresh
            passed = stored + own.get("otfs:lost", 0)
        if "otfs:time_ns" not in own or "otfs:time_ns" not in before:
            return passed - stored, "otfs:time_ns" in own
        timed = round((own["otfs:time_ns"] - before["otfs:time_ns"]) * rate / SECOND_NS)
        if timed > passed and not is_stream:  # only a frame's time shows what its source had lost
            passed = timed
        return passed - stored, timed != passed


def provenance(fields: Mapping[str, Any]) -> Json:
    """Those of a capture's fields that say where it came from, mended so that they are valid SigMF."""
    kept: Json = {key: str(fields[key]) for key in PROVENANCE if key != "core:geolocation" and fields.get(key)}
    match fields.get("core:geolocation"):
        case {"coordinates": [*place]} if len(place) in (2, 3) and all(map(_is_finite, place)):
            kept["core:geolocation"] = {"type": "Point", "coordinates": place}
    return kept


def _is_finite(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e300


def _by_number(journal: Iterable[list[Json]], found: Iterable[Found]) -> Iterator[Json]:
    """Each frame's annotations, and the detections of the frame of the same number."""
    found = iter(found)
    number: float = -1
    devices: list[Json] = []
    for notes in journal:
        own = notes[0]
        while number < own["otfs:frame"]:
            number, _, devices = next(found, (math.inf, 0, []))
        yield from notes
        if number == own["otfs:frame"]:
            span = {key: own[key] for key in ("core:sample_start", "core:sample_count")}
            yield from (span | device for device in devices)


def _by_position(first: Frame, journal: Iterable[list[Json]], found: Iterable[Found], length: int) -> Iterator[Json]:
    """Each chunk's annotations, and the detections that start before the next annotated chunk does."""
    link = first.link
    count = round(link.frame_samples * (first.sample_rate or link.sample_rate) / link.sample_rate)
    waiting = _in_order(found, count)
    place, devices = next(waiting, (None, []))
    lap = 0
    last_start = -1
    for notes, following in pairwise(chain(journal, [[{"core:sample_start": length}]])):
        yield from notes
        position = notes[0]["core:sample_start"]
        start = notes[0]["otfs:source_start"]
        if start < last_start:
            lap += 1
        last_start = start
        last_position = position
        end = start + following[0]["core:sample_start"] - position
        while place is not None and place < (lap, end):
            last_position = max(position + place[1] - start, last_position) if place[0] == lap else last_position
            span = {"core:sample_start": last_position, "core:sample_count": min(count, length - last_position)}
            yield from (span | device for device in devices)
            place, devices = next(waiting, (None, []))


def _in_order(found: Iterable[Found], frame_samples: int) -> Iterator[tuple[tuple[int, int], list[Json]]]:
    """((lap, sample_start), devices), rising. A lap ends where the source starts to count afresh."""
    held: list[tuple[tuple[int, int], int, list[Json]]] = []
    lap = 0
    last = -math.inf
    for serial, (_, start, devices) in enumerate(found):
        if start < last - frame_samples:
            lap += 1
        last = start
        heapq.heappush(held, ((lap, start), serial, devices))
        if len(held) > _MAX_DISORDER:
            yield heapq.heappop(held)[::2]
    yield from (entry[::2] for entry in sorted(held))


def _labelled(link: Link, device: Json) -> Json:
    """A device's annotation with what viewers show: a label, the band, and the bearing of its strongest path."""
    word = "device" if device["otfs:kind"] == "detection" else "truth"
    shown: Json = {"core:label": f"{word} {'?' if device['otfs:device'] is None else device['otfs:device']}"}
    if device["otfs:paths"]:
        delay, doppler, _, _, oy, oz = max(device["otfs:paths"], key=lambda path: math.hypot(path[2], path[3]))
        half_band = (1 + link.rolloff) * link.sample_rate / 2
        shown["core:comment"] = f"delay {delay * 1e9:.0f} ns, Doppler {doppler:.0f} Hz"
        shown["core:freq_lower_edge"] = link.carrier_hz + doppler - half_band
        shown["core:freq_upper_edge"] = link.carrier_hz + doppler + half_band
        bearing = _bearing(link, oy, oz)
        if bearing:
            shown["spatial:signal_bearing"] = bearing
    return device | shown


def _bearing(link: Link, oy: float, oz: float) -> Json:
    """The angles of a direction that the array can measure. A level row takes its devices to be level with it."""
    has_y, has_z = link.places.max(axis=0) > link.places.min(axis=0)
    if math.hypot(oy, oz) > 1:  # the paper's scenario also draws cosines that no real direction has
        return {}
    azimuth = math.degrees(math.atan2(-oy, math.sqrt(max(1 - oy * oy - oz * oz, 0)))) % 360
    return ({"azimuth": azimuth} if has_y else {}) | ({"elevation": math.degrees(math.asin(oz))} if has_z else {})
