"""A script's receiver is the command's."""

import io
import json
import logging
import os
import signal
import threading
import time
from dataclasses import replace

import numpy as np
import pytest

import blocks
from blocks import Block, CollectingSink, Domain, Flowgraph, PipeSource, Port, Receiver, SigmfSource, listen
from otfs_dsp import InputError
from tests.blocks.radio import Radio
from tests.on_air import BURSTY, RATE, SLOTTED, capture, command, packets
from tests.support import chunks, write_capture, write_link

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("forking")]

SPACING = 4000
START = "2025-03-01T12:00:00Z"


def beacon(count, link=BURSTY):
    bursts = [(3, b"%d" % number, 900 + SPACING * number, 40, (0.3, -0.2)) for number in range(count)]
    return capture(link, bursts, SPACING * count)


def numbered(count):
    return [(3, b"%d" % number) for number in range(count)]


def test_a_script_gets_the_commands_packets_times_and_warnings(tmp_path, caplog):
    (beacon(8) * [1, 1, 1, -1]).astype("<c8").tofile(tmp_path / "radio")
    flags = "--config", write_link(tmp_path / "link.toml", BURSTY), "--sample-rate", RATE, "--start", START
    result = command("receive", tmp_path / "radio", *flags, "--workers", 2, "--json")
    caplog.clear()
    source, lines = PipeSource(tmp_path / "radio", BURSTY, sample_rate=RATE, start=START), io.StringIO()
    Flowgraph().connect(source, Receiver(source, workers=2), blocks.JsonSink(lines)).run()

    def facts(text):
        return [(line["time"], line["devices"][0]["payload"]) for line in map(json.loads, text.splitlines())]

    assert facts(lines.getvalue()) == facts(result.stdout) and len(facts(result.stdout)) == 8
    (warning,) = [record.message for record in caplog.records if record.levelno == logging.WARNING]
    assert "fit no direction" in warning and warning in result.stderr


@pytest.mark.parametrize("workers", [1, 2])
def test_blocks_before_it_see_everything_once_and_in_order_and_need_not_pickle(workers):
    class Conjugate(Block):
        input = output = Port(Domain.STREAM)

        def __init__(self):
            self.lock, self.seen = threading.Lock(), []

        def work(self, frame):
            self.seen.append(frame.samples)
            yield frame.replace(samples=frame.samples.conj())

    swapped, mine = beacon(20).conj(), Conjugate()
    frames = listen(Radio(chunks(BURSTY, swapped, 900, RATE), BURSTY, RATE), workers=workers, before=[mine])
    assert packets(frames) == numbered(20) and np.array_equal(np.vstack(mine.seen), swapped)


def test_the_saved_report_has_the_warnings_and_their_totals(tmp_path):
    restarting = list(chunks(BURSTY, beacon(1), SPACING, RATE)) * 3
    list(listen(Radio(restarting, BURSTY, RATE), report=tmp_path / "run.html"))
    page = (tmp_path / "run.html").read_text()
    assert "the sender started again at sample 8000" in page and "restarts: 2" in page


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("link", [BURSTY, SLOTTED], ids=["unslotted", "slotted"])
@pytest.mark.parametrize("kind", ["noisy", "long quiet", "a transmitter's own", "eight bits"])
def test_a_clean_run_gives_no_warning(kind, link, workers, monkeypatch, caplog):
    monkeypatch.setattr("blocks.live.health._QUIET_S", 0.1)
    monkeypatch.setattr("blocks.live.health._LASTING_S", 0.1)
    samples = beacon(3, link)
    if kind == "long quiet":
        samples = np.vstack([samples, capture(link, [], 100_000)])
    elif kind == "a transmitter's own":
        link = replace(link, array=(1, 1))
        samples = np.concatenate([np.pad(blocks.transmit(link, 3, text, RATE), (0, 60_000)) for _, text in numbered(3)])
    elif kind == "eight bits":
        samples = np.round(samples * 300) / 128
    source = Radio(chunks(link, samples.reshape(len(samples), -1), 5000, RATE), link, RATE)
    assert packets(listen(source, workers=workers)) == numbered(3) and not caplog.text


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_the_input_and_all_that_had_come_is_received(number):
    def radio():
        yield from chunks(BURSTY, beacon(20), 5000, RATE)
        while not sink.frames:
            time.sleep(0.01)
            yield None
        os.kill(os.getpid(), number)
        while True:
            time.sleep(0.01)
            yield None

    source, sink = Radio(radio(), BURSTY, RATE), CollectingSink()
    with pytest.raises(KeyboardInterrupt):
        Flowgraph().connect(source, Receiver(source, workers=2), sink).run()
    assert packets(sink.frames) == numbered(20)


def test_finishing_says_what_it_waits_for_and_a_second_ctrl_c_names_what_is_abandoned(monkeypatch, caplog):
    class Stuck(Block):
        input = output = Port(Domain.STREAM)

        def work(self, frame):
            os.kill(os.getpid(), signal.SIGINT)
            while "Finishing: waiting for" not in caplog.text:
                time.sleep(0.01)
            os.kill(os.getpid(), signal.SIGINT)
            while True:
                time.sleep(0.01)
                yield None

    monkeypatch.setattr("blocks.runtime.ending._QUIET_S", 0.1)
    monkeypatch.setattr("blocks.runtime.watchdog._STEP_S", 0.05)
    with pytest.raises(KeyboardInterrupt):
        list(listen(Radio(chunks(BURSTY, beacon(3), 12_000, RATE), BURSTY, RATE), before=[Stuck()]))
    assert "Stuck" in caplog.text and "up to 0.025 s of signal are abandoned" in caplog.text


def test_parts_that_are_joined_give_a_burst_across_the_cut_once(tmp_path, caplog):
    samples, fields = beacon(3), {"core:sample_rate": RATE}
    parts = [
        write_capture(tmp_path / name, part, fields) for name, part in zip("ab", np.split(samples, [5900]), strict=True)
    ]
    frames = list(listen(SigmfSource(parts, BURSTY, join=True)))
    assert packets(frames) == numbered(3) and frames[2].sample_start == pytest.approx(8900, abs=2) and not caplog.text


@pytest.mark.parametrize(
    ("options", "words"),
    [({"workers": 0}, "workers"), ({"workers": 2, "scheduler": "x"}, "either"), ({"detector": "tdsbl-cf"}, "slotted")],
)
def test_bad_options_are_refused_at_once(options, words):
    with pytest.raises(InputError, match=words):
        listen(Radio((), BURSTY, RATE), **options)
