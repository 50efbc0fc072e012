import csv
from dataclasses import replace

import numpy as np
import pytest

from flowgraphs import Scenario
from flowgraphs.experiments import emulation, load_study, run_study, trial
from flowgraphs.experiments.curve import Curve
from flowgraphs.experiments.results import estimate
from otfs_dsp import Device, InputError, Link, Multipath, Path, Score
from otfs_dsp.capacity import sum_capacity
from tests.support import SMALL, write_link

BURSTS = Link(
    delay_bins=64, doppler_bins=15, cyclic_prefix=8, subcarrier_spacing_hz=3750, pilot_bins=20, guard_bins=6, devices=6,
    array=(2, 2), rolloff=0.25, slotted=False, max_doppler_hz=5e3,
)  # fmt: skip
PURSUIT = Curve("", "pursuit", 1)


@pytest.mark.parametrize(("snr_db", "share"), [(15, 1), (-40, 0)])
def test_an_unslotted_trial_counts_the_bursts_between_its_margins(monkeypatch, snr_db, share):
    monkeypatch.setattr(emulation, "UNSLOTTED_STRETCH", 5)
    scenario = Scenario(BURSTS, Multipath(paths=1), snr_db=snr_db, load=0.8)
    sent = [len(frame.truth) for frame in scenario.emulator(13, seed=3)[0]]
    (result,) = trial.run_trial(scenario, 0, 3, [PURSUIT], True)
    assert 0 < result.packets_sent == sum(sent[4:9]) < sum(sent) and result.frames == 5
    assert result.packets_received == result.packets_sent - result.misses == share * result.packets_sent


@pytest.mark.parametrize(("snr_db", "received"), [(10, 8), (-40, 0)])
def test_a_trial_at_another_rate_goes_through_the_synchroniser(snr_db, received):
    scenario = Scenario(replace(SMALL, rolloff=0.25), active=2, snr_db=snr_db, sample_rate=1.5 * SMALL.sample_rate)
    (result,) = trial.run_trial(scenario, 0, 0, [PURSUIT], True)
    assert (result.packets_sent, result.packets_received, result.misses) == (8, received, 8 - received)


def test_a_detector_that_cannot_take_bursts_is_refused_before_the_run(tmp_path):
    text = '[sweep]\nparameter = "simulation.load"\nvalues = [1, 2]\nmetric = "throughput"\n[[curve]]\ndetector = '
    assert load_study(write_link(tmp_path / "good.toml", BURSTS, text + '"pursuit"')).points[1].scenario.load == 2
    with pytest.raises(InputError, match="gmmv-amp needs a slotted link"):
        load_study(write_link(tmp_path / "bad.toml", BURSTS, text + '"gmmv-amp"'))


def test_throughput_is_packets_a_frame_time():
    value, low, high = estimate("throughput", [Score(frames=20, packets_received=count) for count in (30, 40, 50)])
    assert (value, high - value, value - low) == pytest.approx((2, 1.2421, 1.2421), abs=1e-4)


def test_sum_capacity_adds_beams_and_within_one_adds_powers():
    def devices(*cosines):
        return [Device(u, (Path(u * 1e-7, u * 1e3, 1, (cosine, 0)),)) for u, cosine in enumerate(cosines)]

    link, noise = replace(SMALL, array=(2, 1)), 0.1 / SMALL.pilot_cells
    assert sum_capacity(link, devices(0, 1), noise) == pytest.approx(2 * np.log2(1 + 20))
    assert sum_capacity(link, devices(0.3, 0.3, 0.3), noise) == pytest.approx(np.log2(1 + 60))
    assert sum_capacity(link, [], noise) == 0


def test_curves_at_their_own_code_rates_stand_beside_the_capacity(tmp_path):
    text = '[simulation]\nactive = 1\n[sweep]\nparameter = "simulation.snr_db"\nvalues = [-15]\ntrials = 2\n'
    text += 'metric = "packet_loss"\n[[curve]]\ndetector = "sum-capacity"\ncode_rate = "1/8"\n'
    text += "".join(f'[[curve]]\nlabel = "{r}"\ndetector = "true-channel"\ncode_rate = "{r}"\n' for r in ("1/2", "1/8"))
    run_study(load_study(write_link(tmp_path / "rates.toml", more=text)), tmp_path, workers=1)
    capacity, half, eighth = csv.DictReader((tmp_path / "rates.csv").read_text().splitlines())
    assert [row["packet_loss"] for row in (capacity, half, eighth)] == ["0", "1", "0"]
    assert float(half["bits_a_cell"]) == 0 < float(eighth["bits_a_cell"]) == 0.25 < float(capacity["bits_a_cell"]) < 1
