"""The burst receiver on links with shared pilots, on weak bursts, and in a crowd."""

import json
import re
import subprocess
from dataclasses import replace

import numpy as np
import pytest

import blocks
from blocks import BurstReceiver
from flowgraphs import load_scenario
from otfs_dsp import Link, Path, propagate
from otfs_dsp.bursts import sic, work_budget
from otfs_dsp.channel import complex_noise
from otfs_dsp.sensitivity import threshold_db
from otfs_dsp.sync.search_effort import search_cost_db
from tests.support import ROOT, SYSTEM_PYTHON, chunks, through, total_score

FLEET = load_scenario(ROOT / "recordings/fleet.toml")
LINK, RATE = FLEET.link, FLEET.sample_rate
T = 2 * LINK.frame_samples


def burst(device, pilot, start, doppler_hz, direction, snr_db, link=LINK, rate_hz_s=0.0, message=None):
    """What was sent, and its (waveform, paths) at this SNR for one sample of one antenna."""
    message = np.random.default_rng(device).bytes(24) if message is None else message
    waveform = blocks.transmit(link, device, message, pilot=pilot)
    gain = 10 ** (snr_db / 20) / np.sqrt(np.mean(np.abs(waveform) ** 2))
    return (device, message), (waveform, [Path(start / link.sample_rate, doppler_hz, gain, direction, rate_hz_s)])


def capture(bursts, link=LINK, rate=RATE):
    clean = propagate(link, [signal for _, signal in bursts], rate)
    return clean + complex_noise(np.random.default_rng(1000), clean.shape, rate / link.sample_rate)


def received(samples, link=LINK, rate=RATE, **options):
    return list(BurstReceiver(link, rate, **options).process(chunks(link, samples, 5000, rate)))


def said_in_any_order(frames):
    return [(device.id, device.payload) for frame in frames for device in frame.detection.devices]


def said(frames):
    return sorted(said_in_any_order(frames))


def test_the_fleet_link_is_what_it_claims():
    assert (LINK.devices, LINK.array, RATE, LINK.wideband, LINK.slotted) == (10**6, (4, 4), 240e3, True, False)
    assert FLEET.load / LINK.frame_s == pytest.approx(1667)
    score = total_score(through(*FLEET.emulator(2, seed=1000), BurstReceiver(LINK, RATE, grids=False)))
    assert score.packets_sent > 80 and score.packet_loss < 0.03
    assert score.false_alarms == score.wrong_payloads == 0


@pytest.mark.parametrize(("message", "snr_db"), [(None, -10), (None, 10), (b"on", 0)])  # short ones are nearly alike
@pytest.mark.parametrize(
    ("doppler_hz", "direction"),
    [(-20e3, (0.3, 0.1)), (11e3 + 300, (0.3, 0.1)), (11e3 + 3700, (0.3, 0.1)), (11e3, (-0.4, 0.5))],
)
def test_two_bursts_on_one_pilot_that_start_together_are_told_apart(doppler_hz, direction, message, snr_db):
    bursts = [
        burst(70_001, 5, 100.2, 11e3, (0.3, 0.1), snr_db, message=message),
        burst(999_999, 5, 100.2, doppler_hz, direction, snr_db - 1, message=message),
    ]
    frames = received(capture(bursts))
    assert said(frames) == [sent for sent, _ in bursts]
    devices = sorted((frame.detection.devices[0] for frame in frames), key=lambda device: device.id)
    assert [device.pilot for device in devices] == [5, 5]
    assert [device.strongest.doppler_hz for device in devices] == pytest.approx([11e3, doppler_hz], abs=5)
    assert devices[1].strongest.direction == pytest.approx(direction, abs=0.05)


def test_an_echo_from_another_direction_is_no_second_burst():
    bursts = [burst(7, 2, 100.0, 11e3, (0.3, 0.1), 0), burst(7, 2, 101.0, 11.1e3, (-0.5, -0.3), -5)]
    assert said(received(capture(bursts))) == [bursts[0][0]]


def test_with_no_noise_a_burst_is_reported_and_not_the_faint_copy_that_cancelling_leaves():
    link = replace(LINK, array=(1, 1))
    for pilot in range(3):
        _, signal = burst(7, pilot, 500.0, 0, (0, 0), 0, link)
        (frame,) = received(np.pad(propagate(link, [signal], RATE), ((0, T), (0, 0))), link)
        assert frame.sample_start == 1000


def test_an_id_beyond_the_fleet_is_named_and_a_failed_crc_has_none(caplog):
    vast = replace(LINK, devices=2**32)
    samples = capture([burst(2**32 - 1, 3, 50.0, 0, (0, 0), 0, vast), burst(1, 4, 900.0, 3e4, (0.5, 0), -22.3)])
    first, second = (frame.detection.devices[0] for frame in received(samples))
    assert (first.id, first.pilot) == (2**32 - 1, 3) and "4294967295, which is beyond" in caplog.text
    assert (second.id, second.pilot, second.packet.payload) == (None, 4, None)


def test_without_grids_the_results_are_the_same():
    samples = capture([burst(1, 3, 50.0, 0, (0, 0), -5), burst(2, 4, 900.0, 3e4, (0.5, 0), -5)])
    whole, compact = received(samples), received(samples, grids=False)
    assert len(whole) == len(compact) == 2
    for one, other in zip(whole, compact, strict=True):
        assert other.is_compact and one.samples.any()
        assert one.detection.devices == other.detection.devices
        assert one.detection.noise_variance == other.detection.noise_variance == pytest.approx(1, rel=0.1)
        np.testing.assert_array_equal(one.detection.channel, other.detection.channel)


@pytest.mark.parametrize(("array", "rate_hz_s"), [((1, 1), -650.0), ((8, 8), 0.0)])
def test_a_long_burst_a_decibel_and_a_half_over_the_codes_threshold_is_received(array, rate_hz_s):
    link = replace(LINK, array=array, subcarrier_spacing_hz=546.875, max_doppler_hz=12e3)
    snr_db = threshold_db(link) + 1.5 - 10 * np.log10(link.antennas)
    bursts = [
        burst(i, i, 40.4 + i * 1.1 * link.frame_samples, 9e3 - 7e3 * i, (0.2, -0.4), snr_db, link, rate_hz_s)
        for i in range(3)
    ]
    frames = received(capture(bursts, link, 70e3), link, 70e3)
    assert link.frame_s == pytest.approx(0.1, rel=0.01) and said(frames) == [sent for sent, _ in bursts]


def test_a_crowd_that_cannot_be_decoded_gets_a_bounded_number_of_attempts_and_is_named(monkeypatch, caplog):
    sizes = {"delay_bins": 32, "doppler_bins": 15, "cyclic_prefix": 4, "pilot_bins": 16, "guard_bins": 2}
    link = Link(**sizes, devices=16, array=(1, 1), slotted=False, max_doppler_hz=0)
    attempts, attempt = [], sic.Burst.attempt
    monkeypatch.setattr(sic.Burst, "attempt", lambda burst, span: attempts.append(burst) or attempt(burst, span))
    monkeypatch.setattr(work_budget, "_FOR_A_SLOT", 1)
    monkeypatch.setattr(work_budget, "_FIRST", 0)
    monkeypatch.setattr(work_budget, "_FOR_A_PACKET", 0)
    crowd = replace(load_scenario(ROOT / "recordings/unslotted.toml"), link=link, load=8)
    frames = list(through(*crowd.emulator(12, seed=1000), BurstReceiver(link)))
    decoded = total_score(frames).packets_received
    assert 8 < len(attempts) <= 15 + decoded  # a failure for each slot
    assert "some were left untried" in caplog.text


@pytest.mark.parametrize("count", [6, 30])
def test_a_crowd_in_one_beam_is_delivered_or_its_power_is_named(count, caplog):
    rng = np.random.default_rng(0)
    starts, dopplers_hz = 2.5 * T + rng.uniform(0, 120, count), rng.uniform(16e3, 24e3, count)
    crowd = [burst(i, i % 16, starts[i], dopplers_hz[i], (0.2, -0.3), -12) for i in range(count)]
    bursts = [*crowd, burst(99, 0, 4 * T, 0, (0, 0), -12)]
    delivered = set(said_in_any_order(received(capture(bursts)))) & {sent for sent, _ in crowd}
    named = re.findall(r"power (\d+) dB over the noise in its beam, from the direction \+0.20 -0.30", caplog.text)
    assert (len(delivered), bool(named)) == ((6, False) if count == 6 else (0, True))
    assert all(12 <= int(snr_db) <= 16 for snr_db in named)  # 30 x 16 x -12 dB is 14.8 dB


def test_a_burst_that_the_end_cuts_short_is_no_leftover(caplog):
    samples = capture([burst(1, 1, 2.98 * T, 0, (0.2, -0.3), 10)])
    assert not received(samples[: 6 * T]) and "left undecoded" not in caplog.text


def test_a_burst_that_the_beams_would_null_comes_among_weak_ones():
    rng = np.random.default_rng(0)
    weak = [
        burst(i, i, rng.uniform(0, T / 2), rng.uniform(-4e4, 4e4), tuple(rng.uniform(-0.6, 0.6, 2)), -15)
        for i in range(1, 9)
    ]
    strong = burst(0, 0, T / 4, 0, (0.21, 0.13), 60)
    came = set(said_in_any_order(received(capture([strong, *weak]))))
    assert strong[0] in came and len(came & {sent for sent, _ in weak}) >= 6


@pytest.mark.parametrize("span", [7, 30])
def test_a_sparse_array_is_searched_in_beams_or_its_cost_is_named(span, caplog):
    places = np.random.default_rng(0).uniform(0, span, (16, 2))
    link = replace(LINK, array=(16, 1), positions=places)
    snr_db = threshold_db(link) + 1.5 - 10 * np.log10(16)
    bursts = [burst(i, i, (2 + i) * T, 1e4 * i, (0.1 * i, -0.2), snr_db, link) for i in range(3)]
    came = said_in_any_order(received(capture(bursts, link), link))
    assert ("too many beams" in caplog.text) == (search_cost_db(link) > 4) == (span == 30)
    assert span == 30 or came == [sent for sent, _ in bursts]


@pytest.mark.usefixtures("gnuradio")
def test_the_link_holds_on_bursts_that_gnu_radio_delayed_shifted_and_added(tmp_path):
    rng, senders, sent = np.random.default_rng(1000), [], []
    for index in range(16):
        sent.append((int(rng.integers(LINK.devices)), rng.bytes(24)))
        samples = blocks.transmit(LINK, *sent[-1], 200e3, pilot=index % 4)
        samples *= 10 ** (rng.uniform(-14, -8) / 20) / np.sqrt(np.mean(np.abs(samples) ** 2))
        samples.tofile(tmp_path / str(index))
        delay = 500 if index in (0, 4) else int(rng.integers(T))  # these two share a pilot and a start
        senders.append((str(tmp_path / str(index)), delay, rng.uniform(-44e3, 44e3), *rng.uniform(-0.55, 0.55, 2)))
    script = ROOT / "tests/blocks/gnuradio_fleet.py"
    subprocess.run([SYSTEM_PYTHON, script, tmp_path / "air", str(3 * T), json.dumps(senders)], check=True, timeout=120)
    samples = np.fromfile(tmp_path / "air", np.complex64).reshape(-1, LINK.antennas)
    assert said(blocks.receive(samples, LINK, sample_rate=RATE)) == sorted(sent)
