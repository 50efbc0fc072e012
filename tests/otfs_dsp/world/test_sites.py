import numpy as np
import pytest

from tests.blocks.fleets import FLEET, SKY


def test_the_footprint_is_evenly_filled_at_any_time_and_a_device_stands_still_under_the_pass():
    for frame in (0, 1000):
        elevations = np.array([SKY.view(FLEET, device, frame)[0].elevation_deg for device in range(1500)])
        assert 30 <= elevations.min() < 30.5
        assert np.mean(elevations > 45) == pytest.approx(0.38, abs=0.04)  # arcs of 4.74 and 7.68 degrees
    passes = [[SKY.view(FLEET, device, frame)[0] for frame in range(3)] for device in range(100)]
    errors = [abs((after.range_m - before.range_m) / 2 - now.range_rate) for before, now, after in passes]
    assert np.mean(np.array(errors) < 1) > 0.95  # for the others the satellite has just set
