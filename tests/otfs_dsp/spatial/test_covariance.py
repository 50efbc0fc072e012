"""The array's shared mathematics, each piece against its formula."""

import numpy as np
import pytest
from scipy.linalg import eigvalsh

from otfs_dsp.channel import complex_noise
from otfs_dsp.peaks import refine_peak
from otfs_dsp.spatial.covariance import covariances, principal_axes, signal_subspace, whitener
from otfs_dsp.spatial.pilot_match import fold_symbols, match_symbols


def noise(*shape, seed=0):
    return complex_noise(np.random.default_rng(seed), shape)


@pytest.mark.parametrize("scale", [1e-25, 1, 1e25])
def test_covariances_are_the_plain_ones_at_any_scale(scale):
    blocks = noise(3, 40, 5)
    plain = blocks.swapaxes(1, 2) @ blocks.conj() / 40
    np.testing.assert_allclose(covariances(blocks * np.float32(scale)) / scale**2, plain, atol=1e-5)


def test_a_whitener_makes_the_columns_orthonormal():
    cells = noise(200, 4) @ noise(4, 4, seed=1)
    white = cells @ whitener(*principal_axes(cells, 0))
    np.testing.assert_allclose(white.conj().T @ white, np.eye(4), atol=1e-3)


def test_the_subspace_holds_what_stands_out_from_coloured_noise():
    colour = 2 * np.eye(6, dtype=np.complex64) + noise(6, 6, seed=1)
    quiet = covariances((noise(9000, 6, seed=2) @ colour)[None])[0]
    measured = covariances((noise(3000, 6) @ colour + 2 * noise(3000, 2, seed=3) @ noise(2, 6, seed=4))[None])[0]
    weights, rank, _ = signal_subspace(measured, 3000, quiet, 9000)
    assert rank == 2
    np.testing.assert_allclose(weights @ measured @ weights.conj().T, np.eye(2), atol=1e-3)
    gains = 1 / np.diag(weights @ quiet @ weights.conj().T).real
    np.testing.assert_allclose(gains, eigvalsh(measured, quiet)[:-3:-1], rtol=1e-2)
    assert signal_subspace(measured / 100, 3000, quiet, 9000).rank == 2  # the gain fell after the noise was measured


def test_a_pilot_match_is_the_plain_sum_and_stays_inside_the_samples():
    values, pattern = noise(3, 100), noise(4, 7, seed=1)
    products = np.array([values[:, start + 20 * np.arange(4)[:, None] + np.arange(7)] * pattern for start in (2, 33)])
    np.testing.assert_allclose(match_symbols(values, pattern, [2, 33], 20), products.sum(3).swapaxes(1, 2), atol=1e-5)
    np.testing.assert_allclose(fold_symbols(values, pattern, 33, 20), products[1].sum(axis=1).T, atol=1e-5)
    for start in (-1, 34):
        with pytest.raises(ValueError, match="does not fit"):
            match_symbols(values, pattern, [start], 20)


def test_newtons_steps_reach_the_peak_of_a_fine_grid():
    times, grid = np.arange(32), np.linspace(0.08, 0.12, 4001)
    tones = np.exp(2j * np.pi * np.outer([0.095, 0.107], times)) + 0.3 * noise(2, 32)
    peaks = grid[np.abs(tones @ np.exp(-2j * np.pi * np.outer(times, grid))).argmax(axis=1)]
    np.testing.assert_allclose(refine_peak(tones, -2 * np.pi * times, np.full(2, 0.1), 0.008, 4), peaks, atol=1e-5)
