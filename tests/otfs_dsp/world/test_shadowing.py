from dataclasses import replace

import numpy as np
import pytest

from otfs_dsp import InputError, Link, SatellitePass
from otfs_dsp.world.shadowing import SURROUNDINGS, MeasuredFades, sky_of

LINK = Link(slotted=False, devices=10**6, shared_pilots=16)
FADES = MeasuredFades([(30, fade) for fade in range(10, 20)] + [(80, fade) for fade in range(5)])
NORMALS = np.array([sky_of(device, np.array([0.6, 0, 0.8])) for device in range(2000)])


def test_each_device_has_a_sky_of_its_own():
    np.testing.assert_allclose(np.cov(NORMALS.T), np.eye(2), atol=0.1)
    assert abs(np.corrcoef(NORMALS[1:, 0], NORMALS[:-1, 0])[0, 1]) < 0.08


@pytest.mark.parametrize("shadows", [*SURROUNDINGS.values(), FADES], ids=[*SURROUNDINGS, "measured"])
def test_the_share_that_the_budget_takes_is_that_of_the_fades_that_are_drawn(shadows):
    fades = np.array([shadows.fade_db(35, normals) for normals in NORMALS])
    for depth_db in 1, 5, 14, 30:
        assert np.mean(fades <= depth_db) == pytest.approx(shadows.share_within(35, depth_db), abs=0.035)


def test_the_surroundings_are_those_of_the_report():
    assert SURROUNDINGS["urban"].share_within(30, 15) == pytest.approx(0.493, abs=0.006)
    assert SURROUNDINGS["urban"].fade_db(30, np.array([3, 1])) == 29.0 + 6
    assert SURROUNDINGS["rural"].fade_db(50, np.array([-3, 1])) == 1.42


def test_measured_fades_are_those_of_the_nearest_elevation():
    assert {FADES.fade_db(70, normals) for normals in NORMALS} == set(range(5))
    assert {FADES.fade_db(5, normals) for normals in NORMALS} == set(range(10, 20))


def test_a_shadow_is_much_the_same_a_second_later_and_new_after_a_minute():
    open_sky = SatellitePass(altitude_km=600, interval_s=1, start_s=-30)
    shadowed = replace(open_sky, shadowing=[(60, fade) for fade in np.linspace(0, 30, 100)])

    def fade_db(device, frame):
        clear, faded = (sky.draw(LINK, device, frame, np.random.default_rng(frame))[0] for sky in (open_sky, shadowed))
        return 20 * np.log10(abs(clear.gain / faded.gain))

    fades = np.array([[fade_db(device, frame) for device in range(150)] for frame in (0, 1, 60)])
    _, second, minute = np.corrcoef(fades)[0]
    assert fades.mean() == pytest.approx(15, abs=1.5) and second > 0.98 and abs(minute) < 0.25


@pytest.mark.parametrize(
    ("given", "words"),
    [("rurall", "rural"), ("fades.csv", "use a link file"), ([[30]], "rows of two numbers"), (3, "rows of two")],
)
def test_what_is_no_shadowing_is_refused(given, words):
    with pytest.raises(InputError, match=words):
        SatellitePass(altitude_km=600, shadowing=given)
