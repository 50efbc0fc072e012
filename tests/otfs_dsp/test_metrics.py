from dataclasses import replace

import numpy as np
import pytest

from otfs_dsp import (
    Detection,
    Device,
    Packet,
    Path,
    propagate,
    score,
)
from otfs_dsp.channel import angle_channel
from otfs_dsp.metrics import device_snr_db, energy
from tests.blocks.fleets import FLEET, PATH, compact_frame
from tests.support import SMALL


@pytest.mark.parametrize(
    ("found", "counts"),
    [
        (Device(7, (PATH,), Packet(b"a"), 1), (0, 0, 1, 0)),
        (Device(None, (PATH,), Packet(None), 1), (0, 0, 0, 0)),
        (Device(8, (PATH,), Packet(b"a"), 1), (0, 0, 0, 1)),
        (Device(None, (PATH,), Packet(None), 2), (1, 1, 0, 0)),
    ],
)
def test_a_burst_is_found_by_its_pilot_and_received_by_its_id(found, counts):
    total = score(FLEET, [Device(7, (PATH,), Packet(b"a"), 1)], compact_frame(FLEET, (found,)).detection)
    assert (total.misses, total.false_alarms, total.packets_received, total.wrong_payloads) == counts


def test_a_compact_detection_scores_as_its_whole_channel_does():
    truth = [Device(7, (PATH, Path(9e-6, 100.0, 0.2, (0.1, 0.1), -600.0)), None, 1), Device(9, (PATH,), None, 0)]
    found = (Device(7, (replace(PATH, delay_s=2e-6, direction=(0.2, -0.2)),), None, 1), Device(5, (PATH,), None, 3))
    compact = compact_frame(FLEET, found).detection
    quick = score(FLEET, truth, compact).nmse_sum
    assert quick == pytest.approx(score(FLEET, truth, Detection(found, compact.channel)).nmse_sum, rel=1e-4)


@pytest.mark.parametrize("direction", [PATH.direction, (0.7, 0.1)])
def test_a_devices_snr_is_the_power_of_its_paths_together(direction):
    paths = [replace(PATH, delay_s=0), Path(5e-6, 400.0, 0.3 + 0.3j, direction)]
    waveform = np.exp(2j * np.pi * np.random.default_rng(7).random(FLEET.frame_samples)) / FLEET.pilot_cells**0.5
    power = energy(propagate(FLEET, [(waveform, paths)], 240e3)) / (2 * FLEET.frame_samples * FLEET.antennas)
    assert device_snr_db(FLEET, Device(1, tuple(paths)), 0.01) == pytest.approx(10 * np.log10(power / 0.01), abs=0.2)


def test_a_path_past_the_pilots_taps_is_all_error():
    near, late = (Path(tap / SMALL.sample_rate, 1e3, 0.7, (0.3, 0.2)) for tap in (3, SMALL.delay_bins + 3))
    found = Detection((Device(1, (near,)),), angle_channel(SMALL, [near])[None])
    assert score(SMALL, [Device(1, (near, late))], found).nmse_sum == pytest.approx(0.5, abs=1e-3)


def test_a_repeated_packet_is_received_once():
    device = Device(1, packet=Packet(b"a"))
    total = score(SMALL, [device], Detection((device, device), np.array([angle_channel(SMALL, [])] * 2)))
    assert (total.packets_received, total.false_alarms, total.packet_loss) == (1, 1, 0)
