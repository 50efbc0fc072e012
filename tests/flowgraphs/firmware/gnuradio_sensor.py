"""Runs under the system's Python: bytes through GNU Radio's GMSK modulator and its channel model, burst by burst.

Arguments: the file to write; and JSON with the samples in a bit, the BT, the carrier in cycles a sample, the noise's
amplitude, and each burst's bytes in hexadecimal with its crystal's error in parts per million.
"""

import json
import sys

from gnuradio import blocks, channels, digital, gr

output = sys.argv[1]
samples_a_bit, bt, carrier, noise, bursts = json.loads(sys.argv[2])
for number, (digits, ppm) in enumerate(bursts):
    data = bytes.fromhex(digits)
    length = 8 * len(data) * samples_a_bit
    graph = gr.top_block()
    keyed = blocks.stream_mux(gr.sizeof_gr_complex, [length // 3, length, length // 3])
    graph.connect(blocks.null_source(gr.sizeof_gr_complex), (keyed, 0))
    graph.connect(blocks.vector_source_b(list(data), True), digital.gmsk_mod(samples_a_bit, bt), (keyed, 1))
    graph.connect(blocks.null_source(gr.sizeof_gr_complex), (keyed, 2))
    air = channels.channel_model(noise, carrier * ppm / 1e6, 1 + ppm / 1e6, [0.6 + 0.8j], number + 1)
    sink = blocks.file_sink(gr.sizeof_gr_complex, output, True)
    graph.connect(keyed, air, blocks.head(gr.sizeof_gr_complex, length * 3 // 2), sink)
    graph.run()
    sink.close()
