from blocks import ReportSink
from tests.blocks.browser import browser
from tests.blocks.fleet_frames import burst
from tests.blocks.results import decoded
from tests.support import SMALL, detections


def test_the_report_keeps_a_bounded_history_with_exact_totals():
    (frame,), report = decoded(frames=1), ReportSink(None)
    report.drain(frame.replace(number=i, sample_start=i % 500 * SMALL.frame_samples) for i in range(1500))
    history = report.history
    assert len(history.columns) <= 256 and len(history.marks) <= 2000 and len(history.listed) == 200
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
