"""The MVDR beamformer's kernels against plain NumPy, and what the beam achieves."""

import numpy as np
import pytest

from otfs_dsp.bursts import demodulator
from otfs_dsp.channel import complex_noise
from otfs_dsp.kernels.dft import constant
from otfs_dsp.spatial import mvdr
from otfs_dsp.spatial.mvdr import MvdrBeamformer, combine, correlate


def noise(*shape, seed=0):
    return complex_noise(np.random.default_rng(seed), shape)


def plain_mvdr(symbols, waveform, prior, loading, span):
    """The signature, weights and powers, with the covariance of the window of `span` symbols nearest to each."""
    count, length, antennas = symbols.shape
    symbols = symbols.astype(complex)
    firsts, window_of = mvdr._windows(count, span)
    windows = [symbols[first : first + span].reshape(-1, antennas) for first in firsts[window_of]]
    covariances = np.array([window.T @ window.conj() / (span * length) for window in windows])
    inverses = np.linalg.inv(covariances + loading * np.eye(antennas))

    information = np.einsum("nt,nab->ab", np.abs(waveform) ** 2, inverses)
    estimate = np.linalg.solve(information, np.einsum("nab,ntb,nt->a", inverses, symbols, waveform.conj()))
    along = prior * (prior.conj() @ information @ estimate) / (prior.conj() @ information @ prior)
    across = estimate - along
    signature = along + across * max(1 - (antennas - 1) / ((across.conj() @ information @ across).real + 1e-30), 0)

    weights = inverses @ signature
    weights /= (weights @ signature.conj())[:, None]
    return signature, weights, np.einsum("na,nab,nb->n", weights.conj(), covariances, weights).real


@pytest.mark.parametrize(("antennas", "span"), [(1, 3), (3, 3), (4, 3), (6, 5), (6, 21), (17, 21)])
def test_the_kernels_are_the_plain_equations(antennas, span):
    waveform, signature = noise(21, 60), noise(antennas, seed=1)
    symbols = 0.3 * waveform[..., None] * signature + noise(21, 60, antennas, seed=2)
    if span < 21:  # an interferer that stops makes the covariance unsteady
        symbols[:8] += 3 * noise(8, 60, 1, seed=3) * noise(antennas, seed=4)
    prior = signature + 0.2 * noise(antennas, seed=5)
    beamformer = MvdrBeamformer(symbols, 0.2)
    found = beamformer.signature(correlate(symbols, waveform), prior)
    for ours, plain in zip(
        (found, *beamformer.weights(found)), plain_mvdr(symbols, waveform, prior, 0.2, span), strict=True
    ):
        np.testing.assert_allclose(ours, plain, rtol=1e-3, atol=1e-4)


def test_a_beam_nulls_interferers_that_come_and_go():
    own, signatures = noise(31, 72), noise(7, 4, seed=1)
    symbols = own[..., None] * signatures[0] + 0.1 * noise(31, 72, 4, seed=2)
    for i in range(1, 7):  # six in all, which four antennas could not null at once
        symbols[5 * i - 5 : 5 * i] += 10 * noise(5, 72, 1, seed=2 + i) * signatures[i]
    beamformer = MvdrBeamformer(symbols)
    signature = beamformer.signature(correlate(symbols, own))
    np.testing.assert_allclose(signature, signatures[0], atol=0.05)
    assert (
        np.mean(np.abs(combine(symbols.reshape(-1, 4), beamformer.weights(signature)[0], 0) - own.ravel()) ** 2) < 0.1
    )


def test_a_silent_symbol_counts_as_loud():
    symbols = noise(31, 72, 2)
    symbols[:10] = 0
    powers = MvdrBeamformer(symbols).weights(np.ones(2))[1]
    assert powers[:10].min() > 100 * powers[13:].max()


@pytest.mark.parametrize("antennas", [1, 4, 19])
def test_a_beam_is_each_symbols_weighted_sum_and_its_lead_takes_the_first_weights(antennas):
    samples, weights = noise(3 + 5 * 7, antennas), noise(5, antennas, seed=1)
    symbol_of = np.maximum(np.arange(len(samples)) - 3, 0) // 7
    np.testing.assert_allclose(combine(samples, weights, 3), np.vecdot(weights[symbol_of], samples), atol=1e-5)


def test_the_delay_profile_is_the_weighted_matched_filter():
    beam, pilot, powers = noise(4 + 5 * 7), noise(5 * 7, seed=1), np.arange(1, 6, dtype=np.float32)
    pattern = pilot.conj() / powers.repeat(7)
    plain = np.abs(np.correlate(beam, pattern.conj())) ** 2 / np.sum(np.abs(pattern * beam[4:]) ** 2)
    np.testing.assert_allclose(demodulator._delay_profile(beam, constant(pilot), powers), plain, rtol=1e-3)
