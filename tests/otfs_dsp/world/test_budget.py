from dataclasses import replace

import numpy as np
import pytest

from blocks import DeviceTransmitter
from flowgraphs import Scenario
from otfs_dsp import InputError, Link, SatellitePass
from otfs_dsp.world.budget import LinkBudget, required_snr_db


def test_the_papers_link_is_19_db_short():
    snr_db = LinkBudget().snr_db(Link(), 600e3)
    assert snr_db == pytest.approx((23 + 5 - 154.03) - (-198.60 + 26.63 + 79.27) - 5.33, abs=0.02)
    assert required_snr_db(Link()) == pytest.approx(-20, abs=0.5)


def test_the_threshold_follows_the_rate_the_array_and_the_pilots_share():
    assert required_snr_db(Link(code_rate="1/16")) == pytest.approx(-31, abs=0.5)
    paper = required_snr_db(Link())
    assert required_snr_db(Link(array=(4, 4))) == pytest.approx(paper + 6.02, abs=0.01)
    assert required_snr_db(Link(delay_bins=331, pilot_bins=150)) == pytest.approx(paper + 1.89, abs=0.01)


@pytest.mark.parametrize("start_s", [0, -180])
def test_the_emulated_samples_have_the_power_that_friis_gives(start_s):
    link = Link(devices=1, array=(1, 1), carrier_hz=1.6e9)
    budget = LinkBudget(power_dbm=30, device_gain_dbi=2, element_gain_dbi=6, noise_temperature_k=300, loss_db=1)
    world = SatellitePass(altitude_km=700, radius_km=0, start_s=start_s, multipath="ntn-tdl-c", budget=budget)
    _, channel = Scenario(link, world).emulator()
    sent = np.mean(np.abs(DeviceTransmitter(link).frame(0).samples) ** 2)
    paths = world.draw(link, 0, 0, np.random.default_rng(0))
    emulated = sent * abs(paths[0].gain) ** 2 / 0.909 / channel.noise_variance  # the line of sight has 0.909

    range_m = world.view(link, 0, 0)[0].range_m
    cosine = (7071e3**2 + range_m**2 - 6371e3**2) / (2 * 7071e3 * range_m)
    watts = 1 * 10**0.2 * 10**0.6 * cosine * (0.18737 / (4 * np.pi * range_m)) ** 2 / 10**0.1
    assert emulated == pytest.approx(watts / (1.380649e-23 * 300 * 84.48e6), rel=0.05)


def test_a_pattern_is_a_power_of_the_cosine_or_a_table():
    assert LinkBudget(element_pattern=2).pattern_db(60) == pytest.approx(-6.02, abs=0.01)
    assert LinkBudget(element_pattern=0).pattern_db(60) == 0
    table = LinkBudget(element_pattern=[[0, 0], [40, 2], [60, -4]])
    assert [table.pattern_db(angle) for angle in (20, 50, 70)] == [1, -1, -4]


def test_a_scenario_takes_its_snr_from_the_budget():
    scenario = Scenario(propagation=SatellitePass(altitude_km=600, budget=LinkBudget()))
    assert scenario.snr_db == pytest.approx(-38.66, abs=0.01)
    narrower = replace(scenario, link=Link(subcarrier_spacing_hz=33e3), active=3)
    assert narrower.snr_db == pytest.approx(scenario.snr_db + 10)
    assert replace(scenario, propagation=SatellitePass(altitude_km=600)).snr_db == 10
    with pytest.raises(InputError, match=r"either an SNR or a link budget, not both; the pass's gives -38\.7 dB"):
        replace(scenario, snr_db=10.0)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"power_dbm": "200 mW"}, "power_dbm must be a finite number"),
        ({"noise_temperature_k": 0}, "noise_temperature_k must be at least 1"),
        ({"loss_db": -3}, "loss_db must be at least 0"),
        ({"element_pattern": [0, -3]}, r"list of \[degrees, dB\]"),
        ({"element_pattern": [[0, 5], [60, 2]]}, r"must start at \[0, 0\]"),
        ({"element_pattern": [[0, 0], [60, -3], [30, -1]]}, "angles must rise"),
    ],
)
def test_a_bad_budget_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        LinkBudget(**options)
