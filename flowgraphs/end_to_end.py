"""The paper's scenario, from the devices to their packets."""

from blocks import (
    AngleTransform,
    ConsoleSink,
    Detector,
    DeviceTransmitter,
    Flowgraph,
    LeoChannel,
    PacketDecoder,
    ScoringSink,
    SfftReceiver,
)
from otfs_dsp import Link

if __name__ == "__main__":
    link = Link()
    devices, channel = DeviceTransmitter(link, frames=2, message="hello"), LeoChannel(link, snr_db=10)
    decoder, scoring = PacketDecoder(link), ScoringSink()

    graph = Flowgraph()
    graph.connect(devices, channel, SfftReceiver(link), AngleTransform(link), Detector(link), decoder, ConsoleSink())
    graph.connect(decoder, scoring)
    graph.run()

    print(f"NMSE {scoring.score.nmse_db:.1f} dB, {scoring.score.misses} missed, {scoring.score.false_alarms} false")
