"""A burst's down-converter, against the emulator's exact channel and plain NumPy."""

from dataclasses import replace

import numpy as np
import pytest

from otfs_dsp import Link, Path, propagate
from otfs_dsp.bursts import tuner
from otfs_dsp.bursts.downconverter import downconvert
from otfs_dsp.channel import complex_noise
from otfs_dsp.metrics import energy
from otfs_dsp.resample import matched_filter

LINK = Link(
    delay_bins=32,
    doppler_bins=15,
    cyclic_prefix=4,
    subcarrier_spacing_hz=500,
    pilot_bins=10,
    guard_bins=2,
    array=(1, 1),
    rolloff=0.25,
    max_doppler_hz=6e3,
)


@pytest.mark.parametrize(
    ("antennas", "start", "step"), [(1, -9.3, 2.0001), (3, 40.7, 1.9999), (4, 0.5, 8), (16, 3.2, 2.004), (70, 1.0, 2)]
)
def test_the_downconverter_is_a_mixer_and_then_the_interpolator(antennas, start, step):
    rng, matched = np.random.default_rng(0), matched_filter(0.25, 2)
    samples, carrier = complex_noise(rng, (400, antennas)), complex_noise(rng, (400,))
    plain = matched.at(0.5 * carrier.conj()[:, None] * samples, start, step, range(210))
    assert energy(downconvert(samples, carrier, 0.5, matched.filters, start, float(step), 210) - plain) < 3e-5 * energy(
        plain
    )


def test_down_and_up_agree_with_the_channel_of_the_untuned_path():
    sent, start = complex_noise(np.random.default_rng(0), (LINK.frame_samples,)), 40.3
    tuned = tuner.Tuner(LINK, 2, 0, 2 * (LINK.frame_samples + 80), 5e3, -650.0)
    path = Path(1.4 / LINK.sample_rate, 20.0, 0.6 - 0.8j, (0.0, 0.0), 100.0)
    span = tuned.upconvert(sent, [path], start)
    exact = propagate(LINK, [(sent, [tuned.untuned(path, start, 0.0)])], 2 * LINK.sample_rate)[:, 0]
    common = min(len(span), len(exact))
    assert energy(span[:common] - exact[:common]) < 1e-4 * energy(exact)

    baseband = tuned.retuned(start, path).downconvert(span[:, None], start + 1.4, LINK.frame_samples)[:, 0]
    assert abs(np.vdot(sent, baseband)) == pytest.approx(energy(sent), rel=0.01)
    assert tuned.untuned(replace(path, doppler_rate_hz_s=0), start, 0).doppler_rate_hz_s == -650
