import os
import re
import subprocess
import time
from http.client import HTTPConnection

import pytest

import blocks
from blocks import ReportSink
from blocks.live.view import LiveView
from otfs_dsp import InputError
from tests.on_air import BURSTY, RATE, capture
from tests.support import chunks


def get(view, host):
    connection = HTTPConnection("127.0.0.1", view.port, timeout=120)
    connection.request("GET", "/", headers={"Host": host})
    with connection.getresponse() as response:
        return response.status, response.read().decode()


def test_a_browser_sees_the_run_as_it_goes_and_text_stays_text(tmp_path, chromium):
    samples = capture(BURSTY, [(5, b"<i>hi</i>", 400, 9e3, (0, 0))], 3000)
    report = ReportSink(None, title="<i>live")
    report.facts = lambda: {"Samples lost": "12"}
    with LiveView(0, report) as view:
        assert "No frame has been received yet" in get(view, f"localhost:{view.port}")[1]
        assert get(view, "elsewhere.example")[0] == 403
        with pytest.raises(InputError, match="cannot serve on port"), LiveView(view.port, report):
            pass
        report.spectrum.drain(chunks(BURSTY, samples, 1000, RATE))
        report.drain(frame.replace(time_ns=10**18) for frame in blocks.receive(samples, BURSTY, sample_rate=RATE))
        time.sleep(1.1)  # a page is kept for a second
        flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
        flags += f" disable-sync dump-dom user-data-dir={tmp_path}{' no-sandbox' if os.geteuid() == 0 else ''}"
        browser = [chromium, *(f"--{flag}" for flag in flags.split()), view.url]
        dom = subprocess.run(browser, capture_output=True, text=True, timeout=120, check=True).stdout
    assert re.findall("<h2>(.*?)</h2>", dom) == ["Waterfall", "Packets", "Devices", "Channel", "Constellations"]
    assert "<i>" not in dom and "&lt;i&gt;hi" in dom and 'http-equiv="refresh"' in dom
    assert "<dt>Samples lost</dt><dd>12</dd>" in dom and "2001-09-09T01:46:40.000000Z" in dom
    with pytest.raises(ConnectionError):
        get(view, "localhost")
