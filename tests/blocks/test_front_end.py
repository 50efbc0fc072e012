import re
from dataclasses import replace

import numpy as np
import pytest

from blocks import (
    Domain,
    Frame,
    FrontEnd,
)
from otfs_dsp import InputError, Link, Path
from otfs_dsp.channel import complex_noise, propagate
from otfs_dsp.metrics import energy
from otfs_dsp.modem import device_grid, modulate
from tests.blocks.interference import DEVICE, LINK, ONE, WAVE, T, left_db, turning
from tests.support import SMALL, antenna_frames, same_frames


def test_front_end_removes_dc_and_calibrates_but_leaves_clean_frames_alone():
    (clean,) = antenna_frames(frames=1)
    assert same_frames(FrontEnd(SMALL).process([clean]), [clean])
    gains = 1 + 0.3 * complex_noise(np.random.default_rng(0), (2, 3))
    (mended,) = FrontEnd(SMALL, gains).process([clean.replace(samples=clean.samples * gains.ravel() + 0.2j)])
    np.testing.assert_allclose(mended.samples, clean.samples - clean.samples.mean(axis=0), atol=1e-6)
    with pytest.raises(InputError, match="one number for each antenna"):
        FrontEnd(SMALL, np.ones(5))


def test_front_end_does_not_take_the_tail_of_the_frame_before_for_dc():
    frames = list(antenna_frames(Link(), 8, seed=7, snr_db=30))
    assert same_frames(FrontEnd(Link()).process(frames), frames)


def test_front_end_tells_a_lone_devices_own_mean_from_a_small_dc():
    frames = list(antenna_frames(frames=300, active=1, snr_db=30))
    assert same_frames(FrontEnd(SMALL).process(frames), frames)
    offset = 0.006 * np.exp(1j * np.arange(6) ** 2)  # 20 dB below the signal
    mended = FrontEnd(SMALL).process(frame.replace(samples=frame.samples + offset) for frame in frames)
    assert sum(np.abs(frame.samples.mean(axis=0)).max() < 1e-6 for frame in mended) >= 295


def test_pilots_alone_and_pilots_like_impulses_are_not_interference(caplog):
    spike = np.zeros((8, 30, 19))
    spike[np.arange(8), np.arange(8)] = 1
    for link in (LINK, replace(LINK, pilots=spike)):
        sent = propagate(link, [(modulate(link, device_grid(link, 2)), [Path(0, 0, 1, (0.1, 0.2))])])
        frame = Frame(link, Domain.ANTENNA_IQ, sent + complex_noise(np.random.default_rng(0), sent.shape, 1e-7))
        assert same_frames(FrontEnd(link).process([frame]), [frame])
    assert not caplog.text


@pytest.mark.parametrize(
    ("link", "span", "antennas"),
    [(LINK, slice(700, None), slice(None)), (LINK, slice(500, 900), 1), (ONE, slice(300), slice(None))],
)
def test_a_gain_step_is_undone_and_named_once(link, span, antennas, caplog):
    frames, gains = list(antenna_frames(link, active=2)), np.ones((T, link.antennas))
    gains[span, antennas] = 4
    mended = FrontEnd(link).process(frame.replace(samples=frame.samples * gains) for frame in frames)
    for frame, clean in zip(mended, frames, strict=True):
        assert left_db(frame.samples * np.sqrt(energy(clean.samples) / energy(frame.samples)), clean.samples) < -17
    assert len(caplog.messages) == 1 and re.search("gain steps by [-+]1[123] dB", caplog.text)


@pytest.mark.parametrize("link", [LINK, ONE])
def test_a_transmitter_that_joins_in_is_no_gain_step(link, caplog):
    (frame,) = antenna_frames(link, 1, snr_db=20)
    jam = complex_noise(np.random.default_rng(0), (T, 1), 40 * DEVICE**2) * WAVE[: link.antennas]
    jam[:1000] = 0
    jammed = [frame.replace(samples=frame.samples + jam)]
    assert same_frames(FrontEnd(link).process(jammed), jammed) and "gain" not in caplog.text


def test_the_front_end_cleans_frames_that_no_cleaner_has():
    (frame,) = antenna_frames(Link(array=(4, 4)), 1)
    spoiled = frame.samples + turning(np.full(len(frame.samples), 0.3))
    spoiled[2000, 5] = 10
    frames = [frame.replace(samples=spoiled)]
    assert left_db(next(FrontEnd(frame.link).process(frames)).samples, frame.samples) < -25
    assert same_frames(FrontEnd(frame.link, cleaned=True).process(frames), frames)
