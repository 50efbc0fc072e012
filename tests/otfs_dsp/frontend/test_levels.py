import numpy as np

from otfs_dsp.channel import complex_noise
from otfs_dsp.frontend.levels import measure


def test_the_kernel_gives_each_slices_mean_and_peak():
    samples = complex_noise(np.random.default_rng(0), (250, 3))
    sizes = np.abs([samples.real, samples.imag])
    slices = np.array([sizes[:, :100], sizes[:, 100:200], sizes[:, 150:]])
    levels, means, peaks = measure(samples, 100), slices.mean((1, 2)), slices.max((1, 2))
    np.testing.assert_allclose([levels.means, levels.peaks], [means, peaks], rtol=1e-5)
    np.testing.assert_allclose([*levels.loudness, levels.crest], [*means.max(0), (peaks / means).max()], rtol=1e-5)
