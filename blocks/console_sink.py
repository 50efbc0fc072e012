"""Detections for a person to read."""

import sys
from typing import TextIO

from blocks.runtime.block import Port, Sink
from blocks.runtime.frame import Domain, Frame
from otfs_dsp import Device, Packet
from otfs_dsp.metrics import decibels

HEADINGS = "frame", "device", "delay ns", "Doppler Hz", "direction", "gain dB", "packet"
_ROW = "{:>5}  {:>6}  {:>8}  {:>10}  {:>13}  {:>7}  {}"
_HEX_BYTES = 8


class ConsoleSink(Sink):
    """Prints a table with a row for each detected device: its strongest path, and its packet if one was decoded."""

    input = Port(Domain.DETECTIONS)

    def __init__(self, file: TextIO | None = None) -> None:
        self.file = file
        self.start()

    def start(self) -> None:
        self._headed = False

    def consume(self, frame: Frame) -> None:
        assert frame.detection
        rows = [_ROW.format(frame.number, *device_columns(device)) for device in frame.detection.devices]
        rows = rows or [f"{frame.number:>5}  no device"]
        if not self._headed:
            decoded = any(device.packet for device in frame.detection.devices) or not frame.detection.devices
            rows.insert(0, _ROW.format(*HEADINGS[:-1], HEADINGS[-1] if decoded else ""))
            self._headed = True
        file = self.file or sys.stdout
        encoding = getattr(file, "encoding", None) or "utf-8"
        text = "\n".join(row.rstrip() for row in rows)
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=file, flush=True)


def device_columns(device: Device) -> list[str]:
    """A device's id, delay, Doppler, direction, gain and packet, as text."""
    if not device.paths:
        return [str(device.id), "", "", "", "", describe_packet(device.packet)]
    path = device.strongest
    direction = "{:+.3f} {:+.3f}".format(*path.direction)
    numbers = f"{path.delay_s * 1e9:.1f}", f"{path.doppler_hz:.0f}", direction, f"{decibels(abs(path.gain) ** 2):.1f}"
    return [str(device.id), *numbers, describe_packet(device.packet)]


def describe_packet(packet: Packet | None) -> str:
    """UTF-8 text in quotes, with whatever is not printable escaped; other bytes as the start of their hex."""
    if packet is None:
        return ""
    if packet.payload is None:
        return "CRC failed"
    try:
        return repr(packet.payload.decode())
    except UnicodeDecodeError:
        more = "..." * (len(packet.payload) > _HEX_BYTES)
        return f"{len(packet.payload)} bytes {packet.payload[:_HEX_BYTES].hex()}{more}"
