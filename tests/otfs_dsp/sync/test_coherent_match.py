"""The coherent match's kernels against plain NumPy."""

import numpy as np
import pytest

from otfs_dsp.channel import complex_noise
from otfs_dsp.kernels.dft import constant
from otfs_dsp.sync import coherent_match

STEP = 20
PLACES = STEP * np.arange(6)[:, None] + np.arange(9)


def noise(*shape, seed=0):
    return complex_noise(np.random.default_rng(seed), shape)


def match(values, pattern, first):
    """[dimension]."""
    return (values[:, first + PLACES] * pattern).sum(axis=(1, 2))


def test_the_best_repeat_is_the_best_of_those_that_are_possible():
    values, template, ramps = constant(noise(3, 130)), noise(6, 9, seed=1), constant(noise(7, 9, seed=2))
    order = np.argsort([np.linalg.norm(match(values, template * ramp, 4)) for ramp in ramps])
    pattern = template.copy()
    assert coherent_match._take_best_repeat(values, pattern, 4, STEP, ramps, np.arange(7) != order[-1]) == order[-2]
    np.testing.assert_allclose(pattern, template * ramps[order[-2]], atol=1e-5)


def test_the_best_start_is_the_top_of_a_parabola_or_else_an_end():
    pattern, values = noise(6, 9), noise(2, 130, seed=1)
    values[:, 5 + PLACES] += 3 * pattern.conj()
    sizes = [np.linalg.norm(match(values, pattern, first)) for first in (4, 5, 6)]
    curve = np.polyfit([4, 5, 6], sizes, 2)
    found = coherent_match._best_start(constant(values), pattern, np.arange(3, 8), STEP)
    assert found == pytest.approx((-curve[1] / (2 * curve[0]), sizes[1] ** 2), rel=1e-4)
    assert coherent_match._best_start(constant(values), pattern, np.arange(5, 8), STEP)[0] == 5


@pytest.mark.parametrize("antennas", [1, 4, 7])
def test_the_measured_signature_is_each_antennas_match(antennas):
    samples, pattern = constant(noise(130, antennas)), noise(6, 9, seed=1)
    plain = match(samples.T, pattern, 11) / np.linalg.norm(pattern)
    np.testing.assert_allclose(coherent_match._measured_signature(samples, pattern, 11, STEP), plain, atol=1e-5)
