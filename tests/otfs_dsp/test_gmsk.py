import hashlib
import json
import math
import zlib
from dataclasses import replace

import numpy as np
import pytest

import blocks
from flowgraphs import Scenario, load_scenario
from otfs_dsp import Device, Impairments, InputError, Multipath, Path, demodulate, payload_limit, pilot_grids, propagate
from otfs_dsp.channel import complex_noise, through_paths
from otfs_dsp.modulation import modulation_of
from otfs_dsp.packets.decoding import decode_frame
from otfs_dsp.packets.sending import frame_waveform
from tests.fsk_chip import Chip
from tests.on_air import command, packets
from tests.support import ROOT, through, total_score

FILE = ROOT / "recordings/sensor.toml"
SENSOR = load_scenario(FILE)
LINK = SENSOR.link
ONE = replace(LINK, array=(1, 1))
STRAIGHT = Path(0, 0, 1, (0, 0))


def specified(payload, pilot, M=84, N=24, Mcp=1, Mt=26, Mg=1, generators=(0o175, 0o131, 0o135, 0o135, 0o147)):
    """docs/gmsk.md, step by step, sharing no code with the product. Returns the packet, the places and the burst."""
    C = (M - Mt - Mg) * N
    packet = bytes([len(payload)]) + payload
    packet += zlib.crc32(packet).to_bytes(4)
    register, codeword = 0, []
    for bit in "".join(f"{byte:08b}" for byte in packet).ljust(C // len(generators), "0"):
        register = register >> 1 | int(bit) << 6
        codeword += [((register & taps).bit_count() + g) % 2 for g, taps in enumerate(generators)]
    stride = next(s for s in range(49 * C // 128, C) if math.gcd(s, C) == 1)
    places = [0] * C
    for b in range(C):
        places[b * stride % C] = codeword[b % len(codeword)]
    state, data, c = 2654435769 * (pilot + 1), iter(places), [1]
    for _ in range(N):
        symbol = []
        for l in range(M - Mg):
            state = (1664525 * state + 1013904223) % 2**32
            symbol.append((-1) ** ((state >> 31) + (next(data) if l >= Mt else 0)))
        symbol += [(-1) ** ((M - Mt) // 2) * sign for sign in symbol[Mt - Mg : Mt]]
        c += [(-1) ** (M // 2) * sign for sign in symbol[M - Mcp :]] + symbol
    return packet, np.packbits(places).tobytes(), np.packbits(np.diff(c) == 0).tobytes()


def error_db(ours, theirs):
    return 10 * np.log10(np.mean(np.abs(ours - theirs) ** 2) / np.mean(np.abs(theirs) ** 2))


def test_the_bytes_are_those_of_the_page_and_of_its_vectors():
    packet, places, burst = specified((123456).to_bytes(4) + bytes.fromhex("00ff0a"), 5)
    assert blocks.transmit_bits(FILE, 123456, bytes.fromhex("00ff0a"), pilot=5) == burst
    page = (ROOT / "docs/gmsk.md").read_text()
    for vector in packet, places[:16], burst[:16], burst[-16:], hashlib.sha256(burst).digest():
        assert f"`{vector.hex()}`" in page


@pytest.mark.parametrize(("bt", "linear_db"), [(0.3, -23), (0.5, -33), (1.0, -45)])
def test_the_signal_is_a_chips_and_the_receivers_model_is_near_it(bt, linear_db):
    link = replace(LINK, bt=bt)
    samples = frame_waveform(link, 9, b"tide", 3)
    times = 3.1 + 0.3371 * np.arange(6000)
    (true,) = modulation_of(link).signal(samples, times[:1], 0.3371, len(times), filtered=False)
    chips = Chip(bt=bt).send(blocks.transmit_bits(link, 9, b"tide", pilot=3), link.sample_rate, times + 1, None)
    assert error_db(true, -1j * chips / np.sqrt(link.pilot_cells)) < -50
    model = through_paths(link, [STRAIGHT], samples, times[0], 0.3371, len(times), filtered=False)
    assert linear_db - 8 < error_db(model, true) < linear_db


def test_the_emulator_sends_a_constant_envelope_by_every_way():
    seed = next(seed for seed in range(9) if blocks.DeviceTransmitter(ONE, ids=[3], seed=seed).frame(0).truth)
    for faults in Impairments(), Impairments(amplifier_backoff_db=-3):
        for link in ONE, replace(ONE, shared_pilots=0, devices=4):
            sender = blocks.DeviceTransmitter(link, load=1, ids=[3], seed=seed)
            channel = blocks.LeoChannel(
                link, None, propagation=Multipath(paths=1), impairments=faults, sample_rate=640e3
            )
            sizes = np.abs(np.concatenate([chunk.samples[:, 0] for chunk in channel.process(sender)]))
            middle = sizes[sizes > sizes.max() / 2][40:-40]
            assert len(middle) > 16_000 and np.ptp(middle) < 0.01 * middle.mean()


def test_pilots_are_unlike_each_other_and_their_own_shifts():
    pilots = np.fft.ifft(pilot_grids(LINK), axis=2, norm="ortho").reshape(16, -1)
    spectra = np.fft.fft(pilots)
    matches = np.abs(np.fft.ifft(spectra[:, None] * spectra.conj()))
    assert np.sort(matches.ravel())[-17:] == pytest.approx([0.15] + [1] * 16, abs=0.05)


def test_paths_of_far_different_dopplers_go_through_the_joint_equaliser():
    link = replace(ONE.air, wideband=False, code_rate="1/2")
    paths = STRAIGHT, Path(0.6 / link.sample_rate, 700, 0.8j, (0, 0))
    samples = propagate(link, [(frame_waveform(link, 3, b"fast"), paths)])[: link.frame_samples]
    samples += complex_noise(np.random.default_rng(0), samples.shape, 0.4 / link.pilot_cells)
    decoded = decode_frame(link, demodulate(link, samples.reshape(-1, 1, 1)), [Device(3, paths)])
    assert decoded[3].payload == b"fast"


@pytest.mark.parametrize("sample_rate", [None, 240e3, 1e6])
def test_a_burst_comes_back_at_any_rate_with_no_warning(sample_rate, caplog):
    frames = blocks.receive(blocks.transmit(ONE, 7, b"tide", sample_rate), ONE, sample_rate=sample_rate)
    assert packets(frames) == [(7, b"tide")] and not caplog.text


def test_the_sensor_link_is_what_it_claims_and_carries_its_crowd():
    assert (payload_limit(LINK), LINK.sample_rate, LINK.frame_samples) == (24, 80e3, 8 * 255)
    total = total_score(through(*SENSOR.emulator(3, seed=1000), blocks.BurstReceiver(LINK, grids=False)))
    assert total.packets_received >= total.packets_sent - 2 > 100 and not total.false_alarms + total.wrong_payloads


def test_a_recording_is_of_version_4_and_replays_into_a_report(tmp_path):
    trial = ROOT / "recordings/sensor-868.toml"
    made = command("simulate", "--config", trial, "--frames", 12, "--record", tmp_path / "iq", "--json")
    fields = json.loads((tmp_path / "iq.sigmf-meta").read_text())["global"]
    assert fields["core:extensions"][0]["version"] == "4.0.0" and fields["otfs:link"]["modulation"] == "gmsk"
    again = command("replay", tmp_path / "iq", "--json", "--report", tmp_path / "run.html")
    assert again.stdout == made.stdout != "" and "warning" not in made.stderr + again.stderr


def test_the_command_gives_a_line_for_each_burst(tmp_path):
    (tmp_path / "messages").write_text('{"id": 7, "payload": "00ff"}\n{"id": 8, "payload": ""}\n')
    result = command("transmit", "-", "--config", FILE, "--messages", tmp_path / "messages", "--bits", "--pilot", 2)
    expected = blocks.transmit_bits(LINK, 7, b"\x00\xff", pilot=2), blocks.transmit_bits(LINK, 8, b"", pilot=2)
    assert tuple(map(bytes.fromhex, result.stdout.splitlines())) == expected


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"slotted": True, "shared_pilots": 0, "devices": 9}, "unslotted"),
        ({"bt": 0.4}, "bt must be"),
        ({"modulation": "GFSK"}, "modulation"),
        ({"modulation": "qpsk"}, "code_rate"),
        ({"modulation": "qpsk", "code_rate": "1/4", "bt": 0.3}, "bt is the filter"),
        ({"delay_bins": 85}, "even delay_bins"),
        ({"pilot_bins": 25}, "even pilot_bins"),
        ({"pilots": np.ones((16, 26, 24))}, "leave out pilots"),
    ],
)
def test_bad_combinations_are_refused_by_name(changes, words):
    with pytest.raises(InputError, match=words):
        replace(LINK, **changes)


def test_what_a_gmsk_radio_cannot_send_is_refused():
    with pytest.raises(InputError, match='only a link with modulation = "gmsk"'):
        blocks.transmit_bits(Scenario().link, 1, b"")
    with pytest.raises(InputError, match="quarter turn"):
        propagate(ONE, [(np.ones(LINK.frame_samples), [STRAIGHT])], 240e3)
