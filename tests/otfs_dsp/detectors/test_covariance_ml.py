from dataclasses import replace

import numpy as np
import pytest

from blocks import PacketDecoder
from otfs_dsp.channel import complex_noise
from otfs_dsp.detectors import make_detector
from otfs_dsp.detectors.covariance_ml import CovarianceFit, CovarianceMl, Dictionary
from otfs_dsp.pilots import pilot_grids
from tests.support import SMALL, angle_frames, detections, total_score

TINY = replace(SMALL, pilot_bins=6, guard_bins=5, doppler_bins=5, devices=2, array=(3, 4))
DOPPLERS = np.array([-30e3, 20e3])


def dense_dictionary(link):
    """Each pilot in time, delayed and Doppler shifted sample by sample: [(n, l), (device, tap, Doppler)]."""
    seconds = np.add.outer(np.arange(link.doppler_bins) * link.symbol_samples, np.arange(link.pilot_bins))
    seconds = seconds / link.sample_rate
    columns = [
        np.roll(np.fft.ifft(pilot, norm="ortho").T, tap, axis=1) * np.exp(2j * np.pi * doppler * seconds)
        for pilot in pilot_grids(link).astype(complex)
        for tap in range(link.pilot_bins)
        for doppler in DOPPLERS
    ]
    return np.reshape(columns, (len(columns), -1)).T


def plain_maximum(matrix, observed):
    """The authors' algorithm: every coordinate in turn, on the whole sample covariance. Also a step for the noise."""
    sample = observed @ observed.conj().T / observed.shape[1]
    powers, noise = np.zeros(matrix.shape[1]), sample.trace().real / len(sample)
    for _ in range(150):
        inverse = np.linalg.inv(matrix * powers @ matrix.conj().T + noise * np.eye(len(sample)))
        for i, column in enumerate(matrix.T):
            filtered = inverse @ column
            s, q = np.vdot(column, filtered).real, np.vdot(filtered, sample @ filtered).real
            step = max((q - s) / s**2, -powers[i])
            powers[i] += step
            inverse -= step * np.outer(filtered, filtered.conj()) / (1 + step * s)
        noise *= (inverse @ sample @ inverse).trace().real / inverse.trace().real
    return powers, noise


@pytest.fixture(scope="module")
def problem():
    rng, matrix = np.random.default_rng(0), dense_dictionary(TINY)
    observed = matrix[:, [1, 4, 5, 17]] @ complex_noise(rng, (4, 12)) + complex_noise(rng, (30, 12), 0.05)
    fit = CovarianceFit(
        CovarianceMl(tolerance=1e-7, iterations=100), Dictionary(TINY, DOPPLERS), observed.reshape(5, 6, 12)
    )
    fit.settle()
    return matrix, observed, fit


def test_the_dictionary_is_the_dense_one(problem):
    (matrix, observed, _), dictionary = problem, Dictionary(TINY, DOPPLERS)
    np.testing.assert_allclose(dictionary.columns(np.arange(24)), matrix, atol=1e-9)
    expected = (np.abs(matrix.conj().T @ observed) ** 2).sum(axis=1)
    np.testing.assert_allclose(dictionary.energies(observed), expected, rtol=1e-4)


def test_it_reaches_the_maximum_that_the_plain_algorithm_does(problem):
    matrix, observed, fit = problem
    powers, noise = plain_maximum(matrix, observed)
    np.testing.assert_allclose(np.bincount(fit.numbers, fit.powers, 24), powers, atol=2e-3)
    assert fit.noise == pytest.approx(noise, rel=1e-3) and noise == pytest.approx(0.05, rel=0.2)


def test_its_evidence_is_that_of_the_inverse_covariance(problem):
    matrix, observed, fit = problem

    def whitening(kept):
        columns = matrix[:, fit.numbers[kept]]
        return np.linalg.inv(columns * fit.powers[kept] @ columns.conj().T / fit.noise + np.eye(30))

    owners, signatures = fit.signatures()
    whitened = fit.residual().reshape(30, 12)
    expected = observed.conj().T @ whitening(owners >= 0) @ observed
    np.testing.assert_allclose(whitened.conj().T @ whitened, expected, atol=1e-4)
    for owner, signature, column in zip(owners, signatures, matrix[:, fit.numbers].T, strict=True):
        filtered = whitening(owners != owner) @ column
        np.testing.assert_allclose(signature, filtered.conj() @ observed / np.vdot(column, filtered) ** 0.5, atol=1e-5)


def test_it_estimates_the_channel_and_the_noise_and_its_paths_decode():
    frames = list(detections(detector="covariance-ml", snr_db=10))
    assert total_score(frames).nmse_db < -25
    assert frames[0].detection.noise_variance == pytest.approx(SMALL.noise_variance(10), rel=0.1)
    assert total_score(PacketDecoder(SMALL).process(frames)).packet_loss == 0


def test_it_finds_more_devices_than_screening_lets_through():
    link = replace(SMALL, devices=40, pilot_bins=7, guard_bins=6, array=(4, 4))
    (frame,) = angle_frames(link, 1, active=20)
    true = {device.id for device in frame.truth}
    ours, theirs = (set(make_detector(name)(link, frame.samples[:7]).ids) for name in ("covariance-ml", "convsbl-gamp"))
    assert len(ours ^ true) < len(theirs ^ true) / 2
