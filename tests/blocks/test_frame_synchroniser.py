import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import resample

from blocks import AngleTransform, Detector, Domain, Frame, Framer, FrameSynchroniser, SfftReceiver
from blocks.runtime.frame import is_missed_burst
from otfs_dsp import Link, Multipath
from otfs_dsp.channel import complex_noise
from otfs_dsp.modem import device_grid, modulate
from otfs_dsp.sync.frame_sync import FrameSearch
from tests.blocks.streams import T, joined
from tests.support import NARROWBAND, SMALL, antenna_frames, chunks, same_frames, through, total_score


def noise(count, link=SMALL, snr_db=10):
    return complex_noise(np.random.default_rng(count), (count, link.antennas), link.noise_variance(snr_db))


def earliest(frame):
    return min(path.delay_s for device in frame.truth for path in device.paths) * frame.link.sample_rate


def starts(samples, link=SMALL, size=777):
    return [frame.sample_start for frame in FrameSynchroniser(link).process(chunks(link, samples, size))]


@pytest.mark.parametrize(("link", "snr_db"), [(SMALL, 0), (Link(), -10)])
def test_frames_among_noise_start_at_their_earliest_path(link, snr_db):
    pieces, expected = [], []
    for gap, frame in zip([1234, 0, 0, 7, 181, 6000], antenna_frames(link, 6, snr_db=snr_db), strict=True):
        pieces.append(noise(gap, link, snr_db))
        expected.append(sum(map(len, pieces)) + round(earliest(frame)))
        pieces.append(frame.samples)
    assert starts(np.vstack([*pieces, noise(3000, link, snr_db)]), link) == expected


def test_no_offset_locks_on_a_ghost():
    (frame,) = antenna_frames(frames=1, active=1, snr_db=30)
    for gap in range(0, 240, 5):
        assert starts(np.vstack([noise(gap, snr_db=30), frame.samples])) == [gap + round(earliest(frame))]


def test_chunk_sizes_make_no_difference():
    samples = np.vstack([noise(321), joined(antenna_frames()), noise(99)])
    whole, *others = (list(FrameSynchroniser(SMALL).process(chunks(SMALL, samples, n))) for n in (10**6, 1, 100, T))
    assert len(whole) == 3 and all(same_frames(whole, other) for other in others)


def test_cut_first_and_last_frames_are_left_out():
    frames = list(antenna_frames(frames=4))
    for cut in (30, 100, 500, 950):
        assert starts(joined(frames)[cut:-cut]) == [n * T - cut + round(earliest(frames[n])) for n in (1, 2)]


@pytest.mark.parametrize("lost", [3, 30, 66, 112, 400])
def test_it_locks_again_after_samples_are_lost_unannounced(lost):
    frames = list(antenna_frames(frames=5))
    found = starts(np.delete(joined(frames), slice(T + 400, T + 400 + lost), axis=0))
    if lost == 66:  # M - Mt: the rest of the damaged frame lands on its own ghost, so it passes as whole
        del found[1]
    assert found == [n * T - lost * (n > 1) + round(earliest(frames[n])) for n in (0, 2, 3, 4)]


@pytest.mark.parametrize("extra", [-6, 6])
def test_it_follows_a_drifting_clock(extra):
    frames = list(antenna_frames(frames=60))  # 100 ppm
    stretch = 1 + extra / (60 * T)
    found = starts(resample(joined(frames), 60 * T + extra).astype(np.complex64))
    assert len(found) == 60
    late = np.array(found) - [(n * T + earliest(frame)) * stretch for n, frame in enumerate(frames)]
    assert -1.5 < late.min() and late.max() < 0.7  # noqa: SIM300


def test_it_ignores_scale_dc_and_nan():
    frames = list(antenna_frames(propagation=Multipath(power_spread_db=10)))
    samples = np.vstack([noise(500), joined(frames)])
    expected = [500 + n * T + round(earliest(frame)) for n, frame in enumerate(frames)]
    samples[200, 1] = np.nan
    assert starts(samples * 1e-20) == starts((samples + 0.5) * 1e20) == expected


def test_noise_silence_and_a_tone_hold_no_frame(caplog):
    tone = np.exp(0.3j * np.arange(5 * T))[:, None] * np.ones(6)
    assert starts(noise(60 * T)) == starts(np.zeros((3 * T, 6))) == starts(tone + noise(5 * T)) == []
    assert "no frame was found" in caplog.text


def test_a_burst_in_exact_silence_is_found():
    (frame,) = antenna_frames(frames=1, snr_db=None)
    silence = np.zeros((2500, 6))
    assert starts(np.vstack([silence, frame.samples, silence])) == [2500 + round(earliest(frame))]


NARROW = replace(NARROWBAND, devices=8)


def heard(link, count, bursts, sample_db=15):
    """`count` samples that hold each (device, start, Doppler, Doppler rate), by the formula."""
    rng = np.random.default_rng(count)
    samples = complex_noise(rng, (count, link.antennas), 10 ** (-sample_db / 10) / link.pilot_cells)
    for device, start, doppler, rate in bursts:
        cells = np.exp(0.5j * np.pi * rng.integers(4, size=(link.data_bins, link.doppler_bins)))
        seconds = np.arange(link.frame_samples) / link.sample_rate
        turn = np.exp(2j * np.pi * (doppler + rate * seconds / 2) * seconds)
        signature = np.exp(2j * np.pi * rng.random(link.antennas))
        sent = modulate(link, device_grid(link, device, cells))
        samples[start : start + link.frame_samples] += np.outer(sent * turn, signature)
    return samples


def test_any_doppler_is_found_at_the_links_rate():
    link = replace(NARROW, max_doppler_hz=45e3, rolloff=0.25, devices=4)
    bursts = [(1, 3000, 44e3, 0), (2, 3004, -21e3, 0), (3, 5240, -45e3, 0)]
    assert starts(heard(link, 8000, bursts, 5), link) == [3000, 5240]


def test_a_doppler_rate_over_a_long_frame_does_not_break_it():
    link = replace(NARROW, doppler_bins=256, devices=2, max_doppler_hz=100)  # 77 ms
    assert starts(heard(link, 18600, [(1, 100, -20, 600)], 0), link) == [100]


@pytest.mark.parametrize("array", [(2, 2), (1, 1)])
def test_a_gain_step_is_not_taken_for_lost_samples(array, caplog):
    link = replace(NARROW, array=array)
    for step in (300, 1200, 2100):
        samples = heard(link, 2400, [(1, 20, 0, 0), (2, 23, 100, 0)])
        samples[step:] *= 10
        assert starts(samples, link) == [20]
    assert not caplog.text


@pytest.mark.parametrize("cutter", [FrameSynchroniser, Framer])
@pytest.mark.parametrize(("late", "said"), [(12, "50 us"), (44, "183 us"), (64, "267 us"), (1500, "6.25 ms")])
def test_a_device_beyond_the_guard_is_named_once(cutter, late, said, caplog):
    length = NARROW.frame_samples
    punctual = [(device, n * length + device, 0, 0) for n in range(7) for device in (0, 3)]
    first = (
        5 if cutter is FrameSynchroniser or late > 40 else 1
    )  # with no search, a near miss waits for a routine check
    samples = heard(NARROW, 7 * length + 3, [*punctual, (6, first * length + late, 50, 0)])
    assert len(list(cutter(NARROW).process(chunks(NARROW, samples[: 7 * length], 999)))) == 7
    (message,) = caplog.messages
    assert f"device 6 starts {said} late" in message and "slotted = false" in message


def test_punctual_devices_are_not_named(caplog):
    for link, active in ((NARROW, 8), (SMALL, 1)):
        world = Multipath(fractional_delays=True, power_spread_db=20)
        assert len(starts(joined(antenna_frames(link, 10, active=active, snr_db=35, propagation=world)), link)) == 10
    assert not caplog.text


def test_a_frame_is_given_soon_after_its_end():
    samples, cutter = heard(NARROW, 20000, [(1, 12345, 0, 0)]), FrameSynchroniser(NARROW)
    (when,) = [chunk.sample_start for chunk in chunks(NARROW, samples, 50) for _ in cutter.work(chunk)]
    assert when < 12345 + 1.15 * NARROW.frame_samples


@pytest.mark.parametrize(
    ("array", "rate", "sample_db"), [((2, 2), "1/2", -7), ((1, 1), "1/2", -1), ((1, 1), "1/8", -6)]
)
def test_an_idle_channel_is_hardly_searched_yet_weak_frames_are_found(array, rate, sample_db, monkeypatch):
    link, looks, look = replace(NARROW, array=array, code_rate=rate, devices=2), [], FrameSearch.look
    monkeypatch.setattr(FrameSearch, "look", lambda *arguments: looks.append(0) or look(*arguments))
    places = [20011, 50500, 52732, 100003]
    samples = heard(link, 130_000, [(1, place, 100, 0) for place in places], sample_db)
    samples[:, 0] *= 3
    samples[70_000:] /= 2  # the noise is neither white nor steady
    assert starts(samples, link, 5000) == places
    assert len(looks) < 0.2 * len(samples) / FrameSearch(link).lags


def test_unsteady_interference_does_not_keep_the_search_busy_nor_hide_frames(monkeypatch):
    looks, look = [], FrameSearch.look
    monkeypatch.setattr(FrameSearch, "look", lambda *arguments: looks.append(0) or look(*arguments))
    places = [30011, 50500, 52732, 77003]
    samples = heard(NARROW, 80_000, [(1, place, 100, 0) for place in places], -3)
    samples += noise(len(samples), NARROW, -20)[:, :1] * (np.arange(len(samples)) % 5000 < 2000)[:, None]
    assert starts(samples, NARROW, 333) == places and len(looks) < 0.25 * len(samples) / FrameSearch(NARROW).lags


def test_a_cut_frame_is_named_in_the_sources_own_samples(caplog):
    samples = np.concatenate([frame.samples for frame in antenna_frames(frames=2)])
    list(FrameSynchroniser(SMALL, source_rate=8 * SMALL.sample_rate).process(chunks(SMALL, samples[:-150], 500)))
    (place,) = re.findall(r"near sample (\d+) is cut", caplog.text)
    assert int(place) == pytest.approx(8 * SMALL.frame_samples, abs=8 * SMALL.guard_bins)


@pytest.mark.parametrize("found", [(), (1, 2)])
def test_frames_that_are_missed_are_scored_once_and_not_kept_until_the_end(found):
    frames = list(antenna_frames(frames=8))
    stream = [
        Frame(SMALL, Domain.STREAM, frame.samples if n in found else noise(T + n)[:T], n, n * T, truth=frame.truth)
        for n, frame in enumerate(frames)
    ]
    cutter = FrameSynchroniser(SMALL)
    early = [frame for chunk in stream for frame in cutter.work(chunk)]
    given = list(through([*early, *cutter.finish()], SfftReceiver(SMALL), AngleTransform(SMALL), Detector(SMALL)))
    assert [is_missed_burst(frame) for frame in given] == [n not in found for n in range(8)] and len(early) >= 4
    assert total_score(given).misses == 3 * (8 - len(found))
