from dataclasses import replace

import numpy as np
import pytest

from otfs_dsp import Link, Path
from otfs_dsp.angle import steering
from otfs_dsp.channel import complex_noise
from otfs_dsp.detectors.pursuit.beam import fit_beam
from otfs_dsp.detectors.pursuit.series import TERMS, frame_series, series_of
from otfs_dsp.modem import device_grid, modulate
from otfs_dsp.pulse import raised_cosine
from otfs_dsp.spatial.direction import fit_direction
from tests.support import NARROWBAND

NARROW = replace(NARROWBAND, array=(1, 1), rolloff=0.25)


def by_formula(link, paths, data, device=3, place=(0, 0), length=64):
    """One device at one antenna, summed pulse by pulse: [n, l < length]."""
    sent = modulate(link, device_grid(link, device, data))
    t = link.cyclic_prefix + np.add.outer(link.symbol_samples * np.arange(link.doppler_bins), np.arange(length))
    beam = 0
    for path in paths:
        at = late = t / link.sample_rate - path.delay_s
        p = np.dot(place, path.direction)
        if link.wideband:
            at = (1 + path.doppler_hz / link.carrier_hz) * late + p / link.carrier_hz
        at = at * link.sample_rate
        near = at.astype(int)[..., None] + np.arange(-20, 21)
        x = (np.pad(sent, 50)[near + 50] * raised_cosine(link.rolloff, at[..., None] - near)).sum(axis=-1)
        beam += path.gain * np.exp(2j * np.pi * (p + (path.doppler_hz + path.doppler_rate_hz_s * late / 2) * late)) * x
    return beam


@pytest.mark.parametrize("knows_data", [False, True])
@pytest.mark.parametrize(
    ("changes", "doppler_hz", "rate", "off_hz"),
    [
        ({}, 100, 0, 25),
        ({"max_doppler_hz": 45e3, "wideband": True, "carrier_hz": 4e8}, 40e3, 0, 240e3 / 72 + 20),
        ({"subcarrier_spacing_hz": 453}, 100, 600, 30),
    ],
    ids=["pulse", "wideband, begun a repeat away", "600 Hz/s for 77 ms"],
)
def test_a_beam_gives_up_its_paths(changes, doppler_hz, rate, off_hz, knows_data):
    link, rng = replace(NARROW, **changes), np.random.default_rng(0)
    true = [
        Path(delay / link.sample_rate, doppler_hz, gain, (0.0, 0.0), rate) for delay, gain in ((0.4, 3j), (4.7, 1.0))
    ]
    data = np.exp(2j * np.pi * rng.random((link.data_bins, link.doppler_bins)))
    clean = by_formula(link, true, data)
    beam = clean + complex_noise(rng, clean.shape, 1e-5)
    start = [Path(0.0, doppler_hz + off_hz, 1, (0.0, 0.0))]
    found = fit_beam(link, 3, beam, start, data=data if knows_data else None)
    assert [path.delay_s * link.sample_rate for path in found] == pytest.approx([0.4, 4.7], abs=0.01)
    assert found[0].doppler_rate_hz_s == pytest.approx(rate, rel=0.01)
    most = 3e-7 if knows_data else 6e-7  # unknown data leak into the pilot window, and count as noise
    assert np.mean(np.abs(by_formula(link, found, data) - clean) ** 2) < most
    again = fit_beam(link, 3, beam, found, data=data, has_gains=True)
    assert np.mean(np.abs(by_formula(link, again, data) - clean) ** 2) < 3e-7


@pytest.mark.parametrize("rolloff", [0, 0.1, 0.25, 1])
def test_a_frames_series_is_the_exact_one_weighted(rolloff):
    link, rng = replace(NARROW, rolloff=rolloff), np.random.default_rng(0)
    sent, amplitudes = complex_noise(rng, (link.frame_samples,)), rng.random(link.doppler_bins, np.float32)
    exact = series_of(link, sent, link.delay_bins).reshape(TERMS, -1, link.doppler_bins) * amplitudes
    halfway = 0.5 ** np.arange(TERMS)
    error = halfway @ (frame_series(link, sent, amplitudes) - exact.reshape(TERMS, -1))
    assert np.sum(np.abs(error) ** 2) < 10**-5.5 * np.sum(np.abs(exact[0]) ** 2)


def test_weights_shut_out_bad_symbols_and_noise_has_no_path():
    rng, true = np.random.default_rng(1), Path(2.3 / 240e3, -80, 1j, (0.5, 0.0))
    variances = np.where(np.arange(31) < 15, 1.0, 1e-6)
    noise = complex_noise(rng, (31, 64)) * np.sqrt(variances)[:, None]
    (found,) = fit_beam(NARROW, 3, by_formula(NARROW, [true], None) + noise, [true], weights=1 / variances)
    assert found.gain == pytest.approx(1j, abs=0.02) and found.direction == true.direction
    assert fit_beam(NARROW, 3, noise, [true], weights=1 / variances) == fit_beam(NARROW, 3, 0 * noise, [true]) == ()


@pytest.mark.parametrize(
    "link",
    [
        Link(),
        Link(array=(2, 2)),
        Link(positions=[(np.cos(turn), np.sin(turn)) for turn in 2 * np.pi * np.arange(5) / 5]),
        Link(positions=np.random.default_rng(0).uniform(-6, 6, (48, 2))),
    ],
    ids=["8 x 8", "2 x 2", "circle", "station"],
)
def test_a_steering_vector_gives_up_its_direction(link):
    for true in np.random.default_rng(2).uniform(-0.99, 0.99, (50, 2)):
        direction, gain = fit_direction(link, 1e20j * steering(link, true).ravel())
        assert direction == pytest.approx(true, abs=1e-4) and gain == pytest.approx(1e20j, rel=1e-3)


def test_what_an_array_cannot_tell_is_nearest_the_boresight():
    for link, true, told in [
        (Link(array=(1, 1)), (0.3, 0.5), (0, 0)),
        (Link(array=(4, 1)), (0.3, 0.5), (0.3, 0)),
        (Link(positions=[(0.3 * i, 0.3 * i) for i in range(4)]), (0.3, 0.5), (0.4, 0.4)),
        (Link(positions=[(i, 1) for i in range(4)]), (0.8, 0.5), (-0.2, 0)),
    ]:
        assert fit_direction(link, steering(link, true))[0] == pytest.approx(told, abs=1e-3)
