"""Runs under the system's Python: GNU Radio plays the air between `otfs transmit` files and four antennas.

Arguments: the port to send on, the capture's rate and length, and JSON with each file's name, delay in samples of the
capture, offset in Hz and direction. It runs until its input is closed.
"""

import cmath
import json
import sys

import pmt
from gnuradio import analog, blocks, channels, filter, gr, zeromq

port, rate, length, senders = int(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]), json.loads(sys.argv[4])
graph, size = gr.top_block(), gr.sizeof_gr_complex
antennas, sums = blocks.streams_to_vector(size, 4), [blocks.add_cc() for _ in range(4)]
for index, (name, delay, offset_hz, (oy, oz)) in enumerate(senders):
    with open(f"{name}.sigmf-meta") as meta, open(f"{name}.sigmf-data", "rb") as data:  # noqa: PTH123
        own_rate, values = int(json.load(meta)["global"]["core:sample_rate"]), memoryview(data.read()).cast("f")
    samples = [*map(complex, values[::2], values[1::2]), *[0] * (2 * length)]
    channel = channels.channel_model(frequency_offset=offset_hz / rate, epsilon=1.00001, taps=[1, 0, 0.2j])
    resampler = filter.rational_resampler_ccc(rate // 1000, own_rate // 1000)
    graph.connect(blocks.vector_source_c(samples), resampler, blocks.delay(size, delay), channel)
    for antenna, total in enumerate(sums):
        turn = cmath.exp(1j * cmath.pi * (antenna // 2 * oy + antenna % 2 * oz))
        graph.connect(channel, blocks.multiply_const_cc(turn), (total, index))
for antenna, total in enumerate(sums):
    graph.connect(analog.noise_source_c(analog.GR_GAUSSIAN, 0.05, antenna + 1), (total, len(senders)))
    graph.connect(total, (antennas, antenna))

clock = pmt.make_tuple(pmt.from_uint64(1_750_000_000), pmt.from_double(0.5))
said = [(0, "rx_time", clock), (0, "rx_rate", pmt.from_double(rate)), (length - 1, "otfs_end", pmt.PMT_T)]
tags = [
    gr.python_to_tag({"offset": item, "key": pmt.intern(key), "value": value, "srcid": pmt.PMT_F})
    for item, key, value in said
]
tagged = blocks.add_cc(4)
graph.connect(antennas, (tagged, 0))
graph.connect(blocks.vector_source_c([0] * 8 * length, False, 4, tags), (tagged, 1))
graph.connect(tagged, zeromq.push_sink(size, 4, f"tcp://127.0.0.1:{port}", 20, True))
graph.start()
sys.stdin.read()
graph.stop()
graph.wait()
