"""Each fault is made in plain NumPy, and must be named while the stream runs."""

from dataclasses import replace

import numpy as np
import pytest

from blocks import Domain, PipeSource, Port, listen, pipe_source
from blocks.live import health
from blocks.live.health import HealthWatch
from blocks.notices.log import logged
from blocks.receiver.chain import receiver_stages
from blocks.recording.datatypes import SampleType
from otfs_dsp import Calibration
from tests.on_air import BURSTY, RATE, capture, packets
from tests.support import chunks

PORT = Port(Domain.STREAM, BURSTY, RATE)
SPACING = 4000


@pytest.fixture(scope="module")
def beacon():
    return np.tile(capture(BURSTY, [(3, b"tide", 900, 2e3, (0.3, -0.2))], SPACING), (7, 1))


def watched(samples, calibration=None, receives=True):
    watch = HealthWatch(PORT, None, calibration, lambda first, count: samples[first : first + count], is_live=True)
    stream = chunks(BURSTY, samples, 3000, RATE)
    with logged():
        for frame in receiver_stages(PORT).process(stream) if receives else stream:
            (watch.note if receives else watch.feed)(frame)
    return watch


def slipped(samples):
    return np.hstack([samples[:, :2], np.roll(samples[:, 2:], 512, axis=0)])


def detuned(samples):
    return samples * np.exp(2j * np.pi * np.outer(np.arange(len(samples)) / RATE, [0, 0, 9, 9]))


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (slipped, "out of step"),
        (detuned, "antennas 2, 3 by +"),
        (lambda samples: samples * [1, 1, 1, -1], "fit no direction"),
        (lambda samples: samples * [1, 0, 1, 1], "bursts miss antenna 1"),
    ],
)
def test_an_array_that_has_come_apart_is_named_once(beacon, spoil, words, caplog):
    watch = watched(spoil(beacon))
    (warning,) = [text for text in caplog.messages if "directions cannot be trusted" in text]
    assert words in warning and watch.fault


def test_a_sound_array_is_not(beacon, caplog):
    assert watched(beacon).fault is None and not caplog.text


def test_constant_bytes_are_named_within_seconds_and_the_fault_clears(beacon, caplog):
    stuck = np.full((round(2.5 * RATE), 4), -1 - 1j)
    assert "every sample is the same" in watched(np.vstack([beacon, stuck]), receives=False).fault
    assert len(caplog.messages) == 1
    assert watched(np.vstack([stuck, *[beacon] * 5])[-round(2.6 * RATE) :], receives=False).fault is None


def test_a_mistake_is_named_before_the_end_and_empty_air_is_not(beacon, monkeypatch, caplog):
    monkeypatch.setattr(health, "_QUIET_S", 0.03)
    assert watched(capture(BURSTY, [], 20_000), receives=False).fault is None and not caplog.text
    assert "I and Q are swapped" in watched(beacon.conj(), receives=False).fault and "no packet has come" in caplog.text


def test_an_old_calibration_is_named(beacon, caplog):
    watched(beacon, Calibration(np.ones(4), np.zeros(4), time_ns=1_740_830_400 * 10**9), receives=False)
    assert "the calibration is of 2025-03-01T12:00:00Z" in caplog.text


def test_a_retune_outdates_the_calibration(caplog):
    for calibration in None, np.ones(4):
        watch = HealthWatch(PORT, None, calibration, lambda *_: None)
        watch.note_retune(70)
        assert bool(watch.fault) == ("calibrate again" in caplog.text) == (calibration is not None)


@pytest.mark.parametrize("has_time", [True, False], ids=["recovers", "named at the end"])
@pytest.mark.slow
def test_a_stray_byte_among_eight_bit_samples(has_time, tmp_path, monkeypatch, caplog):
    link = replace(BURSTY, array=(1, 1))
    burst = capture(link, [(3, b"tide", 900, 2e3, (0, 0))], 12_000)
    data = SampleType.iq("cs8").encode(0.3 * burst / np.abs(burst).max())[0].tobytes()
    (tmp_path / "radio").write_bytes(data + b"O" + data * (60 if has_time else 3))
    monkeypatch.setattr(health, "_QUIET_S", 0.06 if has_time else 9)
    monkeypatch.setattr(pipe_source, "_READ_BYTES", 8000)
    monkeypatch.setattr("blocks.live.backlog.BACKLOG_BYTES", 50_000)  # or the file would be read before it is received
    frames = list(listen(PipeSource(tmp_path / "radio", link, datatype="cs8", sample_rate=RATE), workers=1))
    assert (packets(frames).count((3, b"tide")) > 3) == has_time
    assert ("to regain step" if has_time else "no packet came after") in caplog.text
