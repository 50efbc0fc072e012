from concurrent.futures import ThreadPoolExecutor

import zmq

from blocks import GnuRadioSink
from blocks.network.gnuradio_wire import unpack_header
from tests.support import antenna_frames, free_port


def test_the_sink_marks_frames_and_puts_the_end_on_the_last_item():
    frames, port = list(antenna_frames(frames=2)), free_port()
    with zmq.Context() as context, context.socket(zmq.PULL) as peer, ThreadPoolExecutor() as pool:
        peer.rcvtimeo = 20_000
        peer.connect(f"tcp://127.0.0.1:{port}")
        pool.submit(GnuRadioSink(port, tags=True).drain, frames)
        parsed = [(*unpack_header(body), body) for body in (peer.recv() for _ in range(4))]
    assert b"".join(body[start:] for _, _, start, body in parsed) == b"".join(f.samples.tobytes() for f in frames)
    tags = [tag for _, tags, _, _ in parsed for tag in tags]
    assert tags == [(0, "otfs_frame", 0), (1008, "otfs_frame", 1), (2015, "otfs_end", True)]
