import numpy as np

from blocks import Locator, ReportSink
from otfs_dsp import Device, Packet, Path, SatellitePass
from tests.blocks.browser import browser
from tests.blocks.fleet_frames import burst
from tests.blocks.fleets import FLEET, compact_frame
from tests.blocks.results import decoded
from tests.support import SMALL, detections


def test_the_report_keeps_a_bounded_history_with_exact_totals(tmp_path):
    (frame,), report = decoded(frames=1), ReportSink(tmp_path / "report.html")
    report.drain(frame.replace(number=i, sample_start=i % 500 * SMALL.frame_samples) for i in range(1500))
    history = report.history
    assert len(history.columns) <= 256 and len(history.marks) <= 2000
    assert "The first 200 of 4500 detections" in report.path.read_text()
    assert (history.totals.decoded, history.totals.score.frames) == (4500, 1500)
    assert history.latest_start == 1499 * SMALL.frame_samples


def test_a_report_of_nothing_is_still_a_page(tmp_path):
    ReportSink(tmp_path / "empty.html").drain([])
    assert "No frame was received" in (tmp_path / "empty.html").read_text()
    ReportSink(tmp_path / "quiet.html").drain(detections(frames=1, active=0))
    assert "<dt>Detections</dt><dd>0</dd>" in (tmp_path / "quiet.html").read_text()


def test_in_a_browser_the_report_is_whole_fits_a_phone_and_text_stays_text(tmp_path, chromium):
    path, script = tmp_path / "report.html", "<script>document.body.remove()</script>"
    ReportSink(path, title="</title><i>x").drain(decoded(script))
    with browser(chromium, tmp_path / "profile") as page:
        page.open(path.as_uri(), width=360)
        assert page.texts("h2") == ["Traffic", "Devices", "Channel", "Constellations", "Errors", "Packets"]
        assert not page.texts("script, i") and page.texts("td.packet") == [repr(script)] * 6
        assert page.value("[...document.images].every((i) => i.src.startsWith('data:') && i.naturalWidth)")
        assert page.value("document.documentElement.scrollWidth") <= 360


def test_a_live_page_is_not_kept_waiting_while_the_report_is_drawn(tmp_path, monkeypatch):
    report = ReportSink(tmp_path / "report.html")
    monkeypatch.setattr("blocks.report.page.saved_report", lambda snapshot: f"locked: {report.lock.locked()}")
    report.drain([burst(0, 1, b"")])
    assert report.path.read_text() == "locked: False"


def test_a_fleets_report_leads_with_its_delivery_and_lists_and_maps_every_device(tmp_path, chromium):
    sky = SatellitePass(altitude_km=600, centre=(60, 180), start="2026-03-01T12:00:00Z")
    frames = []
    for number in range(300):
        path = Path(0.0, 0.0, 1.0, (0.5 * np.cos(number), 0.5 * np.sin(number)))
        sent = (Device(10**6 - number, (path,), Packet(bytes(range(number % 9, 200))), pilot=0),)
        frame = compact_frame(FLEET, sent if number % 100 else (), truth=sent)
        frames.append(frame.replace(number=number, sample_start=500 * number, time_ns=sky.time_ns(0) + 10**7 * number))
    ReportSink(tmp_path / "report.html").drain(Locator(FLEET, sky).process(frames))
    with browser(chromium, tmp_path / "profile") as page:
        page.open((tmp_path / "report.html").as_uri())
        assert page.texts("dt")[:3] == ["Sent", "Delivered", "Lost"]
        assert page.texts("dd")[:3] == ["300", "297", "3 (1.0%)"] and page.texts("h2")[0] == "Map"
        packets = page.texts("td.packet")
        assert len(packets) == 300 and packets.count("lost") == 3 and packets[0].endswith("c5c6c7")
