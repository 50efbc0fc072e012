import re
from dataclasses import replace

import numpy as np
import pytest

from blocks import Domain, Frame, FrontEnd
from blocks.cleaner import Cleaner
from otfs_dsp import Multipath
from otfs_dsp.channel import complex_noise
from tests.blocks.interference import DEVICE, LINK, ONE, RATE, WAVE, T, left_db, turning
from tests.support import antenna_frames, chunks, same_frames


def traffic(link=LINK, frames=5, **scenario):
    return np.vstack([frame.samples for frame in antenna_frames(link, frames, **scenario)])


def cleaned(samples, link=LINK, size=999, rate=None, **options):
    stream = chunks(link, samples, size, rate)
    return np.vstack([chunk.samples for chunk in Cleaner(link, rate, **options).process(stream)])


@pytest.mark.parametrize(
    ("link", "scenario"),
    [
        (LINK, {"active": 0}),
        (LINK, {"active": 1, "snr_db": 40}),
        (LINK, {"active": 8, "propagation": Multipath(fractional_delays=True, independent_doppler=True)}),
        (ONE, {"active": 1, "snr_db": 30, "propagation": Multipath(fractional_delays=True, independent_doppler=True)}),
        (replace(LINK, rolloff=0.25, slotted=False, max_doppler_hz=5e6), {"active": None, "load": 1, "snr_db": 25}),
    ],
)
def test_ordinary_traffic_passes_untouched_and_unremarked(link, scenario, caplog):
    frames = list(antenna_frames(link, 20, **scenario))
    samples = np.vstack([frame.samples for frame in frames])
    assert np.array_equal(cleaned(samples, link, rate=frames[0].sample_rate), samples)
    assert not link.slotted or same_frames(FrontEnd(link).process(frames), frames)
    assert not caplog.text


@pytest.mark.parametrize("link", [LINK, ONE])
def test_a_tone_is_subtracted_and_named_once(link, caplog):
    clean = traffic(link)
    tone = 100 * DEVICE * turning(np.full(len(clean), 0.1234)) * WAVE[: link.antennas]
    assert left_db(cleaned(clean + tone + 0.3, link), clean) < -22
    (message,) = caplog.messages
    assert float(re.search(r"a tone at (\S+) kHz", message)[1]) == pytest.approx(0.1234 * RATE / 1e3, abs=1)
    assert ("from direction (+0.30, -0.50)" in message) == (link is LINK)


def test_only_what_is_in_the_links_band_is_named_and_from_its_carrier(caplog):
    noise = complex_noise(np.random.default_rng(0), (20000, 4))
    inside, outside = (5 * turning(np.full(len(noise), cycles)) for cycles in (0.3, -0.2))
    mended = cleaned(noise + inside + outside, rate=4 * RATE, frequency_hz=LINK.carrier_hz - RATE)
    assert left_db(mended - outside, noise) < -25
    assert float(re.search(r"at (\S+) kHz", caplog.text)[1]) == pytest.approx(0.2 * RATE / 1e3, abs=1)


def test_fsk_is_notched_along_its_own_direction_only(caplog):
    clean = traffic()
    bits = np.random.default_rng(0).choice([-0.005, 0.005], len(clean) // 80).repeat(80)
    mended = cleaned(clean + 10 * DEVICE * turning(bits - 0.2) * WAVE)
    error = mended - clean
    assert left_db(mended, clean) < -6 and left_db(clean + error - np.outer(error @ WAVE.conj() / 4, WAVE), clean) < -25
    assert len(caplog.messages) == 1 and "kHz wide" in caplog.text


def test_impulses_are_blanked_whatever_the_chunks_and_the_scale(caplog):
    clean = traffic()
    hits = np.random.default_rng(0).random(clean.shape) < 5e-3
    hits[:200] = hits[-200:] = False
    spoiled = (clean + 40 * DEVICE * hits).astype(np.complex64)
    for size, scale in ((10**6, 1), (7, 1), (T, 2.0**60), (T, 2.0**-60)):
        assert np.array_equal(cleaned(spoiled * scale, size=size), np.where(hits, 0, clean) * scale)
    assert caplog.text.count("impulses") == 4


def test_wide_band_noise_and_a_noisy_antenna_are_named(caplog):
    clean = traffic(active=2)
    jam = complex_noise(np.random.default_rng(0), (len(clean), 1), 100 * DEVICE**2)
    gains = np.exp(1j * np.arange(4) ** 2)
    cleaned((clean + jam * WAVE) * gains, calibration=gains)
    cleaned(clean + jam * [0, 0, 1, 0])
    wide, noisy = caplog.messages
    direction = re.search(r"wide-band signal from direction \((\S+), (\S+)\)", wide).groups()
    assert list(map(float, direction)) == pytest.approx([0.3, -0.5], abs=0.02) and "antenna 2 is noisy" in noisy


def test_the_cleaner_keeps_gaps_tags_and_time_and_holds_back_little():
    samples, cleaner = traffic(frames=4), Cleaner(LINK)
    samples[50, 0] = np.nan
    stream = [
        Frame(LINK, Domain.STREAM, samples[:T], 0, 100, tags={"a": 1}, time_ns=0),
        Frame(LINK, Domain.STREAM, samples[T : 3 * T], 1, 100 + T, tags={"a": 2}),
        Frame(LINK, Domain.STREAM, samples[3 * T :], 2, 150 + 3 * T, lost=50),
    ]
    assert sum(len(chunk.samples) for given in stream[:2] for chunk in cleaner.work(given)) >= 2 * T
    out = list(cleaner.process(stream))
    assert np.array_equal(np.vstack([chunk.samples for chunk in out]), samples, equal_nan=True)
    assert [(chunk.sample_start, chunk.lost) for chunk in out if chunk.lost] == [(150 + 3 * T, 50)]
    assert sum(len(chunk.samples) for chunk in out if chunk.tags == {"a": 1}) == T
    assert out[1].time_ns == round((out[1].sample_start - 100) / RATE * 1e9)
