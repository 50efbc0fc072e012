import time
from dataclasses import replace
from itertools import islice

import pytest
import zmq

from blocks import CollectingSink, Domain, NetworkSink, NetworkSource
from blocks.network import endpoint
from blocks.network.endpoint import create_key
from blocks.runtime import message
from tests.support import SMALL, ListSource, angle_frames, antenna_frames, detections, free_port, same_frames

pytestmark = pytest.mark.slow


class SlowSink(CollectingSink):
    def consume(self, frame):
        time.sleep(0.005)
        super().consume(frame)


@pytest.fixture(scope="module")
def frames():
    return [frame.replace(number=number) for frame in detections(frames=1, detector="pursuit") for number in range(20)]


@pytest.mark.parametrize("sender_first", [True, False])
@pytest.mark.parametrize("sender_binds", [True, False])
@pytest.mark.parametrize("secure", [True, False])
def test_either_end_may_start_first_and_nothing_is_lost(
    background, tmp_path, sender_first, sender_binds, secure, frames
):
    port, sink, key = free_port(), SlowSink(), tmp_path / "key" if secure else None
    if secure:
        create_key(key)
    sender = ListSource(frames), NetworkSink(port, bind=sender_binds, key=key)
    receiver = NetworkSource(f"tcp://127.0.0.1:{port}", SMALL, Domain.DETECTIONS, bind=not sender_binds, key=key), sink
    first, second = (sender, receiver) if sender_first else (receiver, sender)
    runs = [background(*first)]
    time.sleep(0.1)
    runs.append(background(*second))
    assert all(run.result(60) for run in runs) and same_frames(sink.frames, frames) and receiver[0].refused == 0


def test_bad_messages_are_refused_and_counted_and_the_graph_goes_on(background, context, caplog):
    frames, sink, peer = list(antenna_frames()), CollectingSink(), context.socket(zmq.PUSH)
    source = NetworkSource(peer.bind_to_random_port("tcp://127.0.0.1"), SMALL)
    run = background(source, sink)
    meta, samples = message.encode(frames[0])
    others = next(angle_frames(frames=1)), next(antenna_frames(replace(SMALL, pilot_seed=4), 1))
    bad = [[b"junk"], [meta], [meta, samples[:-8]], [meta, bytes(20 << 20)], *map(message.encode, others)]
    for parts in (*bad, *map(message.encode, frames), message.END):
        peer.send_multipart(parts)
    assert run.result(60) and same_frames(sink.frames, frames) and source.refused == len(bad)
    assert "over the limit" in caplog.text and "pilot_seed is 4, not 0" in caplog.text


@pytest.mark.parametrize("bind", [False, True])
def test_a_message_too_large_even_to_read_is_counted_and_the_connection_comes_back(context, monkeypatch, bind):
    monkeypatch.setattr(endpoint, "_MIN_CUT_OFF", 0)
    peer, address = context.socket(zmq.PUSH), f"tcp://127.0.0.1:{free_port()}"
    (peer.connect if bind else peer.bind)(address)
    source, (frame,) = NetworkSource(address, SMALL, bind=bind), antenna_frames(frames=1)
    source.start()
    try:
        stream = source.frames()
        peer.send(bytes(40 << 20))
        assert any(source.refused for _ in islice(stream, 400))
        peer.send_multipart(message.encode(frame))
        assert same_frames(islice(filter(None, islice(stream, 400)), 1), [frame])
    finally:
        source.close()
