"""Run by GNU Radio's Python: writes FOLDER/iq.bin, six antennas, with the File Meta Sink in several ways."""

import sys

import numpy as np


def main(folder, rate):
    import pmt
    from gnuradio import blocks, gr

    def tag(item, key, value):
        return gr.tag_utils.python_to_tag((item, pmt.intern(key), value, pmt.PMT_F))

    def clock(item):
        return pmt.make_tuple(pmt.from_uint64(1_700_000_000), pmt.from_double(0.25 + item / rate))

    radio = [
        tag(0, "rx_time", clock(0)),
        tag(0, "rx_freq", pmt.from_double(2e9)),
        tag(1300, "gain", pmt.from_long(3)),  # after which the sink's own count of time lags
        tag(1800, "rx_time", clock(1800 + 64)),
    ]
    samples = np.fromfile(f"{folder}/iq.bin", np.complex64)
    for name, tags in (("plain", []), ("radio", radio)):
        for detached in (False, True):
            path = f"{folder}/{name}-{'detached' if detached else 'attached'}"
            sink = blocks.file_meta_sink(48, path, rate, 1, blocks.GR_FILE_FLOAT, True, 500, pmt.make_dict(), detached)
            top = gr.top_block()
            top.connect(blocks.vector_source_c(samples, False, 6, tags), sink)
            top.run()
            sink.close()


if __name__ == "__main__":
    main(sys.argv[1], float(sys.argv[2]))
