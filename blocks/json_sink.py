"""Detections for a program to read."""

import json
import sys
from typing import Any, TextIO

from blocks.runtime.block import Port, Sink
from blocks.runtime.frame import SATELLITE, Domain, Frame, is_missed_burst
from blocks.stream.utc import format_utc
from otfs_dsp import Device, Path

FORMAT_VERSION = 1

_to_json = json.JSONEncoder(allow_nan=False, check_circular=False).encode


class JsonSink(Sink):
    """Prints one line of JSON for each frame; docs/formats.md lists the fields."""

    needs_grids = False
    input = Port(Domain.DETECTIONS)

    def __init__(self, file: TextIO | None = None) -> None:
        self.file = file

    def consume(self, frame: Frame) -> None:
        assert frame.detection
        if is_missed_burst(frame):
            return
        line = {
            "version": FORMAT_VERSION,
            "frame": frame.number,
            "sample_start": frame.sample_start,
            **({} if frame.time_ns is None else {"time": format_utc(frame.time_ns)}),
            "noise_variance": frame.detection.noise_variance,
            "devices": [_device(device, frame) for device in frame.detection.devices],
        }
        print(_to_json(line), file=self.file or sys.stdout, flush=True)


def _device(device: Device, frame: Frame) -> dict[str, Any]:
    fields: dict[str, Any] = {"id": device.id}
    if device.pilot is not None:
        fields["pilot"] = device.pilot
    if device.paths:
        fields |= _path(device.strongest)
    fields["snr_db"] = frame.snr_db(device)
    if SATELLITE in frame.tags:
        fields["position"] = device.position and vars(device.position)
    if device.packet:
        fields["payload"] = None if device.packet.payload is None else device.packet.payload.hex()
    return fields | {"paths": [_path(path) for path in device.paths]}


def _path(path: Path) -> dict[str, Any]:
    gain = [path.gain.real, path.gain.imag]
    fields = {"delay_s": path.delay_s, "doppler_hz": path.doppler_hz, "direction": list(path.direction), "gain": gain}
    return fields | ({"doppler_rate_hz_s": path.doppler_rate_hz_s} if path.doppler_rate_hz_s else {})
