from contextvars import ContextVar
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from otfs_dsp.channel import complex_noise
from otfs_dsp.detectors import make_detector
from otfs_dsp.detectors.paper.coupled_prior import CoupledPrior
from otfs_dsp.detectors.paper.covariance_free import CovarianceFree
from otfs_dsp.detectors.paper.gmmv_amp import SpikePrior
from otfs_dsp.detectors.paper.rows import Start
from otfs_dsp.detectors.sensing import SensingOperator, to_spectrum, to_symbols
from otfs_dsp.kernels import jit
from otfs_dsp.kernels.dft import constant, dft_matrix
from otfs_dsp.kernels.phasors import add_products, phasors
from otfs_dsp.kernels.products import matmul
from otfs_dsp.kernels.tiles import from_tiles
from otfs_dsp.spatial.cfar import energy_threshold, share_threshold
from otfs_dsp.spatial.correlation import PilotBank, correlate, doppler_tones
from tests.benchmarks.reference import dense_matrix, spectrum
from tests.support import SMALL

DEVICES, TAPS = np.array([0, 0, 3, 7]), np.array([0, 11, 29, 5])


def noise(*shape, seed=0):
    return complex_noise(np.random.default_rng(seed), shape)


@given(st.integers(1, 3), st.integers(1, 12), st.integers(0, 9), st.integers(1, 40), st.booleans())
def test_the_vector_product_is_the_matrix_product_and_writes_nowhere_else(items, rows, inner, lanes, shared):
    matrices, values = noise(1 if shared else items, rows, inner), noise(items, inner, lanes, seed=1)
    canvas = np.full((items, rows + 1, lanes + 20), 7, np.complex64)
    matmul(matrices, values, out=canvas[:, :rows, :lanes])
    np.testing.assert_allclose(canvas[:, :rows, :lanes], matrices @ values, atol=1e-5)
    assert (canvas[:, rows] == 7).all() and (canvas[:, :, lanes:] == 7).all()


@pytest.mark.parametrize("ramps", [None, {(0, 11): 30e3, (7, 5): -41e3}])
def test_the_fast_operator_is_the_dense_matrix(ramps):
    operator, matrix = SensingOperator(SMALL, DEVICES, TAPS, ramps), dense_matrix(SMALL, DEVICES, TAPS, ramps)
    channel, window = noise(4, 9, 6), noise(30, 9, 6, seed=1)
    np.testing.assert_allclose(to_spectrum(to_symbols(window)), spectrum(window), atol=1e-5)
    expected = (matrix @ channel.reshape(36, 6)).reshape(30, 9, 6)
    np.testing.assert_allclose(operator.forward(channel), spectrum(expected), atol=1e-5)
    np.testing.assert_allclose(
        operator.matrix() @ channel.reshape(36, 6), spectrum(expected).reshape(270, 6), atol=1e-5
    )
    expected = (matrix.conj().T @ window.reshape(270, 6)).reshape(4, 9, 6)
    np.testing.assert_allclose(operator.adjoint(spectrum(window)), expected, atol=1e-5)


@pytest.mark.parametrize("size", [1, 13, 30, 64, 75, 98, 154])
@pytest.mark.parametrize(("symbols", "dopplers"), [(1, 1), (2, 3), (9, 6), (15, 13), (16, 32)])
def test_the_fused_correlation_is_the_plain_one(size, symbols, dopplers):
    link = replace(SMALL, doppler_bins=symbols)
    link = replace(link, max_doppler_hz=(dopplers - 0.5) * link.doppler_bin_hz / 4)
    tiles, spectra, tones = noise(2, symbols, size, 16), constant(noise(4, symbols, size, seed=1)), doppler_tones(link)
    assert len(tones) == dopplers
    by_lag = np.fft.ifft(spectra.conj()[:, None, :, :, None] * tiles, axis=3, norm="forward")
    expected = (np.abs(np.einsum("qn,utndx->udqtx", tones, by_lag)) ** 2).sum(axis=(3, 4))
    lags, signal = max(size - 2, 1), tiles.transpose(0, 3, 2, 1).reshape(-1, size, symbols)
    np.testing.assert_allclose(correlate(link, signal, PilotBank.of(spectra), lags), expected[:, :lags], rtol=1e-4)


@pytest.mark.parametrize(("delays", "symbols"), [(12, 1), (13, 2), (30, 7), (64, 9), (75, 16), (154, 15)])
def test_transforms_along_delay_are_the_atoms(delays, symbols):
    link = replace(SMALL, delay_bins=200, pilot_bins=delays, guard_bins=11, doppler_bins=symbols)
    devices, taps = np.repeat([1, 2, 5], [delays, 2, 12]), np.r_[:delays, 3, 4, delays - 12 : delays]
    operator = SensingOperator(link, devices, taps, {(1, 2): 30e3})
    assert len(operator.groups.pilots) == 2
    channel, seen, tones = noise(len(taps), symbols, 19), noise(symbols, delays, 19), dft_matrix(symbols, 1, False)
    expected = operator.atoms @ (tones @ channel).swapaxes(0, 1)
    np.testing.assert_allclose(operator.forward(channel), expected, atol=3e-5)
    expected = tones.conj() @ (operator.atoms.conj().swapaxes(1, 2) @ seen).swapaxes(0, 1)
    np.testing.assert_allclose(operator.adjoint(seen), expected, atol=3e-5)


@pytest.mark.parametrize("name", ["convsbl-gamp", "gmmv-amp"])
@pytest.mark.parametrize("array", [(1, 1), (5, 1), (5, 7)])
def test_an_iteration_is_the_plain_posterior_and_em_step(name, array):
    link, options = replace(SMALL, array=array), make_detector(name)
    operator, observed = SensingOperator(link, DEVICES, TAPS), noise(9, 30, link.antennas) / 9
    power, level = np.abs(noise(4, 9, link.antennas, seed=1)) ** 2 / 90, np.full(link.antennas, 0.003, np.float32)
    start = Start(np.zeros(power.shape, np.complex64), power, level, 1)
    gains = np.abs(operator.atoms) ** 2
    weights = 1 / (gains @ power.sum(axis=1) + level)
    blur = 1 / np.einsum("nfr,nfa->ra", gains, weights)
    seen, mean, variance = blur[:, None] * operator.adjoint(weights * observed), start.mean.copy(), power.copy()
    solver = options.solver(operator, observed, start)
    solver.step()
    if name == "gmmv-amp":
        prior = SpikePrior(link, start)
        prior.denoise(seen, blur, mean, variance)
        np.testing.assert_allclose(from_tiles(solver._shrinkage.slab, link.antennas), prior.slab, rtol=1e-3)
    else:
        trust, prior = power / (power + blur[:, None]), CoupledPrior(options, start, options.coupling)
        prior.learn(mean := trust * seen, trust * blur[:, None])
    belief = prior.ratio if name == "gmmv-amp" else prior.variance
    np.testing.assert_allclose(solver.mean, mean, atol=1e-5)
    np.testing.assert_allclose(from_tiles(solver._shrinkage.belief, link.antennas), belief, rtol=1e-3)


def test_coupling_counts_only_neighbours_on_the_same_side_of_the_support():
    mean, variance = noise(1, 5, 6), np.abs(noise(1, 5, 6, seed=1))
    prior = CoupledPrior(make_detector("tdsbl-cf"), Start(mean, variance, np.ones(6), 1), (1, 1))
    support = prior.support[:] = np.abs(mean) > 0.9

    def neighbours(values):
        shifts = [(k, a) for k in (-1, 0, 1) for a in (-1, 0, 1)]
        return sum(np.roll(values, s, (1, 2)) * (np.roll(support, s, (1, 2)) == support) for s in shifts)

    prior.learn(mean, variance)
    np.testing.assert_allclose(prior.variance, 1 / neighbours(1 / neighbours(np.abs(mean) ** 2 + variance)), rtol=1e-4)


def test_the_spike_and_gaussian_posterior():
    seen, blur = noise(2, 9, 6), np.full((2, 6), 0.3, np.float32)
    prior = SpikePrior(SMALL, Start(seen, np.abs(seen) ** 2, np.full(6, 0.3, np.float32), 1))
    ratio, slab = prior.ratio.copy(), prior.slab.copy()
    mean, variance = np.empty_like(seen), np.empty(seen.shape, np.float32)
    prior.denoise(seen, blur, mean, variance)
    on, off = (np.exp(-(np.abs(seen) ** 2) / v) / v for v in (slab + 0.3, 0.3))
    present = ratio * on / (ratio * on + (1 - ratio) * off)
    value, spread = slab / (slab + 0.3) * seen, slab * 0.3 / (slab + 0.3)
    np.testing.assert_allclose(mean, present * value, atol=1e-5)
    np.testing.assert_allclose(variance, present * (np.abs(value) ** 2 + spread) - np.abs(mean) ** 2, atol=1e-5)
    grid = present.reshape(2, 9, 2, 3)
    expected = sum(np.roll(grid, step, axis) for step in (-1, 1) for axis in (2, 3)) / 4
    np.testing.assert_allclose(prior.ratio, expected.reshape(2, 9, 6), atol=1e-5)


def test_covariance_free_inference_matches_exact_inversion():
    link = replace(SMALL, pilot_bins=6, guard_bins=5, doppler_bins=3, array=(1, 2))
    devices, taps = np.repeat([0, 1], 4), np.tile(np.arange(4), 2)  # 24 unknowns from 18 measurements
    matrix, window = dense_matrix(link, devices, taps), noise(6, 3, 2)
    prior = (10 ** np.random.default_rng(3).uniform(-3, 1, (8, 3, 2))).astype(np.float32)
    variances = np.array([0.05, 0.5])
    inference = CovarianceFree(SensingOperator(link, devices, taps), spectrum(window), np.zeros((8, 3, 2)), 3000)
    posterior = inference.infer(prior, variances, tolerance=1e-9)
    for a, sigma2 in enumerate(variances):
        y, gamma = window[..., a].ravel(), prior[..., a].ravel()
        covariance = np.linalg.inv(matrix.conj().T @ matrix / sigma2 + np.diag(1 / gamma))
        statistics = []
        for i, x in enumerate(matrix.T):
            others = sigma2 * np.eye(18) + (matrix * np.where(np.arange(24) == i, 0, gamma)) @ matrix.conj().T
            statistics.append(
                abs(x.conj() @ np.linalg.solve(others, y)) ** 2 / (x.conj() @ np.linalg.solve(others, x)).real
            )
        np.testing.assert_allclose(posterior.mean[..., a].ravel(), covariance @ matrix.conj().T @ y / sigma2, atol=1e-3)
        np.testing.assert_allclose(posterior.variance[..., a].ravel(), covariance.diagonal().real, rtol=0.06)
        np.testing.assert_allclose(posterior.statistic[..., a].ravel(), statistics, rtol=0.2)


def test_phasors_are_the_exponentials():
    times = -0.3 + 0.01 * np.arange(999)
    expected = np.exp(2j * np.pi * (12345.6 * times + 7.8 * times**2 / 2))
    np.testing.assert_allclose(phasors(-0.3, 0.01, 999, 12345.6, 7.8), expected, atol=1e-6)


@pytest.mark.parametrize("antennas", [1, 4, 7])
@pytest.mark.parametrize("rows", [1, 9])
def test_adding_products_is_broadcasting(antennas, rows):
    start, factors, values = noise(9, antennas), noise(9, seed=1), noise(rows, antennas, seed=2)
    np.testing.assert_allclose(
        add_products(start.copy(), factors, values), start + factors[:, None] * values, atol=1e-6
    )


@given(st.integers(1, 300), st.integers(1, 5000), st.sampled_from([0.02, 0.1, 0.5]))
def test_noise_passes_each_threshold_as_often_as_asked(dimensions, others, chance):
    own, rest = (np.random.default_rng(k).gamma(size, size=20_000) for k, size in enumerate((dimensions, others)))
    assert np.mean(own > energy_threshold(dimensions, chance)) == pytest.approx(chance, rel=0.25)
    assert np.mean(own / (own + rest) > share_threshold(dimensions, others, chance)) == pytest.approx(chance, rel=0.25)


def test_spreading_covers_every_item_once(monkeypatch):
    monkeypatch.setattr(jit, "_threads", ContextVar("threads"))
    jit.limit_threads(3)
    parts = []
    jit.parallel_for(lambda first, last: parts.append((first, last)), 10, cost=1e12)
    assert sorted(parts) == [(0, 3), (3, 6), (6, 10)]
