from dataclasses import replace

import numpy as np
import pytest

from blocks import AngleTransform, Domain, Frame
from tests.support import SMALL


@pytest.mark.parametrize("array", [(1, 1), (2, 3), (4, 1)])
def test_it_is_the_unitary_dft_over_the_array(array):
    link = replace(SMALL, array=array)
    grid = np.random.default_rng(0).standard_normal((96, 9, *array, 2)).view(complex)[..., 0]
    (beams,) = AngleTransform(link).process([Frame(link, Domain.DELAY_DOPPLER, grid, number=4)])
    np.testing.assert_allclose(beams.samples, np.fft.fft2(grid, norm="ortho"), atol=1e-5)
    assert (beams.domain, beams.number) == (Domain.ANGLE, 4)
