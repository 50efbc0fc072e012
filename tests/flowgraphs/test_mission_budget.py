"""The budget and the emulator are held together: one orbit, one amplifier and one shadow."""

from dataclasses import replace

import numpy as np
import pytest

from flowgraphs import Scenario, load_scenario
from flowgraphs.mission_budget import doubts, mission_budget
from otfs_dsp import Impairments, LinkBudget, SatellitePass
from otfs_dsp.geometry.coverage import on_the_track
from otfs_dsp.geometry.orbit import latitude_longitude, vantage
from otfs_dsp.metrics import decibels, energy
from tests.otfs_dsp.geometry.test_elements import OMM, tle
from tests.support import ROOT, through

FLEET = load_scenario(ROOT / "recordings/fleet.toml")
SENSOR = load_scenario(ROOT / "recordings/sensor.toml")
TRANSFER = OMM | {"MEAN_MOTION": 2.27, "ECCENTRICITY": 0.72, "MEAN_ANOMALY": 0.0, "INCLINATION": 27.0}


def budget_of(scenario):
    return mission_budget(scenario, scenario.propagation, 1)


def warnings_of(scenario):
    return " ".join(doubts(scenario.link, scenario.propagation, budget_of(scenario)))


def sky_with(**keys):
    return SatellitePass(budget=LinkBudget(), min_elevation_deg=20, **keys)


@pytest.mark.parametrize("elements", [tle(), TRANSFER], ids=["round", "eccentric"])
def test_each_row_is_what_the_emulator_gives_a_device_there(elements):
    sky = sky_with(tle=elements)
    rows = budget_of(Scenario(SENSOR.link, propagation=sky))["elevations"]
    for row in rows[:-1]:
        (up,) = on_the_track(sky.orbit, [vantage(sky.orbit, 0)], row["elevation_deg"])
        there = replace(sky, places=[latitude_longitude(up)])
        seen, doppler_hz, _ = there.view(SENSOR.link, 0, 0)
        power = sum(abs(path.gain) ** 2 for path in there.draw(SENSOR.link, 0, 0, np.random.default_rng(0)))
        assert seen.elevation_deg == pytest.approx(row["elevation_deg"], abs=0.01)
        assert sky.snr_db(SENSOR.link) + decibels(power) == pytest.approx(row["snr_db"], abs=0.01)
        assert abs(doppler_hz) <= 1001 * row["doppler_khz"] + 1
    assert abs(doppler_hz) > 900 * row["doppler_khz"]


@pytest.mark.parametrize("backoff_db", [None, -10, 3])
def test_an_amplifier_radiates_the_power_that_is_given_and_the_budget_counts_its_distortion(backoff_db):
    sky = sky_with(altitude_km=600, places=[(0, 0)], interval_s=0)
    sky = replace(sky, budget=LinkBudget(power_dbm=90))  # so that the noise is nothing

    def heard(faults):
        scenario = Scenario(FLEET.link, propagation=sky, impairments=faults, load=0.3, sample_rate=960e3)
        frames = list(through(*scenario.emulator(6, seed=1)))
        linear = sum(abs(path.gain) ** 2 for frame in frames for device in frame.truth for path in device.paths)
        return decibels(sum(energy(frame.samples) for frame in frames)), decibels(linear), budget_of(scenario)

    ideal_db, ideal_linear_db, _ = heard(Impairments())
    total_db, linear_db, result = heard(Impairments(amplifier_backoff_db=backoff_db))
    assert total_db == pytest.approx(ideal_db, abs=0.15)
    assert 0 <= result["amplifier_loss_db"] - (ideal_linear_db - linear_db) + 1e-6 < 0.2  # distortion is noise too
    assert (result["amplifier_loss_db"] > 0.5) == (backoff_db == -10)


def test_it_gives_the_saturated_power_that_each_modulation_needs():
    assert (budget_of(SENSOR)["saturated_dbm"], budget_of(FLEET)["saturated_dbm"]) == pytest.approx((22, 28.8))
    assert "leaks" in warnings_of(replace(FLEET, impairments=Impairments(amplifier_backoff_db=0)))
    assert not warnings_of(replace(SENSOR, impairments=Impairments(amplifier_backoff_db=-10)))


@pytest.mark.parametrize("shadowing", ["rural", "urban"])
def test_the_share_that_closes_is_that_of_the_emulators_devices(shadowing):
    sky = replace(SENSOR.propagation, shadowing=shadowing, multipath="paper")
    result = budget_of(replace(SENSOR, propagation=sky))
    rng = np.random.default_rng(0)
    powers = [sum(abs(path.gain) ** 2 for path in sky.draw(SENSOR.link, device, 0, rng)) for device in range(1000)]
    closing = sky.snr_db(SENSOR.link) + 10 * np.log10(powers) > result["required_snr_db"]
    assert closing.mean() == pytest.approx(result["share_closing"], abs=0.035)


def test_it_warns_of_a_burst_too_long_for_a_radio_and_of_fades_that_may_be_in_radians():
    assert "a burst is 319 bytes" in warnings_of(replace(SENSOR, link=replace(SENSOR.link, doppler_bins=30)))
    in_radians = replace(SENSOR.propagation, shadowing=[(0.5, 9), (1.5, 2)])
    assert "no fade was measured above 1.5 degrees" in warnings_of(replace(SENSOR, propagation=in_radians))


def test_the_time_in_view_adds_up():
    result = budget_of(Scenario(SENSOR.link, propagation=sky_with(tle=tle(), centre=(48, 11))))
    seconds = [row["duration_s"] for row in result["passes"]]
    assert result["passes_a_day"] == len(seconds) > 0 and result["share_in_view"] == pytest.approx(sum(seconds) / 86400)
    assert result["messages_a_pass"] == pytest.approx(np.mean(seconds) / SENSOR.link.frame_s)
    assert budget_of(SENSOR)["share_in_view"] == pytest.approx(0.0045, abs=1e-4)


@pytest.mark.parametrize(
    ("carrier_hz", "elements", "words"),
    [(868, tle(), "write 868 MHz as 868e6"), (137e6, tle(), "ionosphere"), (2e9, TRANSFER, "eccentric")],
)
def test_it_warns_of_what_it_leaves_out(carrier_hz, elements, words):
    link = replace(SENSOR.link, carrier_hz=carrier_hz, wideband=False)
    assert words in warnings_of(Scenario(link, propagation=sky_with(tle=elements)))


@pytest.mark.parametrize(
    ("where", "is_crowded"),
    [({"radius_km": 50}, True), ({"radius_km": 600}, False), ({"places": [(0, 0), (0, 0.5)] * 20}, True)],
)
def test_it_warns_if_the_devices_share_too_few_beams(where, is_crowded):
    sky = sky_with(altitude_km=600, **where)
    result = mission_budget(Scenario(SENSOR.link, propagation=sky), sky, 25)
    assert any("of the beams" in doubt for doubt in doubts(SENSOR.link, sky, result)) == is_crowded
