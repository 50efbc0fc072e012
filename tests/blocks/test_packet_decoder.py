from dataclasses import replace

import pytest

from blocks import (
    PacketDecoder,
)
from otfs_dsp import Impairments, Packet
from tests.support import SMALL, detections, total_score


@pytest.mark.parametrize("name", ["convsbl-gamp", "pursuit"])
@pytest.mark.parametrize("faults", [Impairments(), Impairments(phase_error_deg=180)])
def test_decoder_follows_any_detector_on_any_array(name, faults):
    result = total_score(PacketDecoder(SMALL).process(detections(detector=name, impairments=faults)))
    assert result.packets_received == result.packets_sent == 9


def test_data_cells_that_hold_no_packet_fail_their_crc():
    (frame,) = detections(frames=1)
    samples = frame.samples.copy()
    samples[30:] = samples[30:][::-1]
    (result,) = PacketDecoder(SMALL).process([frame.replace(samples=samples)])
    assert [device.packet for device in result.detection.devices] == [Packet(None)] * 3


def test_a_link_with_no_room_for_a_packet_still_detects():
    link = replace(SMALL, delay_bins=42)
    (frame,) = PacketDecoder(link).process(detections(link, 1))
    assert [(d.id, d.packet) for d in frame.detection.devices] == [(d.id, None) for d in frame.truth]
