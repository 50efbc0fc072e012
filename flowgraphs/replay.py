"""Replay a recording of antenna IQ: python flowgraphs/replay.py [RECORDING]."""

import sys

from blocks import AngleTransform, ConsoleSink, Detector, Flowgraph, SfftReceiver, SigmfSource

if __name__ == "__main__":
    source = SigmfSource(sys.argv[1] if sys.argv[1:] else "recordings/paper")
    link = source.link

    graph = Flowgraph()
    graph.connect(source, SfftReceiver(link), AngleTransform(link), Detector(link), ConsoleSink())
    graph.run()
