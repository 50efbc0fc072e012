"""Detections for a person to read."""

import sys
from typing import TextIO

from blocks.recording.utc import format_utc
from blocks.runtime.block import Port, Sink
from blocks.runtime.frame import Domain, Frame, is_missed_burst
from otfs_dsp import Device, Packet
from otfs_dsp.metrics import decibels

HEADINGS = "frame", "device", "delay ns", "Doppler Hz", "direction", "gain dB", "packet"
_ROW = "{:>5}  {:>6}  {:>8}  {:>10}  {:>13}  {:>7}  {}"
_HEX_BYTES = 8


class ConsoleSink(Sink):
    """Prints a table with a row for each detected device: its strongest path, and its time and packet if known."""

    takes_turns = True
    input = Port(Domain.DETECTIONS)

    def __init__(self, file: TextIO | None = None) -> None:
        self.file = file
        self.start()

    def start(self) -> None:
        self._headed = self._timed = False

    def consume(self, frame: Frame) -> None:
        assert frame.detection
        if is_missed_burst(frame):
            return
        if frame.time_ns is not None and not self._timed:
            self._headed, self._timed = False, True
        time = time_column(frame.time_ns)
        rows = [self._row([str(frame.number), *device_columns(device)], time) for device in frame.detection.devices]
        rows = rows or [f"{frame.number:>5}  no device  {time}"]
        if not self._headed:
            decoded = any(device.packet for device in frame.detection.devices) or not frame.detection.devices
            rows.insert(0, self._row([*HEADINGS[:-1], HEADINGS[-1] if decoded else ""], "time"))
            self._headed = True
        file = self.file or sys.stdout
        encoding = getattr(file, "encoding", None) or "utf-8"
        text = "\n".join(row.rstrip() for row in rows)
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=file, flush=True)

    def _row(self, columns: list[str], time: str) -> str:
        return _ROW.format(*columns[:-1], f"{time:<27}  {columns[-1]}" if self._timed else columns[-1])


def time_column(time_ns: int | None) -> str:
    """UTC to the microsecond, or nothing."""
    return "" if time_ns is None else format_utc(time_ns, 6)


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
        more = "..." if len(packet.payload) > _HEX_BYTES else ""
        return f"{len(packet.payload)} bytes {packet.payload[:_HEX_BYTES].hex()}{more}"
