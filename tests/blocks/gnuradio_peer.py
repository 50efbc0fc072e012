"""Runs under the system's Python, which has GNU Radio: passes a ZeroMQ stream through a real flowgraph.

Arguments: the two ports, the pattern, whether to pass tags, vlen and the topic. It runs until its input is closed.
"""

import sys

import pmt
from gnuradio import blocks, gr, zeromq

port_in, port_out, pattern, tags, vlen, topic = sys.argv[1:]
tags, vlen = tags == "True", int(vlen)
source = (gr.sizeof_gr_complex, 6, f"tcp://127.0.0.1:{port_in}", 20, tags, -1)
sink = (gr.sizeof_gr_complex, vlen, f"tcp://127.0.0.1:{port_out}", 20, tags, -1)
if pattern == "push":
    source, sink = zeromq.pull_source(*source), zeromq.push_sink(*sink)
else:
    source, sink = zeromq.sub_source(*source, topic), zeromq.pub_sink(*sink, topic, False)

# A tag with every kind of value, which the receiver has to step over.
values = {"a": (1, True, 2.5), "b": [1j, None, "text", 2**40], "c": {"nested": -3}}
value = pmt.dict_add(pmt.to_pmt(values), pmt.intern("d"), pmt.list2(pmt.init_f32vector(2, [1, 2]), pmt.from_uint64(5)))
graph = gr.top_block()
tagger = blocks.tags_strobe(6 * gr.sizeof_gr_complex, value, 500, pmt.intern("strobe"))
adder = blocks.add_cc(6)
graph.connect(source, (adder, 0))
graph.connect(tagger, (adder, 1))
graph.connect(adder, *([blocks.vector_to_stream(gr.sizeof_gr_complex, 6)] if vlen == 1 else []), sink)
graph.start()
print("ready", flush=True)
sys.stdin.read()
graph.stop()
graph.wait()
