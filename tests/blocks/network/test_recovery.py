"""An edge between flowgraphs loses nothing, or says so."""

import json
import select
import socket
import threading
import time
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
import sigmf
import zmq
from hypothesis import given
from hypothesis import strategies as st

from blocks import (
    Block,
    BlockError,
    BurstReceiver,
    CollectingSink,
    Domain,
    Frame,
    NetworkSink,
    NetworkSource,
    Port,
    Replicas,
)
from blocks.network import endpoint, inbox, outbox, zmtp
from blocks.network.connection import Connection
from blocks.network.keys import create_key, read_key, secure
from blocks.network.notes import write_note
from blocks.runtime import message
from blocks.runtime.sockets import open_socket, socket_folder
from flowgraphs import load_scenario
from otfs_dsp import InputError
from tests.support import ROOT, SMALL, ListSource, free_port, same_frames, through

pytestmark = pytest.mark.slow

FRAMES = [Frame(SMALL, Domain.ANTENNA_IQ, np.full((1008, 6), number), number) for number in range(60)]


class Hold(Block):
    """Holds up the frame of this number until it is opened."""

    def __init__(self, number):
        self.number, self.reached, self.opened = number, threading.Event(), threading.Event()

    def work(self, frame):
        while frame.number == self.number and not self.opened.wait(0.01):
            self.reached.set()
            yield None
        yield frame


class Cable:
    """Carries connections to a port, and can be cut, or go dead with no word to either end."""

    def __init__(self, port):
        self._listener, self._target = socket.create_server(("127.0.0.1", 0)), port
        self.port, self.fault = self._listener.getsockname()[1], None
        self._thread = threading.Thread(target=self._carry)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self.fault = "gone"
        self._thread.join()

    def _carry(self):
        other, dead = {}, []
        while self.fault != "gone":
            if self.fault:
                for end in other if self.fault == "cut" else ():
                    end.close()
                dead, other, self.fault = [*dead, *other], {}, None
            for end in select.select([self._listener, *other], [], [], 0.01)[0]:
                with suppress(OSError, KeyError):
                    if end is self._listener:
                        dead.append(near := end.accept()[0])
                        far = socket.socket()
                        dead.append(far)
                        if far.connect_ex(("127.0.0.1", self._target)):
                            near.close()
                        else:
                            other |= {near: far, far: near}
                    elif data := end.recv(1 << 20):
                        other[end].sendall(data)
                    else:
                        other.pop(end).shutdown(socket.SHUT_WR)
        for end in (self._listener, *dead):
            end.close()


def wait_for(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def numbers(sink):
    return [frame.number for frame in sink.frames]


@pytest.mark.parametrize(("count", "sender_binds"), [(60, True), (60, False), (4, True)])
def test_a_restarted_receiver_gets_all_that_its_blocks_had_not_dealt_with(background, caplog, count, sender_binds):
    port, gate, before, after = free_port(), Hold(3), CollectingSink(), CollectingSink()
    sender = background(ListSource(FRAMES[:count]), sink := NetworkSink(port, bind=sender_binds))
    first = background(NetworkSource(port, SMALL, bind=not sender_binds), gate, before)
    wait_for(lambda: gate.reached.is_set() and len(before.frames) == 3)
    first.graph.stop()
    assert first.result(30) and not sender.done()
    assert background(NetworkSource(port, SMALL, bind=not sender_binds), after).result(30) and sender.result(30)
    assert same_frames(before.frames + after.frames, FRAMES[:count]) and sink.lost == 0
    assert "it left before the end; keeping" in caplog.text and "an earlier receiver had 3 frames" in caplog.text


def test_a_source_that_is_iterated_leaves_the_rest_for_the_next(background):
    port = free_port()
    sender = background(ListSource(FRAMES), NetworkSink(port))
    taken = list(islice(NetworkSource(port, SMALL), 5))
    assert same_frames([*taken, *NetworkSource(port, SMALL)], FRAMES) and sender.result(30)


@pytest.mark.parametrize("fault", ["cut", "dead"])
def test_a_broken_connection_is_noticed_and_each_frame_comes_once(background, monkeypatch, caplog, fault):
    monkeypatch.setattr(endpoint, "SILENCE_S", 0.7 if fault == "dead" else 30)
    for module in (inbox, outbox):
        monkeypatch.setattr(module, "HEARTBEAT_S", 0.05)
    port, gate, sink = free_port(), Hold(10), CollectingSink()
    with Cable(port) as cable:
        runs = (
            background(ListSource(FRAMES), NetworkSink(port)),
            background(NetworkSource(cable.port, SMALL), gate, sink),
        )
        assert gate.reached.wait(30)
        cable.fault = fault
        wait_for(lambda: cable.fault is None)
        gate.opened.set()
        assert all(run.result(30) for run in runs) and same_frames(sink.frames, FRAMES)
    assert "the receiver at" in caplog.text and "the sender at" in caplog.text
    assert ("nothing has been heard from it" in caplog.text) == (fault == "dead")


def test_a_second_receiver_is_named_at_both_ends_and_takes_nothing(background, caplog):
    port, gate, one, two = free_port(), Hold(1), CollectingSink(), CollectingSink()
    runs = [background(ListSource(FRAMES), NetworkSink(port)), background(NetworkSource(port, SMALL), gate, one)]
    assert gate.reached.wait(30)
    runs.append(background(NetworkSource(port, SMALL), two))
    wait_for(lambda: "a second receiver has connected" in caplog.text and "has another receiver" in caplog.text)
    gate.opened.set()
    assert all(run.result(30) for run in runs) and same_frames(one.frames, FRAMES) and not two.frames


@pytest.mark.parametrize(("ours", "theirs"), [("a", "b"), ("a", None), (None, "b")])
def test_a_wrong_or_missing_key_is_named_at_both_ends(background, tmp_path, caplog, ours, theirs):
    port, keys = free_port(), [name and tmp_path / name for name in (ours, theirs)]
    for key in filter(None, keys):
        create_key(key)
    background(ListSource(FRAMES), NetworkSink(port, key=keys[0]))
    background(NetworkSource(port, SMALL, key=keys[1]), sink := CollectingSink())
    wait_for(lambda: len({record.thread for record in caplog.records if " key" in record.message}) == 2)
    assert not sink.frames


def test_the_wait_for_a_peer_can_be_bounded(background, caplog):
    with pytest.raises(InputError, match=r"nothing came from tcp://127.0.0.1:\d+ in 0.1 s"):
        list(NetworkSource(free_port(), SMALL, first_timeout_s=0.1))
    sink = NetworkSink(free_port(), timeout_s=0.1)
    with pytest.raises(BlockError, match="no receiver at"):
        background(ListSource(FRAMES[:3]), sink).result(30)
    assert sink.lost == 3 and "were never acknowledged" in caplog.text


def test_the_sender_learns_what_was_refused(background, monkeypatch, tmp_path, caplog):
    monkeypatch.setattr(message, "size_limit", lambda link, domain: 60_000)
    monkeypatch.setattr(endpoint, "_MIN_CUT_OFF", 0)
    create_key(key := tmp_path / "key")
    bad = [FRAMES[0].replace(tags={"padding": "x" * 200_000}), FRAMES[0].replace(link=replace(SMALL, pilot_seed=1))]
    port = free_port()
    sender = background(ListSource([*bad, FRAMES[1]]), sink := NetworkSink(port, key=key))
    assert same_frames(source := NetworkSource(port, SMALL, key=key), FRAMES[1:2]) and sender.result(30)
    assert source.refused == sink.lost == 2 and "refused 2 frames" in caplog.text


@pytest.mark.parametrize("keyed", [False, True])
def test_a_message_of_many_parts_is_not_gathered_past_the_limit(context, monkeypatch, tmp_path, caplog, keyed):
    monkeypatch.setattr(message, "size_limit", lambda link, domain: 100_000)
    monkeypatch.setattr(endpoint, "_MIN_CUT_OFF", 0)
    peer, key = context.socket(zmq.PUSH), tmp_path / "key" if keyed else None
    if keyed:
        create_key(key)
        secure(peer, read_key(key), server=True)
    source = NetworkSource(peer.bind_to_random_port("tcp://127.0.0.1"), SMALL, key=key)
    source.start()
    try:
        peer.send_multipart([bytes(40_000)] * 100)
        assert any(source.refused for _ in islice(source.frames(), 400))
    finally:
        source.close()
    assert ("connection was dropped" if keyed else "its 120000 bytes or more") in caplog.text


@given(st.lists(st.lists(st.integers(0, 400), min_size=1, max_size=4), max_size=4), st.integers(1, 500))
def test_the_sieve_cuts_each_large_message_short_however_the_bytes_come(messages, step):
    def wire(parts):
        heads = [bytes([2 | (index < len(parts) - 1)]) + len(part).to_bytes(8) for index, part in enumerate(parts)]
        return [head + part for head, part in zip(heads, parts, strict=True)]

    sent = expected = b"\x04\x05\x04PING"
    for sizes in messages:
        parts, totals = wire([b"\x03" * size for size in sizes]), np.cumsum(sizes)
        sent, kept = sent + b"".join(parts), sum(totals <= 500)
        expected += b"".join(parts[:kept])
        if kept < len(parts):
            expected += b"\0\x25" + zmtp.too_large(totals[kept])
    sieve = zmtp.Sieve(500)
    assert b"".join(sieve.sift(sent[at : at + step]) for at in range(0, len(sent), step)) == expected


@pytest.mark.parametrize("sender_binds", [True, False])
def test_a_slow_reader_of_the_first_release_gets_the_last_frame_and_the_end_over_ipc(background, context, sender_binds):
    with socket_folder() as folder:
        peer, address = open_socket(context, zmq.PULL), f"ipc://{folder}/edge"
        peer.rcvtimeo = 30_000
        (peer.connect if sender_binds else peer.bind)(address)
        sender, got = background(ListSource(FRAMES[:8]), NetworkSink(address, bind=sender_binds)), []
        while frame := message.decode(peer.recv_multipart(), SMALL):
            got.append(frame)
            time.sleep(0.03)
        assert same_frames(got, FRAMES[:8]) and sender.result(30)


def test_what_a_sender_of_the_first_release_loses_is_counted(background, context, caplog):
    port, sink = free_port(), CollectingSink()
    run = background(source := NetworkSource(port, SMALL, bind=True), sink)
    for part, end in ((FRAMES[2:4], []), (FRAMES[9:10], [message.END])):
        with context.socket(zmq.PUSH) as peer:
            peer.connect(f"tcp://127.0.0.1:{port}")
            for parts in (*map(message.encode, part), *end):
                peer.send_multipart(parts)
            wait_for(lambda last=part[-1]: last.number in numbers(sink))
            assert not end or run.result(30)
    assert source.lost == 5 and "begins at frame 2" in caplog.text and "lost 5 frames before frame 9" in caplog.text


def test_a_note_is_sigmf():
    sigmf.validate.validate(json.loads(write_note(taken=1)[0]))


def test_frames_that_replicas_have_in_hand_are_not_yet_acknowledged(background):
    class Stuck(Block):
        stateless, input = True, Port(Domain.ANTENNA_IQ, SMALL)

        def work(self, frame):
            time.sleep(60 if frame.number == 2 else 0)
            yield frame

    port, before = free_port(), CollectingSink()
    first = background(NetworkSource(port, SMALL), Replicas(Stuck(), workers=2), before)
    sender = background(ListSource(FRAMES[:9]), NetworkSink(port))
    wait_for(lambda: len(before.frames) == 2)
    first.graph.stop()
    assert first.result(30)
    assert same_frames([*before.frames, *NetworkSource(port, SMALL)], FRAMES[:9]) and sender.result(30)


@pytest.mark.parametrize("how", ["stop", "finish"])
def test_restarting_the_receiver_of_a_stream_loses_no_packet(background, how):
    scenario = replace(load_scenario(ROOT / "recordings/unslotted.toml"), load=2)
    link, port, before, after = scenario.link, free_port(), CollectingSink(), CollectingSink()
    stream = [chunk.replace(truth=None) for chunk in through(*scenario.emulator(30, seed=7))]

    def receiver(sink):
        return background(NetworkSource(port, link, Domain.STREAM, sample_rate=480e3), BurstReceiver(link), sink)

    def payloads(frames):
        return {device.packet.payload for frame in frames for device in frame.detection.devices} - {None}

    expected, gate = payloads(BurstReceiver(link).process(stream)), Hold(18)
    sender = background(ListSource(stream), gate, sink := NetworkSink(port))
    first = receiver(before)
    wait_for(lambda: gate.reached.is_set() and len(before.frames) > 20)
    time.sleep(0.3)  # for the acknowledgements
    getattr(first.graph, how)()
    first.result(30)
    gate.opened.set()
    assert receiver(after).result(60) and sender.result(30)
    assert payloads(before.frames + after.frames) == expected and sink.lost == 0


def test_frames_that_a_receiver_leaves_with_and_that_were_not_kept_are_counted(background, monkeypatch, caplog):
    monkeypatch.setattr(outbox, "DEPTH", 5)
    port = free_port()
    background(ListSource(FRAMES), sink := NetworkSink(port))
    source = NetworkSource(port, SMALL)
    source.settled = lambda: 0
    source.start()
    list(islice(filter(None, source.frames()), 8))
    source.close()
    wait_for(lambda: sink.lost)
    assert sink.lost == 3 and "3 frames that were too many to keep" in caplog.text


def test_a_server_names_its_zap_domain_so_that_keys_are_checked_whatever_libzmq_defaults_to(context, tmp_path):
    create_key(tmp_path / "key")
    with context.socket(zmq.PULL) as server:
        secure(server, read_key(tmp_path / "key"), server=True)
        assert server.zap_domain


def test_a_broken_connection_is_no_refused_message_whatever_its_error_says(caplog):
    source = NetworkSource(free_port(), SMALL, bind=True)
    source.start()
    with socket.socket() as stream:
        source._inbox.parted(Connection(stream, zmtp.RECEIVER, 1000, None), "Value too large for defined data type")
    next(source.frames())
    source.close()
    assert source.refused == 0 and "is gone" in caplog.text
