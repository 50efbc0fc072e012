import numpy as np

from blocks import (
    DeviceTransmitter,
    Flowgraph,
    LeoChannel,
    SigmfSink,
    SigmfSource,
)
from tests.blocks.fleets import FLEET
from tests.support import ListSource, through


def test_a_fleets_waveforms_and_stream_are_recorded_and_replayed_whole(tmp_path):
    transmitter = DeviceTransmitter(FLEET, 6, load=1)
    assert {bool(frame.truth) for frame in transmitter} == {False, True}
    for name, frames in ("sent", list(transmitter)), ("heard", list(through(transmitter, LeoChannel(FLEET)))):
        Flowgraph().connect(ListSource(frames), SigmfSink(tmp_path / name)).run()
        again = list(SigmfSource(tmp_path / name))
        assert again[0].link == FLEET
        assert [d for frame in again for d in frame.truth] == [d for frame in frames for d in frame.truth]
        assert np.array_equal(*(np.vstack([frame.samples for frame in each]) for each in (again, frames)))
