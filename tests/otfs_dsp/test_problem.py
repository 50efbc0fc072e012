from dataclasses import replace

import numpy as np
import pytest

from flowgraphs import Scenario
from otfs_dsp import InputError, Link, pilot_grids
from otfs_dsp.metrics import energy
from otfs_dsp.problem import PilotMatrix
from tests.support import SMALL


def test_x_is_the_papers_doubly_circulant_matrix():
    link = Link(delay_bins=16, doppler_bins=3, cyclic_prefix=2, pilot_bins=4, guard_bins=2, devices=2)
    shifts = [(l, k) for l in range(4) for k in range(3)]
    slow = np.array([np.roll(pilot, shift, (0, 1)).ravel() for pilot in pilot_grids(link) for shift in shifts]).T
    matrix = PilotMatrix(link)
    np.testing.assert_allclose(matrix @ np.eye(24), slow, atol=1e-6)
    np.testing.assert_allclose(matrix.H @ np.eye(12), slow.conj().T, atol=1e-6)
    np.testing.assert_allclose(matrix @ np.ones(24), slow.sum(axis=1), atol=1e-5)
    np.testing.assert_allclose(matrix.H @ np.ones(12), slow.conj().sum(axis=0), atol=1e-5)
    assert not (matrix @ np.zeros(24)).any()


def test_without_doppler_only_the_noise_is_left():
    p = Scenario(replace(SMALL, max_doppler_hz=0), active=3, snr_db=20).problem(seed=2, frame=5)
    assert p.Y.shape == (270, 6) and p.H.shape == (8 * 270, 6) and p.active.sum() == 3
    assert np.array_equal(p.H.reshape(8, -1).any(axis=1), p.active)
    assert energy(p.Y - p.X @ p.H) / p.Y.size == pytest.approx(p.noise_variance, rel=0.1)


def test_on_the_papers_link_the_phase_ramp_is_a_small_part():
    p = Scenario(Link(array=(2, 2)), snr_db=30).problem()
    assert 1e-3 < energy(p.Y - p.X @ p.H) / energy(p.Y) < 0.1


def test_a_stream_has_no_such_problem():
    with pytest.raises(InputError, match="needs a slotted link"):
        Scenario(replace(SMALL, slotted=False, rolloff=0.25)).problem()
