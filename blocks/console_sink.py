"""Detections for a person to read."""

import shutil
import sys
from typing import TextIO

from blocks.report.words import describe_packet, device_name, frame_word, position_cells, time_of_day
from blocks.runtime.block import Port, Sink
from blocks.runtime.frame import SATELLITE, Domain, Frame, is_missed_burst
from blocks.stream.utc import format_utc
from otfs_dsp import Device, Link
from otfs_dsp.metrics import decibels

_MIN_WIDTH = 80  # columns; a wider terminal shows more of a packet
_INDENT = " " * 7  # before a text that did not fit in its row
_DAY_NS = 86_400 * 10**9
_DATE_LENGTH = len("2025-03-01")


class ConsoleSink(Sink):
    """Prints a table with a row for each detected device: its strongest path, and its time and packet if known.

    No line is wider than 80 columns, or than the terminal if that is wider. A text that does not fit in its row follows
    below it, and a binary payload is cut. `JsonSink` gives everything.
    """

    needs_grids = False
    input = Port(Domain.DETECTIONS)

    def __init__(self, file: TextIO | None = None) -> None:
        self.file = file
        self.start()

    def start(self) -> None:
        self._table: _Table | None = None
        self._day: int | None = None

    def consume(self, frame: Frame) -> None:
        assert frame.detection
        if is_missed_burst(frame):
            return
        file = self.file or sys.stdout
        lines = []
        if frame.time_ns is not None and frame.time_ns // _DAY_NS != self._day:
            self._day = frame.time_ns // _DAY_NS
            self._table = None
            lines.append(f"Times are UTC, on {format_utc(frame.time_ns)[:_DATE_LENGTH]}.")
        if self._table is None:
            encoding = getattr(file, "encoding", None) or "utf-8"
            self._table = _Table(frame.link, self._day is not None, SATELLITE in frame.tags, encoding)
            lines.append(self._table.heading(frame))
        lines += self._table.rows(frame)
        print("\n".join(lines), file=file, flush=True)


class _Table:
    """The columns for one link. The time, where there is a clock, takes the place of the delay.

    A burst has no delay column either, since its delays count from its own first arrival. A position, where there
    is one, takes the place of the path.
    """

    def __init__(self, link: Link, has_clock: bool, is_located: bool, encoding: str) -> None:
        self._word = frame_word(link)
        self._encoding = encoding
        self._width = max(shutil.get_terminal_size().columns, _MIN_WIDTH)
        self._separator = " " if has_clock else "  "
        self._columns = {self._word: 5, "device": max(len(str(link.devices - 1)), 6)}  # widths, by heading
        if has_clock:
            self._columns["time"] = 12
        elif link.slotted:
            self._columns["delay ns"] = 8
        if is_located:
            self._columns |= {"latitude": 8, "longitude": 9, "error km": 8}
        else:
            self._columns |= {"Doppler Hz": 10, "direction": 13, "gain dB": 7}

    def heading(self, first: Frame) -> str:
        """The line above the rows. It has no packet column if the first frame was not decoded."""
        assert first.detection
        devices = first.detection.devices
        is_decoded = not devices or any(device.packet for device in devices)
        start = self._aligned({heading: heading for heading in self._columns})
        return start + "packet" if is_decoded else start.rstrip()

    def rows(self, frame: Frame) -> list[str]:
        """The lines for a frame's devices."""
        assert frame.detection
        if not frame.detection.devices:
            return [f"{frame.number:>5}  no device  {time_of_day(frame.time_ns)}".rstrip()]
        return [line for device in frame.detection.devices for line in self._row(frame, device)]

    def _row(self, frame: Frame, device: Device) -> list[str]:
        from rich.cells import cell_len, chop_cells  # some characters are two columns wide

        cells = {self._word: str(frame.number), "device": device_name(device), "time": time_of_day(frame.time_ns)}
        if device.paths:
            path = device.strongest
            cells["delay ns"] = f"{path.delay_s * 1e9:.1f}"
            cells["Doppler Hz"] = str(round(path.doppler_hz))
            cells["direction"] = "{:+.3f} {:+.3f}".format(*path.direction)
            cells["gain dB"] = f"{decibels(abs(path.gain) ** 2):.1f}"
        start = self._aligned(cells | position_cells(device))
        room = self._width - len(start)
        packet = describe_packet(device.packet, room)
        packet = packet.encode(self._encoding, "backslashreplace").decode(self._encoding)
        if cell_len(packet) <= room:
            return [(start + packet).rstrip()]
        return [start.rstrip(), *(_INDENT + piece for piece in chop_cells(packet, self._width - len(_INDENT)))]

    def _aligned(self, cells: dict[str, str]) -> str:
        """A line up to where its packet starts."""
        return "".join(cells.get(name, "").rjust(width) + self._separator for name, width in self._columns.items())
