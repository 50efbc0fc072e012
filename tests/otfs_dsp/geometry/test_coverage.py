from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from skyfield.api import EarthSatellite, load, wgs84

from otfs_dsp import SatellitePass
from otfs_dsp.geometry.coverage import mean_coverage, passes
from otfs_dsp.geometry.orbit import SECONDS_A_DAY, local_axes, vantage
from tests.otfs_dsp.geometry.test_elements import tle

EPOCH = datetime(2026, 3, 1, 12, tzinfo=UTC)
ORBIT = SatellitePass(tle=tle()).orbit


@pytest.mark.parametrize(("place", "mask_deg"), [((48, 11), 10), ((78, 15), 30), ((-33, 179), 5)])
def test_the_passes_of_a_day_are_those_that_skyfield_finds(place, mask_deg):
    scale = load.timescale(builtin=True)
    day = scale.from_datetimes([EPOCH, EPOCH + timedelta(days=1)])
    times, events = EarthSatellite(*tle(), ts=scale).find_events(wgs84.latlon(*place), *day, mask_deg)
    theirs = (times.tt[events != 1] - day[0].tt) * SECONDS_A_DAY
    ours = [found[:2] for found in passes(ORBIT, local_axes(*place)[0], mask_deg, 0)]
    assert len(ours) >= 2 and np.ravel(ours) == pytest.approx(theirs, abs=1)


def test_a_pass_of_a_few_seconds_is_found():
    up = local_axes(48, 11)[0]
    highest = max(passes(ORBIT, up, 10, 0), key=lambda found: found.peak_deg)
    (brief,) = passes(ORBIT, up, highest.peak_deg - 0.01, 0)
    assert 0 < brief.set_s - brief.rise_s < 10


def test_the_mean_over_the_globe_is_that_of_a_circular_orbit():
    orbit = SatellitePass(altitude_km=600).orbit
    ups = np.random.default_rng(0).standard_normal((100_000, 3))
    ups /= np.linalg.norm(ups, axis=1, keepdims=True)
    lines = orbit.state(0)[0] - 6371e3 * ups
    in_view = np.vecdot(lines, ups) > np.sin(np.radians(10)) * np.linalg.norm(lines, axis=1)
    assert mean_coverage(vantage(orbit, 0), 10)[0] == pytest.approx(in_view.mean(), rel=0.06)
