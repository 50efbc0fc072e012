"""Replay a recording of antenna IQ: python flowgraphs/replay.py [RECORDING]."""

import sys
from pathlib import Path

from blocks import AngleTransform, ConsoleSink, Detector, Flowgraph, SfftReceiver, SigmfSource

if __name__ == "__main__":
    source = SigmfSource(sys.argv[1] if sys.argv[1:] else Path(__file__).parent.parent / "recordings/paper")
    link = source.link

    graph = Flowgraph()
    graph.connect(source, SfftReceiver(link), AngleTransform(link), Detector(link), ConsoleSink())
    graph.run()
