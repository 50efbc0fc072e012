"""Record synthetic antenna IQ: python flowgraphs/record.py [BASE]. Without a name it rewrites results/example."""

import sys

from blocks import DeviceTransmitter, Flowgraph, LeoChannel, SigmfSink
from otfs_dsp import Link

if __name__ == "__main__":
    link = Link()
    base = sys.argv[1] if sys.argv[1:] else "results/example"

    graph = Flowgraph()
    graph.connect(DeviceTransmitter(link, frames=3), LeoChannel(link), SigmfSink(base, overwrite=not sys.argv[1:]))
    graph.run()

    print(f"Wrote {base}.sigmf-meta and {base}.sigmf-data")
