import threading

import numpy as np
import pytest

from blocks import Domain, Frame, listen
from blocks.receiver.previews import Previews
from otfs_dsp import Detection, Device, Packet
from otfs_dsp.frontend.calibration import Calibration
from tests.blocks.radio import Radio
from tests.on_air import BURSTY, RATE, SLOTTED, capture, packets

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("forking")]

BURSTS = [(3, b"one", 300, 40, (0.2, 0.1)), (3, b"two", 2700, -60, (0.2, 0.1))]
ENDS = [start + 2 * SLOTTED.frame_samples for _, _, start, _, _ in BURSTS]


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("link", [SLOTTED, BURSTY], ids=["slotted", "unslotted"])
def test_each_packet_comes_at_the_pause_after_it_and_once_however_the_pauses_fall(link, workers, monkeypatch, caplog):
    monkeypatch.setattr("blocks.receiver.pauses.PAUSE_S", 0.02)
    delays = np.array([0, 0.5, 0, 0])
    samples, given, never = capture(link, BURSTS, 5200, delays=delays), [], threading.Event()

    def pausing():
        """Pauses in the middle of each burst, and after each until its packet has come."""
        first = 0
        for end, expected in [(1200, 0), (ENDS[0], 1), (3600, 1), (ENDS[1], 2), (5200, 2)]:
            yield Frame(link, Domain.STREAM, samples[first:end], 0, first, sample_rate=RATE)
            first = end
            for tick in range(10_000):
                if len(given) >= expected and tick > 10:
                    break
                never.wait(0.01)
                yield None
            assert len(given) == expected

    calibration = Calibration(np.ones(4), delays / RATE)
    for frame in listen(Radio(pausing(), link, RATE), calibration=calibration, workers=workers):
        given.append(frame)
    assert packets(given) == [(3, b"one"), (3, b"two")] and not caplog.text
    assert [frame.number for frame in given] == [0, 1]
    assert [frame.sample_start for frame in given] == pytest.approx([300, 2700], abs=2)


def test_a_burst_that_was_shown_as_failed_comes_again_when_it_is_rescued_and_its_neighbour_does_not():
    def frame(second):
        devices = Device(1, packet=Packet(b"one")), Device(2, packet=Packet(second))
        channel = np.zeros((2, SLOTTED.pilot_bins, SLOTTED.doppler_bins, 2, 2))
        grid = np.zeros(Domain.DETECTIONS.shape(SLOTTED))
        return Frame(SLOTTED, Domain.DETECTIONS, grid, detection=Detection(devices, channel))

    previews = Previews(SLOTTED, SLOTTED.frame_samples)
    assert packets(previews.early([frame(None)], 3000)) == [(1, b"one"), (2, None)]
    assert packets(previews.final([frame(b"two")])) == [(2, b"two")]
