"""A curve's own channel and waveform, and bit errors against Eb/N0."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

from blocks import Block, DeviceTransmitter, Domain, Port
from flowgraphs import Scenario, load_scenario
from flowgraphs.experiments.curve import Curve
from flowgraphs.experiments.emulation import emulate
from flowgraphs.experiments.trial import run_trial
from otfs_dsp import Device, InputError, Multipath, Packet, payload_limit
from otfs_dsp.metrics import energy
from otfs_dsp.packets.bit_errors import payload_errors
from tests.support import ROOT, SMALL

PURSUIT = Curve("", "pursuit", 1)


class Faint(Multipath):
    def draw(self, *given):
        return [replace(path, gain=path.gain / 10) for path in super().draw(*given)]


class Louder(Block):
    def __init__(self, link, gain):
        self.input = self.output = Port(Domain.WAVEFORMS, link)
        self.gain = gain

    def work(self, frame):
        yield frame.replace(samples=frame.samples * self.gain)


class Noisy(Louder):
    def work(self, frame):
        yield frame.replace(samples=frame.samples + self.gain)


class Greeter(DeviceTransmitter):
    def __init__(self, link, **traffic):
        super().__init__(link, message="hi", **traffic)


def with_stage(stage, name, **options):
    return replace(PURSUIT, **{stage: f"{__name__}:{name}", f"{stage}_options": options})


def test_a_subclass_of_our_propagation_gets_the_tables_keys_and_its_own():
    scenario = Scenario(SMALL, Multipath(paths=2), active=1)
    for options, count in ({}, 2), ({"paths": 3}, 3):
        (device,) = emulate(scenario, with_stage("propagation", "Faint", **options), 0, 0).chunks[0].truth
        assert len(device.paths) == count and sum(abs(path.gain) ** 2 for path in device.paths) == pytest.approx(0.01)


def test_a_source_gets_the_trials_traffic():
    usual, own = (
        emulate(Scenario(SMALL, active=3), c, 5, 9).chunks[0] for c in (PURSUIT, with_stage("transmitter", "Greeter"))
    )
    assert [(d.id, d.paths, b"hi") for d in usual.truth] == [(d.id, d.paths, d.payload) for d in own.truth]


def test_only_the_devices_in_the_truth_are_sent(caplog):
    (frame,) = emulate(Scenario(SMALL, active=2), with_stage("transmitter", "Noisy", gain=1e-6), 0, 0).chunks
    assert len(frame.truth) == 2 and "those are not sent" in caplog.text


def test_more_power_helps_at_one_snr_and_not_at_one_ebn0():
    curves = [PURSUIT, with_stage("transmitter", "Louder", gain=2)]
    usual, louder = run_trial(Scenario(SMALL, active=2, snr_db=-5), 0, 0, curves, False, True)
    assert louder.bit_errors < usual.bit_errors / 2
    usual, louder = run_trial(Scenario(SMALL, active=2, ebn0_db=8), 0, 0, curves, False, True)
    assert louder.bit_errors == pytest.approx(usual.bit_errors, abs=2) and usual.bit_errors > 20


@pytest.mark.parametrize("code_rate", ["1/2", "1/4"])
def test_ebn0_is_the_energy_that_arrives_for_a_bit_and_the_raw_errors_are_the_textbooks(code_rate):
    link = replace(SMALL, code_rate=code_rate)
    scenario = Scenario(SMALL, Multipath(paths=1), active=1, ebn0_db=7)
    curve = Curve("", "true-channel", 1, code_rate=code_rate)
    trials = [emulate(scenario, curve, 0, number) for number in range(20)]
    noise = trials[0].channel.noise_variance
    signal = np.mean([energy(trial.chunks[0].samples) - noise * trial.chunks[0].samples.size for trial in trials])
    assert 10 * np.log10(signal / (8 * payload_limit(link)) / noise) == pytest.approx(7, abs=0.3)
    scores = [run_trial(scenario, 0, number, [curve], False, True)[0] for number in range(20)]
    textbook = norm.sf(np.sqrt(link.antennas / link.pilot_cells / noise))
    assert sum(s.bit_errors for s in scores) / sum(s.bits for s in scores) == pytest.approx(textbook, rel=0.1)


def test_a_missed_device_counts_half():
    (result,) = run_trial(Scenario(SMALL, active=2, snr_db=-60), 0, 0, [PURSUIT], False, True)
    assert result.misses == 2 and result.bits == 2 * result.bit_errors == 4 * SMALL.data_cells
    sent = [Device(1, packet=Packet(b"\x00\x00")), Device(2, packet=Packet(b"\x00"))]
    total = payload_errors(sent, [Device(1, packet=Packet(b"\x07"))])
    assert (total.bits, total.bit_errors) == (24, 3 + 4 + 4)


def test_the_bits_of_gmsk_bursts_are_counted_too():
    link = load_scenario(ROOT / "recordings/sensor-868.toml").link
    scenario = Scenario(link, Multipath(paths=1), load=0.2, ebn0_db=12, sample_rate=240e3)
    (result,) = run_trial(scenario, 0, 0, [PURSUIT], False, True)
    ideal = norm.sf(np.sqrt(2 * 10**1.2 * 8 * 28 / link.frame_samples))
    assert result.bits >= 2 * link.data_cells and 0.7 * ideal < result.bit_errors / result.bits < 2 * ideal


@pytest.mark.parametrize(
    ("curve", "words"),
    [
        (with_stage("transmitter", "Louder"), "missing a required argument: 'gain'"),
        (with_stage("transmitter", "Louder", gain=np.nan), "NaN or infinite"),
        (with_stage("propagation", "Faint", path=1), "did you mean 'paths'"),
        (replace(PURSUIT, propagation="builtins:dict"), "a method draw"),
        (replace(PURSUIT, transmitter="builtins:repr"), "must give a block"),
    ],
)
def test_a_bad_stage_is_named(curve, words):
    with pytest.raises(InputError, match=words):
        emulate(Scenario(SMALL, active=1), curve, 0, 0)
