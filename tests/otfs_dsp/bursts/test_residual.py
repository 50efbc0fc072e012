import numpy as np

from otfs_dsp.bursts.residual import Residual
from otfs_dsp.channel import complex_noise
from otfs_dsp.sync.squelch import slice_covariances


def test_it_remembers_the_latest_samples_and_their_covariances_follow_each_edit():
    rng = np.random.default_rng(0)
    stream = np.vstack([np.zeros((100, 2), np.complex64), complex_noise(rng, (2000, 2))])
    residual = Residual(antennas=2, hop=32, memory=100)
    while residual.end < 1900:
        residual.append(stream[100 + residual.end :][: rng.integers(1, 100)])
        first = residual.end - int(rng.integers(40, 100))
        residual.edit(first, 40)[:] *= 2
        stream[100 + first :][:40] *= 2
        np.testing.assert_array_equal(residual.read(residual.end - 100, 100), stream[residual.end :][:100])
        for place in range(residual.end // 32 * 32 - 64, residual.end - 32, 32):
            np.testing.assert_array_equal(residual.slices(place), slice_covariances(stream[100 + place :][:32], 32))
