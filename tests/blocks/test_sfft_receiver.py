from dataclasses import replace

import numpy as np
import pytest

from blocks import Domain, Frame, SfftReceiver
from otfs_dsp import modulate
from tests.support import SMALL


@pytest.mark.parametrize("array", [(1, 1), (2, 3), (4, 1)])
def test_each_antennas_grid_comes_back(array):
    link = replace(SMALL, array=array)
    grid = np.random.default_rng(0).standard_normal((96, 9, *array, 2)).view(complex)[..., 0]
    frame = Frame(link, Domain.ANTENNA_IQ, modulate(link, grid).reshape(link.frame_samples, -1), number=4)
    (demodulated,) = SfftReceiver(link).process([frame])
    np.testing.assert_allclose(demodulated.samples, grid, atol=1e-5)
    assert (demodulated.domain, demodulated.number) == (Domain.DELAY_DOPPLER, 4)
