import json
import logging
import signal
import threading
from contextlib import ExitStack
from http.client import HTTPConnection

import numpy as np
import pytest

from blocks import ReportSink
from blocks.live.view import LiveView
from blocks.notices.log import NoticeLog, logged
from otfs_dsp import InputError
from tests.blocks.browser import browser
from tests.blocks.fleet_frames import FLEET, burst
from tests.support import chunks

pytestmark = pytest.mark.slow

STATE = "document.querySelector('#state').textContent"
PICTURES_ARE_WHOLE = "[...document.images].every((image) => image.complete && image.naturalWidth)"


def get(view, path="/", host="localhost"):
    connection = HTTPConnection("127.0.0.1", view.port, timeout=120)
    connection.request("GET", path, headers={"Host": host})
    with connection.getresponse() as response:
        return response.status, response.read().decode()


def test_the_server_answers_on_the_loopback_alone_and_has_no_thread_before_the_run():
    report, threads = ReportSink(None), threading.active_count()
    with LiveView(0, report) as view:
        assert "waiting for the first samples" in get(view)[1] and threading.active_count() == threads
        assert get(view, host="elsewhere.example")[0] == 403 and get(view, "/picture/none.png")[0] == 404
        whole = json.loads(get(view, "/update?since=x")[1])
        assert "state" in whole["sections"]
        assert not json.loads(get(view, f"/update?since={whole['revision']}")[1])["sections"]
        with pytest.raises(InputError, match="cannot serve on port"), LiveView(view.port, report):
            pass
    with pytest.raises(ConnectionError):
        get(view)


def test_an_open_page_follows_the_run_in_place_keeps_the_selection_and_outlives_the_run(tmp_path, chromium):
    report = ReportSink(None, title="<i>live")
    report.facts = lambda: {"Samples lost": "12"}
    with browser(chromium, tmp_path) as page:
        with LiveView(0, report) as view, logged(NoticeLog()):
            report.prepare()
            report.start()
            report.spectrum.drain(chunks(FLEET, np.random.default_rng(0).normal(size=(9000, 4)), 1000))
            report.consume(burst(0, 4_000_000_000, b"<i>hi</i>"))
            page.open(view.url, width=360)
            page.wait_for("document.querySelector('td.packet')")
            assert page.texts("td.packet") == ["'<i>hi</i>'"] and not page.texts("i")
            assert page.value("document.body.innerText").startswith("Running.") and "12" in page.texts("dd")
            page.value(
                "window.isTheSamePage = true; getSelection().selectAllChildren(document.querySelector('td.packet'))"
            )

            for number in range(1, 31):
                report.consume(burst(number, number, b"later"))
            report.state = lambda: (False, "No samples for 12 s.")
            logging.getLogger("otfs").warning("the pipe has <stalled>")
            page.wait_for(f"{STATE}.startsWith('No samples') && document.querySelector('.unwell')")
            page.wait_for("document.querySelector('li')?.textContent.endsWith('the pipe has <stalled>')")
            assert page.texts("td.packet") == ["'later'"] * 20 + ["'<i>hi</i>'"]
            assert page.value("getSelection().toString()") == "'<i>hi</i>'"
            assert page.value("document.documentElement.scrollWidth") <= 360
            updates = "performance.getEntriesByType('resource').filter((entry) => entry.name.includes('update'))"
            assert 0 < max(page.value(f"{updates}.map((entry) => entry.transferSize)")) < 5000
            report.consume(burst(31, 31, b"last"))
        page.wait_for(f"{STATE}.startsWith('The run has ended') && {PICTURES_ARE_WHOLE}")
        assert page.value("window.isTheSamePage") and page.texts("td.packet")[0] == "'last'"
        assert page.texts("h2") == ["Latest warnings", "Packets", "Traffic", "Devices"]
        assert page.value("[...document.images].every((image) => image.src.startsWith('data:'))")


def test_a_page_can_be_believed_when_it_is_scrolled_starved_or_outlived(tmp_path, chromium):
    def run_of(message, port=0):
        report = ReportSink(None)
        view = stack.enter_context(LiveView(port, report))
        report.start()
        for number in range(20):
            report.consume(burst(number, number, message))
        return report, view

    def shows_first(message):
        page.wait_for(f"document.querySelector('td.packet')?.textContent == \"'{message}'\"")

    with browser(chromium, tmp_path) as page, ExitStack() as stack:
        report, view = run_of(b"old")
        page.open(view.url, height=400)
        shows_first("old")
        page.value("document.querySelector('td.packet').scrollIntoView(); scrollBy(0, 30)")
        places = "[...document.querySelectorAll('*')].map((node) => node.scrollTop).filter(Boolean)"
        before = page.value(places)
        for number in range(20, 30):
            report.consume(burst(number, number, b"new"))
        shows_first("new")
        assert before and page.value(places) == before

        view._server.send_signal(signal.SIGSTOP)  # so the connection hangs, and does not fail
        try:
            page.wait_for(f"{STATE}.includes('has not answered since') && document.querySelector('.unwell')")
        finally:
            view._server.send_signal(signal.SIGCONT)
        page.wait_for(f"{STATE}.startsWith('Running')")

        page.value("window.setTimeout = (step) => (window.nextPoll = step)")  # as in a hidden tab, whose timers wait
        page.wait_for("window.nextPoll")
        stack.close()
        run_of(b"restarted", view.port)
        page.wait_for("(nextPoll(), document.querySelector('td.packet').textContent.includes('restarted'))")
        assert page.texts("td.packet") == ["'restarted'"] * 20
