import struct
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zmq

import blocks
from blocks import GnuRadioSource
from blocks.live.radio_tags import RadioTags
from blocks.network.gnuradio_wire import MAGIC, Tag, pack_header
from blocks.network.peer_kind import sender_pattern
from otfs_dsp import InputError
from tests.on_air import BURSTY, RATE, capture, packets

IQ = np.arange(400, dtype=np.complex64).reshape(100, 4)
AUTO = {"pattern": "auto", "tags": "auto", "vlen": "auto"}


def header(first, **tags):
    """As a USRP's, with all the tags on the first item."""
    fields = []
    for key, value in tags.items():
        pmt = struct.pack(">BIBQBd", 12, 2, 11, *value[:1], 4, value[1]) if key == "rx_time" else b"\4"
        pmt += b"" if key == "rx_time" else struct.pack(">d", value)
        fields.append(struct.pack("<Q", first) + struct.pack(">BH", 2, len(key)) + key.encode() + pmt + b"\1")
    return MAGIC + struct.pack("<QQ", first, len(tags)) + b"".join(fields)


def listened(kind, messages, **options):
    """What a source that is told nothing makes of these messages of one or more parts, and the source."""
    with zmq.Context() as context, context.socket(kind) as peer, ThreadPoolExecutor() as pool:
        peer.linger, peer.sndtimeo, peer.rcvtimeo = 0, 20_000, 20_000
        source = GnuRadioSource(peer.bind_to_random_port("tcp://127.0.0.1"), BURSTY, **AUTO | options)
        given = pool.submit(lambda: source.listen() or list(source))
        if kind == zmq.XPUB:
            peer.recv()
        for parts in messages:
            peer.send_multipart(parts)
        return given.result(60), source


@pytest.mark.parametrize(
    ("kind", "messages", "datatype"),
    [
        (zmq.PUSH, [[IQ[:70].tobytes(), IQ[70:].tobytes()]], "cf32"),
        (zmq.PUSH, [[pack_header(0), IQ[:70].tobytes(), IQ[70:].tobytes()]], "cf32"),
        (zmq.PUSH, [[pack_header(0) + IQ[:70].tobytes(), pack_header(70) + IQ[70:].tobytes()]], "cf32"),
        (zmq.XPUB, [[b"antennas", IQ[:70].tobytes(), IQ[70:].tobytes()]], "cf32"),
        (zmq.XPUB, [[pack_header(80 * i) + IQ[20 * i :][:20].tobytes()] for i in range(5)], "cf32"),
        (zmq.PUSH, [[IQ.astype(complex).tobytes()]], "cf64"),
    ],
    ids=["parts", "header apart", "a header each", "key", "items of one value", "another type"],
)
def test_every_way_of_sending_is_recognised_and_every_part_is_read(kind, messages, datatype):
    given, source = listened(kind, messages, samples=100, datatype=datatype)
    assert np.array_equal(np.vstack([chunk.samples for chunk in given]), IQ) and source.lost == source.refused == 0
    assert source.pattern == ("push" if kind == zmq.PUSH else "pub")


def test_a_socket_that_sends_no_stream_is_named():
    with zmq.Context() as context, context.socket(zmq.REP) as peer, pytest.raises(InputError, match="a REP socket"):
        sender_pattern(f"tcp://127.0.0.1:{peer.bind_to_random_port('tcp://127.0.0.1')}")


def test_the_first_tags_give_the_rate_the_centre_and_the_time_and_a_loss_keeps_the_time():
    opening = header(0, rx_time=(1_700_000_000, 0.25), rx_rate=480_000.003, rx_freq=2.00001e9)
    messages = [[opening + IQ.tobytes()], [header(200) + IQ.tobytes()], [header(300) + IQ.tobytes()]]
    given, source = listened(zmq.PUSH, messages, samples=300)
    assert (source.output.sample_rate, source.frequency_hz, source.vlen, source.lost) == (RATE, 2.00001e9, 4, 100)
    assert [chunk.time_ns - 1_700_000_000_250_000_000 for chunk in given] == [0, 416_667, 625_000]


def test_what_is_given_counts_over_a_tag_and_a_clock_from_switching_on_is_not_utc(caplog):
    radio = RadioTags(BURSTY, RATE, None)
    radio.adopt([Tag(0, "rx_rate", 2e6), Tag(0, "rx_freq", "text")])
    radio.heed([Tag(0, "rx_time", (12, 0.5))], 0)
    (chunk,) = radio.chunks(0, 0, IQ)
    assert (chunk.sample_rate, chunk.time_ns) == (RATE, None)
    assert "rx_rate tag says 2000000, and 480000 is used" in caplog.text and "rx_freq tag is not a" in caplog.text


def test_a_radio_is_followed_to_another_rate_and_centre_and_is_not_heard_far_away(caplog):
    radio, given, start = RadioTags(BURSTY, None, None), [], 0
    settings = [(RATE, 30e3, b"first"), (RATE, 5e6, b"unheard"), (700e3, -90e3, b"moved")]
    for rate, offset_hz, payload in settings:
        tags = [Tag(start, "rx_rate", rate), Tag(start, "rx_freq", BURSTY.carrier_hz + offset_hz)]
        if not start:
            radio.adopt(tags)
        radio.heed(tags, start)
        samples = capture(BURSTY, [(1, payload, 200, 4e3 - offset_hz, (0, 0))], 3400, rate=rate)
        given += radio.chunks(start, 0, samples)
        start += len(samples)
    given += radio.finish()
    joined = np.vstack([chunk.samples for chunk in given])
    frames = blocks.receive(joined, BURSTY, sample_rate=radio.sample_rate, frequency_hz=radio.frequency_hz)
    assert packets(frames) == [(1, b"first"), (1, b"moved")] and sum(chunk.lost for chunk in given) == 3400
    assert [frame.detection.devices[0].strongest.doppler_hz for frame in frames] == pytest.approx([4e3, 4e3], abs=10)
    assert "nothing is received until" in caplog.text and "the receiver follows it" in caplog.text


def test_the_setup_says_what_a_tag_gave_and_a_radios_true_rate_counts_over_the_one_asked_for(caplog):
    opening = header(0, rx_time=(1_700_000_000, 0.25), rx_rate=200e6 / 416)
    _, source = listened(zmq.PUSH, [[opening + IQ.tobytes()]], samples=100, sample_rate=480e3)
    assert source.sample_rate == pytest.approx(480_769.23) and "true rate" in caplog.text
    assert source.setup.bases() == {
        "sample_rate": "tag",
        "frequency_hz": "assumed",
        "clock": "tag",
        "datatype": "assumed",
    }


def test_a_late_subscriber_is_told_what_it_has_missed(caplog):
    _, source = listened(zmq.XPUB, [[header(5000) + IQ.tobytes()]], samples=100, sample_rate=RATE)
    assert source.setup.frequency_hz.is_assumed and caplog.messages[0].endswith("or give --frequency")


def test_repeated_tags_are_an_overflow_of_unknown_length_and_end_the_run(caplog):
    messages = [[header(first, rx_rate=RATE, rx_freq=2e9) + IQ.tobytes()] for first in (0, 100, 200)]
    given, source = listened(zmq.PUSH, messages, samples=300)
    assert [(chunk.sample_start, chunk.after_break) for chunk in given] == [(0, False), (100, True), (200, False)]
    assert "2 in all" in source.unseen_losses and "overflow" in caplog.text


def test_items_of_half_a_sample_are_no_loss():
    values = np.arange(800, dtype="<i2")
    messages = [[pack_header(first) + values[first : first + 161].tobytes()] for first in range(0, 800, 161)]
    given, source = listened(zmq.PUSH, messages, samples=100, datatype="sc16")
    assert np.array_equal(np.vstack([chunk.samples for chunk in given]).view(np.float32).ravel() * 32768, values)
    assert source.lost == source.refused == 0 and source.unseen_losses is None


def test_a_flood_of_losses_gives_few_warnings_and_the_whole_count(caplog):
    _, source = listened(zmq.PUSH, [[header(107 * n) + IQ.tobytes()] for n in range(60)], samples=6000)
    assert source.lost == 7 * 59 and len(caplog.messages) < 10


def test_a_push_sink_is_connected_to_only_once_since_old_ones_queue_messages_for_any_peer():
    with zmq.Context() as context, context.socket(zmq.PUSH) as peer, ThreadPoolExecutor() as pool:
        peer.linger, peer.sndtimeo = 0, 20_000
        with peer.get_monitor_socket(zmq.EVENT_ACCEPTED) as monitor:
            source = GnuRadioSource(peer.bind_to_random_port("tcp://127.0.0.1"), BURSTY, **AUTO)
            listening = pool.submit(source.listen)
            peer.send(IQ.tobytes())
            listening.result(60)
            source.close()
            monitor.recv_multipart()
            assert not monitor.poll(0)
            peer.disable_monitor()


def test_the_first_tags_that_a_late_subscriber_sees_are_an_overflow_too():
    messages = [[header(5000 + 100 * n) + IQ.tobytes()] for n in range(4)]
    messages.append([header(5400, rx_time=(9, 0.5), rx_rate=RATE, rx_freq=2.00003e9) + np.tile(IQ, (9, 1)).tobytes()])
    assert "1 in all" in listened(zmq.PUSH, messages, samples=401, sample_rate=RATE)[1].unseen_losses
