from datetime import UTC, datetime

import numpy as np
import pytest
from scipy.optimize import brentq

from otfs_dsp import InputError, Link, SatellitePass
from otfs_dsp.geometry.orbit import local_axes, sight
from otfs_dsp.link import SPEED_OF_LIGHT
from otfs_dsp.world.ntn import PROFILES, draw_taps

LINK = Link(devices=1)


def made_up_tle():
    """A circular orbit near 600 km that crosses the equator northwards at its epoch, noon on 2000-01-01."""
    lines = (
        "1 99999U 00001A   00001.50000000  .00000000  00000-0  00000-0 0  999",
        "2 99999  90.0000 280.4606 0000001   0.0000   0.0000 14.89000000    1",
    )
    return [line + str(sum(int(c) if c.isdigit() else c == "-" for c in line) % 10) for line in lines]


@pytest.mark.parametrize(
    ("elevation", "range_km", "doppler_khz", "loss_db"),
    [(10, 1931.6, 45.4, 164.2), (30, 1075.1, 39.9, 159.1), (50, 760.8, 29.6, 156.1), (89.999, 600, 0, 154.0)],
)
def test_range_doppler_and_loss_at_600_km(elevation, range_km, doppler_khz, loss_db):
    def at(time_s):
        return SatellitePass(altitude_km=600, radius_km=0, start_s=time_s, min_elevation_deg=0)

    world = at(brentq(lambda time_s: at(time_s).view(LINK, 0, 0)[0].elevation_deg - elevation, -400, 0))
    seen, doppler, _ = world.view(LINK, 0, 0)
    assert seen.range_m / 1e3 == pytest.approx(range_km, abs=0.1)
    assert doppler / 1e3 == pytest.approx(doppler_khz, abs=0.06)
    assert seen.direction == pytest.approx((6371 / 6971 * np.cos(np.radians(elevation)), 0), abs=1e-6)
    power = sum(abs(path.gain) ** 2 for path in world.draw(LINK, 0, 0, np.random.default_rng(0)))
    assert 10 * np.log10(power) == pytest.approx(154.0 - loss_db, abs=0.1)


def test_a_tle_gives_the_same_kind_of_pass():
    # Greenwich's sidereal angle is 280.46 degrees at this epoch, so the satellite is over latitude 0, longitude 0.
    orbit, up = SatellitePass(tle=made_up_tle()).orbit, local_axes(0, 0)[0]
    assert sight(orbit, up, 0).elevation_deg > 88 and sight(orbit, up, 0).range_m == pytest.approx(600e3, rel=0.02)
    low, before, after = (sight(orbit, up, time_s) for time_s in (-250, -250.5, -249.5))
    assert low.range_rate == pytest.approx(after.range_m - before.range_m, abs=0.5)
    assert -low.range_rate / SPEED_OF_LIGHT * 1e6 == pytest.approx(24, rel=0.1)  # 3GPP's figure, in ppm
    later = SatellitePass(tle=made_up_tle(), start=datetime(2000, 1, 1, 12, 1, tzinfo=UTC)).orbit
    np.testing.assert_allclose(later.state(0)[0], orbit.state(60)[0], atol=1)


def test_timing_error_follows_from_a_stale_range():
    world = SatellitePass(altitude_km=600, radius_km=0, start_s=100, position_error_m=0, ephemeris_age_s=0.005)
    seen, _, delay = world.view(LINK, 0, 0)
    assert delay - 68 / 3 / LINK.sample_rate == pytest.approx(seen.range_rate * 0.005 / SPEED_OF_LIGHT, rel=1e-3)


def test_a_pass_says_where_it_exceeds_the_link():
    assert SatellitePass(altitude_km=600, radius_km=0).concerns(LINK, 5) == []
    (concern,) = SatellitePass(altitude_km=600, radius_km=0, start_s=-240).concerns(LINK, 5)
    assert "Doppler reaches 45" in concern and "41 kHz" in concern
    hidden = SatellitePass(altitude_km=600, start_s=-1000)
    assert "below 10 degrees 100%" in hidden.concerns(LINK, 1)[0]
    assert hidden.draw(LINK, 0, 0, np.random.default_rng(0)) == ()
    assert "the guard is 805 ns" in SatellitePass(altitude_km=600, position_error_m=1e3).concerns(Link(), 5)[0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "either altitude_km or tle"),
        ({"tle": ["1 short", "2 short"]}, "69 characters"),
        ({"tle": [made_up_tle()[0], made_up_tle()[1].replace("90.0", "91.0")]}, "checksum"),
        ({"altitude_km": 600, "centre": [100, 0]}, "latitude"),
        ({"altitude_km": 600, "places": 3}, "places"),
        ({"altitude_km": 600, "multipath": "ntn-tdl-e"}, "unknown multipath"),
    ],
)
def test_a_bad_pass_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        SatellitePass(**options)


@pytest.mark.parametrize(("name", "total"), list(zip(PROFILES, [1.5656, 2.0681, 1.0046, 1.1236], strict=True)))
def test_ntn_profiles_have_their_published_power_and_spread(name, total):
    delays, decibels, _ = np.array(PROFILES[name]).T
    powers = 10 ** (decibels / 10)
    assert powers.sum() == pytest.approx(total, abs=1e-4)
    assert np.cov(delays, aweights=powers, ddof=0) == pytest.approx(1, abs=2e-3)
    rng = np.random.default_rng(0)
    drawn = np.mean([np.abs(draw_taps(name, 1e-8, rng)[1]) ** 2 for _ in range(3000)], axis=0)
    np.testing.assert_allclose(drawn, powers / total, rtol=0.08)


def test_paths_have_the_doppler_rate_of_the_orbit():
    (path, *_) = SatellitePass(altitude_km=600, radius_km=0).draw(LINK, 0, 0, np.random.default_rng(0))
    overhead = -3.986004418e14 / 6971e3 * 6371 / 6971 / 600e3 * LINK.carrier_hz / SPEED_OF_LIGHT  # v^2 R / (r h)
    assert path.doppler_rate_hz_s == pytest.approx(overhead, rel=1e-3)


def test_an_unslotted_device_makes_no_timing_advance():
    link = Link(devices=1, slotted=False)
    world = SatellitePass(altitude_km=600, radius_km=0, position_error_m=1e3)
    delays = np.array([path.delay_s for path in world.draw(link, 0, 0, np.random.default_rng(0))])
    assert delays[0] == pytest.approx(600e3 / SPEED_OF_LIGHT) and world.concerns(link, 1) == []
    assert 0 < np.ptp(delays) <= link.guard_bins / link.sample_rate


def test_a_pass_that_nobody_sees_says_when_the_next_is():
    concern = SatellitePass(altitude_km=600, radius_km=0, start_s=-1000).concerns(LINK, 1)[1]
    assert concern.endswith("next sees the satellite at start_s = -254")
