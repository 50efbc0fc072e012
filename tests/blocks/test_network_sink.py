import socket
import threading
from itertools import count

import pytest
import zmq

from blocks import CollectingSink, NetworkSink, NetworkSource
from blocks.network import address, endpoint
from blocks.network.endpoint import create_key
from blocks.runtime import message
from otfs_dsp import InputError
from tests.support import SMALL, ListSource, antenna_frames, free_port, same_frames

pytestmark = pytest.mark.slow


def test_a_bare_port_binds_to_the_loopback_alone():
    port = free_port()
    sink = NetworkSink(port)
    sink.start()
    try:
        socket.create_connection(("127.0.0.1", port)).close()
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection(("127.0.0.2", port))
    finally:
        sink.close()
    with pytest.raises(InputError, match="not a port number"):
        NetworkSink("http://example")


@pytest.mark.parametrize("knows_public_key", [False, True])
@pytest.mark.parametrize("kind", [zmq.PULL, zmq.PUSH], ids=["out", "in"])
def test_a_peer_without_the_key_gets_nothing_in_or_out(background, context, tmp_path, kind, knows_public_key):
    frames, port, sink, key = list(antenna_frames()), free_port(), CollectingSink(), tmp_path / "key"
    create_key(key)
    assert key.stat().st_mode & 0o777 == 0o600
    sender = ListSource(frames), NetworkSink(port, bind=kind == zmq.PULL, key=key)
    receiver = NetworkSource(port, SMALL, bind=kind == zmq.PUSH, key=key), sink
    server, client = (sender, receiver) if kind == zmq.PULL else (receiver, sender)
    runs, stranger = [background(*server)], context.socket(kind)
    if knows_public_key:
        stranger.curve_publickey, stranger.curve_secretkey = zmq.curve_keypair()
        stranger.curve_serverkey = zmq.curve_public(key.read_bytes().split()[1])
    stranger.connect(f"tcp://127.0.0.1:{port}")
    if kind == zmq.PUSH:
        stranger.send_multipart(message.encode(frames[2]))
    assert not stranger.poll(700)
    runs.append(background(*client))
    assert all(run.result(60) for run in runs) and same_frames(sink.frames, frames)


def test_a_sender_still_connects_after_a_thousand_attempts(background, monkeypatch):
    def dial(address):
        if next(attempts) == 1000:
            tried.set()
        return real(address)

    attempts, tried, real = count(1), threading.Event(), address.dial
    monkeypatch.setattr(address, "dial", dial)
    monkeypatch.setattr(endpoint, "_REDIAL_S", 0)
    monkeypatch.setattr(endpoint, "PATIENCE_S", 0)
    frames, port, sink = list(antenna_frames()), free_port(), CollectingSink()
    runs = [background(ListSource(frames), NetworkSink(port, bind=False))]
    assert tried.wait(30)
    runs.append(background(NetworkSource(port, SMALL, bind=True), sink))
    assert all(run.result(30) for run in runs) and same_frames(sink.frames, frames)
