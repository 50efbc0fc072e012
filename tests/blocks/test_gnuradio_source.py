import os
import struct
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
import zmq

from blocks import AngleTransform, Detector, Framer, GnuRadioSink, GnuRadioSource, SfftReceiver
from blocks.network.gnuradio_wire import Tag, pack_header
from otfs_dsp import InputError
from tests.support import ROOT, SMALL, SYSTEM_PYTHON, antenna_frames, detections, free_port, otfs, through

IQ = np.arange(600, dtype=np.complex64).reshape(100, 6)


def receive(messages, **options):
    """What a source makes of these messages, and the source."""
    with zmq.Context() as context, context.socket(zmq.PUSH) as peer, ThreadPoolExecutor() as pool:
        peer.linger, peer.sndtimeo = 0, 20_000
        source = GnuRadioSource(peer.bind_to_random_port("tcp://127.0.0.1"), SMALL, timeout_s=0.4, **options)
        frames = pool.submit(list, source)
        for body in messages:
            peer.send(body)
        return frames.result(60), source


def test_messages_of_any_size_are_rejoined_into_time_steps():
    values = IQ.tobytes()
    frames, _ = receive([values[:8], values[8:104], b"", values[104:]], vlen=1, samples=90)
    assert np.array_equal(np.vstack([frame.samples for frame in frames]), IQ[:90])


def test_a_jump_in_the_item_index_is_reported_and_keeps_the_antennas_in_place(caplog):
    values = IQ.ravel()
    messages = pack_header(0) + values[:63].tobytes(), pack_header(124) + values[124:].tobytes()
    frames, source = receive(messages, tags=True, vlen=1)
    assert [(frame.sample_start, frame.lost) for frame in frames] == [(0, 0), (21, 11)] and source.lost == 11
    assert np.array_equal(frames[1].samples, IQ[21:]) and "lost 11 samples" in caplog.text


def test_a_radios_overflow_shows_in_rx_time():
    def rx_time(item, samples):
        return (
            struct.pack("<Q", item)
            + b"\x02\x00\x07rx_time"
            + struct.pack(">BIBQBdB", 12, 2, 11, 9, 4, samples / 1e6, 1)
        )

    header = pack_header(0)[:-8] + struct.pack("<Q", 2) + rx_time(0, 0) + rx_time(40, 540)
    frames, _ = receive([header + IQ.tobytes()], tags=True, sample_rate=1e6)
    assert [(len(frame.samples), frame.lost) for frame in frames] == [(40, 0), (60, 500)]


@pytest.mark.parametrize(("tags", "words"), [(True, "set tags=False"), (False, "set tags=True")])
def test_a_tag_setting_mismatch_is_named(tags, words):
    with pytest.raises(InputError, match=words):
        receive([(b"" if tags else pack_header(0)) + IQ.tobytes()], tags=tags)


def test_a_malformed_message_is_counted_and_the_stream_goes_on():
    messages = [b"odd", pack_header(0) + bytes(9), pack_header(0, [Tag(99, "otfs_end", True)]) + IQ.tobytes()]
    (frame,), source = receive(messages, tags=True)
    assert np.array_equal(frame.samples, IQ) and source.refused == 2


@pytest.mark.usefixtures("gnuradio")
@pytest.mark.parametrize(
    ("pattern", "tags", "vlen", "topic"),
    [
        ("push", False, 6, ""),
        ("push", True, 6, ""),
        ("push", True, 1, ""),
        ("pub", False, 1, ""),
        ("pub", True, 6, "iq"),
    ],
)
def test_iq_through_the_real_gnu_radio_gives_the_same_detections(pattern, tags, vlen, topic):
    there, back = free_port(), free_port()
    command = [SYSTEM_PYTHON, Path(__file__).with_name("gnuradio_peer.py"), there, back, pattern, tags, vlen, topic]
    options = {"pattern": pattern, "tags": tags, "topic": topic}
    ends_itself = tags and vlen == 6
    source = GnuRadioSource(back, SMALL, vlen=vlen, samples=None if ends_itself else 5 * 1008, **options)
    with subprocess.Popen(list(map(str, command)), stdin=subprocess.PIPE, stdout=subprocess.PIPE) as peer:
        assert b"ready\n" in peer.stdout
        source.start()
        try:
            stream = source.frames()
            assert not any(islice(stream, 20))  # a second, for the subscription to reach the publisher
            GnuRadioSink(there, **options).drain(antenna_frames(frames=5))
            received = list(filter(None, islice(stream, 3000)))
            assert next(stream, "ended") == "ended"
        finally:
            source.close()
    found = through(received, Framer(SMALL), SfftReceiver(SMALL), AngleTransform(SMALL), Detector(SMALL))
    assert [frame.detection.devices for frame in found] == [frame.detection.devices for frame in detections(frames=5)]
    assert source.lost == source.refused == 0


@pytest.mark.usefixtures("gnuradio")
def test_the_grc_example_feeds_its_script(tmp_path):
    base, port = ROOT / "recordings/narrowband", free_port()
    from_file = otfs("replay", base, "--config", f"{base}.toml", "--detector", "pursuit").stdout
    system = os.environ | {"HOME": str(tmp_path), "PATH": "/usr/bin:/bin"}
    subprocess.run(["grcc", "-o", tmp_path, ROOT / "flowgraphs/from_gnuradio.grc"], env=system, check=True, timeout=120)
    sender = [SYSTEM_PYTHON, tmp_path / "to_leo_otfs.py", "--address", f"tcp://127.0.0.1:{port}"]
    with subprocess.Popen(sender, cwd=ROOT, env=system, stdin=subprocess.PIPE):
        script = [sys.executable, ROOT / "flowgraphs/from_gnuradio.py", str(port)]
        live = subprocess.run(script, capture_output=True, text=True, timeout=120, check=True).stdout
    assert live.count("buoy ok") == 12 and from_file.startswith(live)
