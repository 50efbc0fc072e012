"""Writes a recording so that it replays at every moment.

The metadata is written first, marked unfinished. Each frame then appends its samples to the data file and its
annotations to a journal. Closing folds the journal into new metadata, which replaces the old in one step.
"""

import hashlib
import json
import logging
import math
import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np

from blocks.recording.dataset import DATA, JOURNAL, META, base_name
from blocks.runtime import metadata
from blocks.runtime.frame import Domain, Frame
from blocks.runtime.metadata import Json
from otfs_dsp import InputError, Link
from otfs_dsp.errors import check_names
from otfs_dsp.link import SPEED_OF_LIGHT

log = logging.getLogger("otfs")

DATATYPES = ("cf32_le", "ci16_le")
_to_json = json.JSONEncoder(allow_nan=False).encode


class RecordingWriter:
    """The recording `base`.sigmf-meta and `base`.sigmf-data. Nothing is touched until the first frame comes."""

    def __init__(self, base: str | os.PathLike[str], datatype: str, overwrite: bool, description: str | None) -> None:
        check_names("datatype", [datatype], DATATYPES)
        stem = base_name(base)
        self.meta, self.data, self.journal = (Path(stem + suffix) for suffix in (META, DATA, JOURNAL))
        self._datatype, self._overwrite, self._description = datatype, overwrite, description
        self._first: Frame | None = None
        self._detections: IO[str] | None = None
        self._files = ExitStack()
        self._reset()
        self.check()

    def _reset(self) -> None:
        self._hash = hashlib.sha512()
        self._sizes = 0, 0  # of the data and the journal, after the last whole frame
        self._position = self._clipped = 0

    def check(self) -> None:
        """Refuse to replace a recording unless that was asked for."""
        for path in (self.meta, self.data):
            if os.path.lexists(path) and not self._overwrite:
                raise InputError(f"{path} already exists; choose another name, or ask to overwrite it")

    def write(self, frame: Frame) -> None:
        """Append one frame."""
        if self._first is None:
            self._open(frame)
        arrays = [frame.samples, frame.detection.channel] if frame.detection else [frame.samples]
        try:
            hashed = self._hash.copy()
            for array in map(self._encode, arrays):
                _write_all(self._data_file, array)
                hashed.update(array)
            _write_all(self._journal_file, (_to_json(metadata.annotate(frame, self._position)) + "\n").encode())
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self.data)) from None
        self._hash, self._sizes = hashed, (self._data_file.tell(), self._journal_file.tell())
        self._position += sum(array.size for array in arrays) // metadata.channels(frame.link, frame.domain)

    def add_detections(self, frame: Frame) -> None:
        """Annotate the frame of the same number with this one's detections. Numbers must rise."""
        self._detections = self._detections or tempfile.TemporaryFile("w+")  # noqa: SIM115 (closed with the recording)
        found = frame.detection.devices if frame.detection else ()
        self._detections.write(
            _to_json([frame.number, [metadata.describe_device(d, "detection") for d in found]]) + "\n"
        )

    def close(self) -> None:
        """Drop any half-written frame, and complete the metadata."""
        with self._files:
            if self._detections:
                self._files.callback(self._detections.close)
            first, self._first = self._first, None
            if first:
                self._data_file.truncate(self._sizes[0])
                self._journal_file.truncate(self._sizes[1])
                self._replace_meta(
                    first, {"core:sha512": self._hash.hexdigest()}, self._captures(first), self._notes(first)
                )
                self.journal.unlink()
                if self._clipped:
                    log.warning("%s: %d values were past full scale, and were clipped", self.data, self._clipped)
            self._detections = None

    def _open(self, frame: Frame) -> None:
        if self._datatype != "cf32_le" and frame.domain is Domain.DETECTIONS:
            raise InputError("channel estimates do not fit an integer's full scale; record detections as cf32_le")
        self.check()
        self.meta.parent.mkdir(parents=True, exist_ok=True)
        if self._overwrite:  # new files, so that whoever is reading the old ones can finish
            self.meta.unlink(missing_ok=True)
            self.data.unlink(missing_ok=True)
        self._data_file = self._files.enter_context(self.data.open("xb", buffering=0))
        self._journal_file = self._files.enter_context(self.journal.open("wb", buffering=0))
        self._reset()
        self._replace_meta(frame, {"otfs:unfinished": True}, [_capture(frame, 0, 0)], [])
        self._first = frame

    def _encode(self, values: np.ndarray) -> Any:
        parts = np.ascontiguousarray(values, "<c8").reshape(-1).view("<f4")
        if self._datatype == "ci16_le":
            levels = np.rint(np.nan_to_num(parts) * np.float32(32768))
            self._clipped += int(np.count_nonzero((levels < -32768) | (levels > 32767)))
            parts = np.clip(levels, -32768, 32767).astype("<i2")
        return parts.view(np.uint8)

    def _replace_meta(self, first: Frame, extra: Json, captures: Iterable[Json], annotations: Iterable[Json]) -> None:
        from sigmf.validate import validate  # slow to import, and replay does not need it

        fields = self._global(first) | extra
        validate({"global": fields, "captures": [_capture(first, 0, 0)], "annotations": []})
        draft = self.meta.with_name(self.meta.name + ".tmp")
        try:
            with draft.open("w", encoding="utf-8") as file:
                file.write('{"global": {\n' + ",\n".join(f'  "{k}": {_to_json(v)}' for k, v in fields.items()) + "\n}")
                for key, entries in (("captures", captures), ("annotations", annotations)):
                    file.write(f',\n"{key}": [')
                    file.writelines(f"{',' * bool(i)}\n  {_to_json(entry)}" for i, entry in enumerate(entries))
                    file.write("\n]")
                file.write("}\n")
            draft.replace(self.meta)
        finally:
            draft.unlink(missing_ok=True)

    def _global(self, frame: Frame) -> Json:
        fields = metadata.describe_stream(frame.link, frame.domain, frame.sample_rate) | metadata.embed_pilots(
            frame.link
        )
        fields |= {"core:datatype": self._datatype, "core:recorder": "leo-otfs"}
        if description := self._description or (frame.truth is not None and "Synthetic IQ from the leo-otfs emulator."):
            fields["core:description"] = description
        if frame.domain is not Domain.WAVEFORMS:
            fields["core:extensions"].append({"name": "spatial", "version": "1.1.0", "optional": True})
            fields |= {"spatial:num_elements": frame.link.antennas, "spatial:channel_index": 0}
        return fields

    def _frames(self) -> Iterator[list[Json]]:
        with self.journal.open() as file:
            yield from map(json.loads, file)

    def _captures(self, first: Frame) -> Iterator[Json]:
        """A capture for each run of antenna samples that are unbroken in time."""
        yield _capture(first, 0, 0)
        missing, expected = 0, None
        for own, *_ in self._frames() if first.domain in (Domain.STREAM, Domain.ANTENNA_IQ) else ():
            gap = 0 if expected is None else own.get("otfs:lost") or max(own["otfs:source_start"] - expected, 0)
            expected = own["otfs:source_start"] + own["core:sample_count"]
            if gap:
                missing += gap
                yield _capture(first, own["core:sample_start"], missing, geometry=False)

    def _notes(self, first: Frame) -> Iterator[Json]:
        """The journal's annotations and the added detections, labelled for viewers."""
        if self._detections:
            self._detections.seek(0)
        added = map(json.loads, self._detections or ())
        number, found = -1.0, []
        for own, *devices in self._frames():
            while number < own["otfs:frame"]:
                number, found = next(added, (math.inf, []))
            span = {key: own[key] for key in ("core:sample_start", "core:sample_count")}
            devices += [span | device for device in found if number == own["otfs:frame"]]
            yield own | {"core:label": f"{'chunk' if first.domain is Domain.STREAM else 'frame'} {own['otfs:frame']}"}
            yield from (_labelled(first.link, device) for device in devices)


def _write_all(file: IO[bytes], data: Any) -> None:
    view = memoryview(data)
    while view.nbytes:
        view = view[file.write(view) :]


def _capture(frame: Frame, position: int, missing: int, geometry: bool = True) -> Json:
    link = frame.link
    capture: Json = {"core:sample_start": position, "core:global_index": position + missing}
    capture["core:frequency"] = link.carrier_hz
    if geometry and frame.domain in (Domain.STREAM, Domain.ANTENNA_IQ, Domain.DELAY_DOPPLER):
        pitch = SPEED_OF_LIGHT / link.carrier_hz / 2
        capture["spatial:element_geometry"] = [{"point": [0, y * pitch, z * pitch]} for y, z in np.ndindex(link.array)]
    return capture


def _labelled(link: Link, device: Json) -> Json:
    """A device's annotation with what viewers show: a label, the band, and the bearing of its strongest path."""
    shown: Json = {
        "core:label": f"{'device' if device['otfs:kind'] == 'detection' else 'truth'} {device['otfs:device']}"
    }
    if device["otfs:paths"]:
        delay, doppler, _, _, oy, oz = max(device["otfs:paths"], key=lambda path: math.hypot(path[2], path[3]))
        shown["core:comment"] = f"delay {delay * 1e9:.0f} ns, Doppler {doppler:.0f} Hz"
        shown["core:freq_lower_edge"] = link.carrier_hz + doppler - link.sample_rate / 2
        shown["core:freq_upper_edge"] = link.carrier_hz + doppler + link.sample_rate / 2
        if math.hypot(oy, oz) <= 1:  # the paper's scenario also draws cosines that no real direction has
            azimuth = math.degrees(math.atan2(-oy, math.sqrt(max(1 - oy * oy - oz * oz, 0)))) % 360
            shown["spatial:signal_bearing"] = {"azimuth": azimuth, "elevation": math.degrees(math.asin(oz))}
    return device | shown
