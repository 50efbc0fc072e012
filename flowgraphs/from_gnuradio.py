"""Receive what from_gnuradio.grc sends: python flowgraphs/from_gnuradio.py [PORT]. Start either one first."""

import sys

from blocks import (
    AngleTransform,
    Cleaner,
    ConsoleSink,
    Detector,
    Flowgraph,
    FrameSynchroniser,
    FrontEnd,
    GnuRadioSource,
    PacketDecoder,
    SfftReceiver,
)
from flowgraphs import load_scenario

if __name__ == "__main__":
    link = load_scenario("recordings/narrowband.toml").link
    port = sys.argv[1] if sys.argv[1:] else "5555"
    print(f"Waiting for GNU Radio on port {port}", file=sys.stderr)

    graph = Flowgraph()
    graph.connect(
        GnuRadioSource(port, link, tags=True, timeout_s=2),
        Cleaner(link),
        FrameSynchroniser(link),
        FrontEnd(link, cleaned=True),
        SfftReceiver(link),
        AngleTransform(link),
        Detector(link, "pursuit"),
        PacketDecoder(link),
        ConsoleSink(),
    )
    graph.run()
