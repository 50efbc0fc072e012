from rich.cells import cell_len

from blocks import ConsoleSink
from tests.blocks.fleet_frames import burst
from tests.blocks.results import decoded, printed, with_packets


def test_console_shows_text_safely_and_a_failed_crc_as_such():
    (frame,) = decoded(frames=1)
    heading, *rows = printed(ConsoleSink, [with_packets(frame, "é\x1b[2J\n\u202e".encode(), None, b"\xff" * 20)])
    assert heading.split()[:2] == ["frame", "device"]
    assert [int(row.split()[1]) for row in rows] == frame.detection.ids
    endings = r"'é\x1b[2J\n\u202e'", "CRC failed", "20 bytes ffffff..."
    assert all(map(str.endswith, rows, endings))


def test_a_burst_with_a_clock_and_a_ten_digit_id_fits_80_columns_and_no_text_is_lost(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    text = "潮位" * 30
    payloads = bytes(range(24)), b"\0\1", b"tide ok", None, text.encode()
    frames = [burst(123_456 + i, 2**32 - 1, payload) for i, payload in enumerate(payloads)]
    day, heading, *rows = printed(ConsoleSink, frames)
    assert max(map(cell_len, [day, heading, *rows])) <= 80
    assert "2025-03-01" in day and heading.split()[:3] == ["burst", "device", "time"]
    assert rows[0].split()[:3] == ["123456", "4294967295", "12:02:03.456"] and rows[3].split()[1] == "?"
    assert all(map(str.endswith, rows, ["24 bytes 0001...", "2 bytes 0001", "'tide ok'", "CRC failed"]))
    assert "".join(row.strip() for row in rows[5:]) == repr(text)
    assert "2025-03-02" in printed(ConsoleSink, [frames[0], burst(86_400_000, 7, b"")])[3]
