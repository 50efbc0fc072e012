import io
import json
import os
import re
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from blocks import ConsoleSink, EstimatesSink, JsonSink, PacketDecoder, ReportSink, ScoringSink
from blocks.report.history import History
from otfs_dsp import Detection, Device, InputError, Packet
from otfs_dsp.channel import angle_channel
from tests.support import SMALL, detections


def decoded(message=None, frames=2):
    return list(PacketDecoder(SMALL).process(detections(frames=frames, message=message)))


def with_packets(frame, *payloads):
    devices = tuple(replace(d, packet=Packet(p)) for d, p in zip(frame.detection.devices, payloads, strict=True))
    return frame.replace(detection=replace(frame.detection, devices=devices))


def printed(sink, frames):
    file = io.StringIO()
    sink(file).drain(frames)
    return file.getvalue().splitlines()


def test_console_shows_text_safely_and_a_failed_crc_as_such():
    (frame,) = decoded(frames=1)
    heading, *rows = printed(ConsoleSink, [with_packets(frame, "é\x1b[2J\n\u202e".encode(), None, b"\xff" * 20)])
    assert heading.split()[:2] == ["frame", "device"]
    assert [int(row.split()[1]) for row in rows] == frame.detection.ids
    endings = r"'é\x1b[2J\n\u202e'", "CRC failed", "20 bytes ffffffffffffffff..."
    assert all(map(str.endswith, rows, endings))


def test_json_lines_follow_the_contract():
    frames = decoded("hi")
    lines = list(map(json.loads, printed(JsonSink, [frames[0], with_packets(frames[1], None, b"", b"\x01")])))
    assert [(line["frame"], line["sample_start"]) for line in lines] == [(0, 0), (1, SMALL.frame_samples)]
    first, true = lines[0]["devices"][0], frames[0].truth[0]
    assert (first["id"], first["payload"], first["delay_s"]) == (true.id, "6869", pytest.approx(true.strongest.delay_s))
    assert first["direction"] == pytest.approx(true.strongest.direction, abs=0.03)
    assert [device["payload"] for device in lines[1]["devices"]] == [None, "", "01"]


def test_scoring_counts_each_kind_of_error():
    (frame,) = decoded(frames=1)
    right, wrong, missed = frame.truth
    stranger = Device(min(set(range(8)) - {right.id, wrong.id, missed.id}))
    channels = np.array([angle_channel(SMALL, device.paths) for device in (right, wrong, stranger)])
    detection = Detection((right, replace(wrong, packet=Packet(b"?")), stranger), channels)
    sink = ScoringSink()
    sink.drain([frame.replace(detection=detection), frame.replace(truth=None)])
    result = sink.score
    assert (result.frames, result.misses, result.false_alarms, result.error_probability) == (1, 1, 1, 2 / 8)
    assert (result.packets_sent, result.packets_received, result.wrong_payloads) == (3, 1, 1)
    assert result.nmse_db == pytest.approx(10 * np.log10(1 / 3), abs=1e-3)


def test_estimates_are_saved_and_not_overwritten_unasked(tmp_path):
    frames = decoded()
    EstimatesSink(tmp_path).drain(frames)
    with np.load(tmp_path / "frame-000001.npz") as saved:
        assert saved["devices"].tolist() == frames[1].detection.ids and saved["channel"].dtype == np.complex64
        assert np.array_equal(saved["channel"], frames[1].detection.channel)
    with pytest.raises(InputError, match="already holds estimates"):
        EstimatesSink(tmp_path)
    EstimatesSink(tmp_path, overwrite=True).drain(frames[:1])
    assert [path.name for path in tmp_path.iterdir()] == ["frame-000000.npz"]


def test_the_report_keeps_a_bounded_history_with_exact_totals():
    (frame,), history = decoded(frames=1), History(SMALL)
    for number in range(1500):
        history.add(frame.replace(number=number))
    assert len(history.columns) <= 256 and len(history.sightings) <= 2000 and len(history.listed) == 200
    assert (history.decoded, history.score.frames, history.columns[-1].last) == (4500, 1500, 1499)


def test_a_report_of_nothing_is_still_a_page(tmp_path):
    ReportSink(tmp_path / "empty.html").drain([])
    assert "No frame was received" in (tmp_path / "empty.html").read_text()
    ReportSink(tmp_path / "quiet.html").drain(detections(frames=1, active=0))
    assert "<dt>Detections</dt><dd>0</dd>" in (tmp_path / "quiet.html").read_text()


def test_in_a_browser_the_report_is_whole_and_text_stays_text(tmp_path, chromium):
    page = tmp_path / "report.html"
    ReportSink(page, title="</title><i>x").drain(decoded("<script>document.body.remove()</script>"))
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    flags += f" disable-sync dump-dom user-data-dir={tmp_path / 'profile'}" + (
        " no-sandbox" if os.geteuid() == 0 else ""
    )
    command = [chromium, *(f"--{flag}" for flag in flags.split()), page.as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert re.findall("<h2>(.*?)</h2>", dom) == ["Devices", "Channel", "Constellations", "Errors", "Packets"]
    assert "<script" not in dom and "<i>" not in dom and dom.count("&lt;script&gt;document.body.remove()") == 6
    assert re.findall(r'(?:src|href)="(.{5})', dom) == ["data:"] * 4
