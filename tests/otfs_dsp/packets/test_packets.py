import hashlib
import itertools
import zlib
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from otfs_dsp import InputError, Link, Multipath
from otfs_dsp.channel import complex_noise
from otfs_dsp.link import CODE_RATES
from otfs_dsp.packets import convolutional
from otfs_dsp.packets.decoding import decode_frame
from otfs_dsp.packets.packet import (
    GENERATORS,
    ReceivedPacket,
    decode_packet,
    encode_packet,
    payload_limit,
)
from otfs_dsp.sensitivity import threshold_db
from tests.benchmarks.accuracy import OneDirection
from tests.support import ROOT, SMALL, angle_frames

EIGHT = "153 111 165 173 135 135 147 137"
MANUAL_GENERATORS = {"1/2": "171 133", "1/4": "117 127 155 171", "1/8": EIGHT, "1/16": EIGHT}


def packet_by_the_manual(link, device, payload):
    """docs/waveform.md, step by step, sharing no code with the product. Returns the transmitted bits."""
    cells, generators = link.data_bins * link.doppler_bins, MANUAL_GENERATORS[link.code_rate]
    steps = 2 * cells // int(link.code_rate.removeprefix("1/"))
    body = len(payload).to_bytes(2, "big") + payload
    block = (body + zlib.crc32(body).to_bytes(4, "big")).ljust(cells, b"\0")
    key = hashlib.shake_128(f"otfs-scrambler/{link.pilot_seed}/{device}".encode()).digest(cells)
    bits = [(block[i // 8] ^ key[i // 8]) >> (7 - i % 8) & 1 for i in range(steps - 6)] + [0] * 6
    coded, register = [], 0
    for bit in bits:
        register = register >> 1 | bit << 6
        coded += [((register & int(taps, 8)).bit_count() + i) % 2 for i, taps in enumerate(generators.split())]
    coded *= 3
    order = hashlib.shake_128(f"otfs-interleaver/{link.pilot_seed}/{device}".encode()).digest(8 * cells)
    return [
        coded[i] for i in sorted(range(2 * cells), key=lambda i: int.from_bytes(order[4 * i : 4 * i + 4], "little"))
    ]


@pytest.mark.parametrize("rate", CODE_RATES)
def test_the_packet_is_the_manuals_and_so_is_its_test_vector(rate):
    link = Link(code_rate=rate)
    bits = packet_by_the_manual(link, 3, b"hello")
    signs = 1 - 2 * np.array(bits)
    expected = (signs[::2] + 1j * signs[1::2]).reshape(113, 15) / np.sqrt(2)
    np.testing.assert_allclose(encode_packet(link, 3, b"hello"), expected, atol=1e-6)
    manual, packed = (ROOT / "docs/waveform.md").read_text(), np.packbits(bits).tobytes()
    assert packed[:16].hex() in manual and hashlib.sha256(packed).hexdigest() in manual
    assert MANUAL_GENERATORS[rate] in manual and f"| {payload_limit(link)} |" in manual


@pytest.mark.parametrize("rate", CODE_RATES[:3])
def test_the_means_and_the_list_match_a_search_of_every_codeword(rate):
    inputs = np.array(list(itertools.product([0, 1], repeat=9)), np.uint8)
    signs = 1 - 2.0 * np.array([convolutional.encode(bits, GENERATORS[rate]) for bits in inputs])
    for seed in range(3):
        llrs = np.random.default_rng(seed).standard_normal(signs.shape[1])
        metrics, trellis = signs @ llrs / 2, convolutional.Trellis(llrs, GENERATORS[rate])
        assert np.array_equal(trellis.likeliest(40), inputs[np.argsort(-metrics)[:40]])
        assert len(trellis.likeliest(600)) == len(inputs)
        np.testing.assert_allclose(trellis.means(), np.exp(metrics) @ signs / np.exp(metrics).sum(), atol=1e-3)


def test_the_means_survive_ratios_that_are_sure_and_wrong():
    llrs = 1e4 * np.random.default_rng(0).standard_normal(4000)
    for generators in GENERATORS.values():
        assert np.abs(convolutional.Trellis(llrs, generators).means()).max() < 1.001


@pytest.mark.parametrize("rate", CODE_RATES)
def test_the_threshold_is_where_packets_begin_to_arrive(rate):
    link, rng = Link(code_rate=rate), np.random.default_rng(0)
    payload = rng.bytes(payload_limit(link))
    cells = encode_packet(link, 0, payload)
    for margin_db, least, most in (-1, 0, 4), (0, 5, 15), (1.5, 19, 20):
        variance = 10 ** (-(threshold_db(link, 0.5) + margin_db) / 10)
        found = [decode_packet(link, 0, 1e-9 * (cells + complex_noise(rng, cells.shape, variance))) for _ in range(20)]
        assert set(found) <= {payload, None} and least <= found.count(payload) <= most


def test_bad_cells_are_refused():
    cells = encode_packet(SMALL, 0, b"hi")
    assert decode_packet(SMALL, 0, 0 * cells) is None
    for bad, message in (cells.T, "have shape"), (cells * np.nan, "finite"), ("text", "must be numbers"):
        with pytest.raises(InputError, match=message):
            decode_packet(SMALL, 0, bad)


@given(st.binary(max_size=payload_limit(SMALL)))
def test_a_payload_survives_noise_and_belongs_to_one_device(payload):
    cells = encode_packet(SMALL, 1, payload)
    noisy = cells + complex_noise(np.random.default_rng(0), cells.shape, 0.2)
    assert ReceivedPacket(SMALL, 1, noisy).payload == payload
    assert ReceivedPacket(SMALL, 2, noisy).payload is None


def test_the_limit_is_stated():
    with pytest.raises(InputError, match="206 bytes, and the limit on this link is 205"):
        encode_packet(Link(), 0, bytes(206))
    with pytest.raises(InputError, match="too few data cells"):
        encode_packet(replace(SMALL, delay_bins=45), 0, b"")


@pytest.mark.parametrize(
    "world",
    [
        {"snr_db": -16},
        {"active": 40, "snr_db": 0},
        {"active": 2, "propagation": OneDirection()},
        {"propagation": Multipath(fractional_delays=True, independent_doppler=True, angular_spread=0.1)},
    ],
    ids=["weak", "crowded", "one beam", "between taps"],
)
def test_the_true_channel_decodes_every_packet(world):
    for frame in angle_frames(Link(), 2, **world):
        decoded = decode_frame(Link(), frame.samples, frame.truth)
        assert {u: result.payload for u, result in decoded.items()} == {d.id: d.packet.payload for d in frame.truth}
