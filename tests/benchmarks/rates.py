"""What each code rate buys, what a bit costs, and the waveform's peaks.

Run `python -m tests.benchmarks.rates [SECTION ...]`.

Every frame is synthetic. The decoder was tuned on seed 1000; these figures use another.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

from blocks import PacketDecoder
from otfs_dsp import Link, Multipath, SatellitePass, pulse
from otfs_dsp.channel import complex_noise
from otfs_dsp.link import CODE_RATES
from otfs_dsp.metrics import decibels
from otfs_dsp.modem import device_grid, modulate
from otfs_dsp.packets.packet import decode_packet, encode_packet, payload_limit
from tests.benchmarks.tables import SEED, header, row, run, some
from tests.support import detections, through, total_score

PACKETS = some(2000)
NARROW = Link(delay_bins=64, doppler_bins=31, cyclic_prefix=8, pilot_bins=20, guard_bins=6)
LOW_PASS = SatellitePass(altitude_km=600, start_s=-200, interval_s=0, multipath="ntn-tdl-d")


def delivered(link, active, packets, **scenario):
    found = detections(link, math.ceil(packets / active), "pursuit", seed=SEED, active=active, **scenario)
    return total_score(through(found, PacketDecoder(link)))


def least_snr_db(link, rng, start_db, step_db=0.1):
    """The SNR a cell, on a grid of `step_db`, from which one packet survives one draw of white noise."""
    payload = rng.bytes(payload_limit(link))
    cells = encode_packet(link, 0, payload)
    noise, snr_db = complex_noise(rng, cells.shape), start_db
    while (found := decode_packet(link, 0, cells + noise * 10 ** (-snr_db / 20))) is None:
        snr_db += step_db
    assert found == payload
    return snr_db


def thresholds():
    for link in (replace(link, code_rate=rate) for link in (Link(), NARROW) for rate in CODE_RATES):
        rng, start_db = np.random.default_rng(SEED), 1.2 - 3.7 * CODE_RATES.index(link.code_rate)
        least = [least_snr_db(link, rng, start_db) for _ in range(PACKETS)]
        figures = ", ".join(f"{loss:.0%} at {np.quantile(least, 1 - loss):.1f} dB" for loss in (0.5, 0.1, 0.02, 0.01))
        print(
            f"{link.data_bins * link.doppler_bins} cells, rate {link.code_rate}, {payload_limit(link)} bytes: {figures}"
        )


def peaks():
    for link in (replace(link, rolloff=rolloff) for link in (Link(), NARROW) for rolloff in (0, 0.25)):
        rng, powers = np.random.default_rng(SEED), []
        for device in np.arange(200) % link.devices:
            cells = encode_packet(link, device, rng.bytes(payload_limit(link)))
            samples = modulate(link, device_grid(link, device, cells))
            power = np.abs(pulse.shape(samples, link.rolloff, np.zeros(1), 1 / 8, 8 * len(samples))[0]) ** 2
            powers.append(10 * np.log10(power / power.mean()))
        tops = np.max(powers, axis=1)
        print(
            f"{link.frame_samples} samples, roll-off {link.rolloff}: 0.1% of the time over "
            f"{np.quantile(powers, 0.999):.1f} dB; a frame's peak {np.median(tops):.1f} dB, at worst {tops.max():.1f}"
        )


def crowds():
    def case(label, link, active, **scenario):
        score = delivered(link, active, PACKETS, **scenario)
        lost = score.packets_sent - score.packets_received
        errors = score.misses + score.false_alarms
        row(label, link.code_rate, active, score.packets_sent, lost, score.wrong_payloads, errors)

    header("Case", "Code rate", "Active", "Packets sent", "Lost", "Wrong", "Missed or false devices")
    for rate in "1/8", "1/4":
        case("A pass at 17 degrees", Link(max_doppler_hz=48e3, wideband=True, code_rate=rate), 40, propagation=LOW_PASS)
    for snr_db in -28, -31:
        case(f"{snr_db} dB", Link(code_rate="1/16"), 10, snr_db=snr_db)
    for active in 300, 350, 400:
        case("1000 devices, at 0 dB", Link(devices=1000), active, snr_db=0)


def finite_blocklength_db(bits, samples, loss=0.01):
    """The least Eb/N0 for so many bits in so many complex samples of white noise, by the normal approximation."""

    def spare_bits(snr):
        dispersion = (1 - (1 + snr) ** -2) * math.log2(math.e) ** 2
        return (
            samples * math.log2(1 + snr) + math.sqrt(samples * dispersion) * ndtri(loss) + math.log2(samples) / 2 - bits
        )

    return decibels(brentq(spare_bits, 1e-3, 1e3) * samples / bits)


def receiver_threshold_db(link, propagation, start_db, loss=0.01):
    """The SNR of a sample, over all antennas, at which `pursuit` and the decoder lose this share of lone packets.

    It is interpolated between the two points, 0.25 dB apart, that lie on each side of it.
    """
    snrs_db, losses = [], []
    while not losses or losses[-1] > loss:
        snrs_db.append(start_db + 0.25 * len(snrs_db))
        paper_snr_db = snrs_db[-1] - decibels(link.antennas * link.delay_bins / link.pilot_bins)
        losses.append(max(delivered(link, 1, PACKETS, snr_db=paper_snr_db, propagation=propagation).packet_loss, 1e-4))
    assert len(losses) > 1, "begin at a lower SNR"
    return float(np.interp(-math.log(loss), -np.log(losses[-2:]), snrs_db[-2:]))


def energy():
    link = replace(NARROW, array=(2, 2), max_doppler_hz=250)
    bits, cells = 8 * payload_limit(link), link.data_bins * link.doppler_bins
    per_bit_db, rng = decibels(link.frame_samples / bits), np.random.default_rng(SEED)
    known_db = float(np.quantile([least_snr_db(link, rng, 1.2, 0.05) for _ in range(PACKETS)], 0.99))
    limit_db, packed_db = finite_blocklength_db(bits, link.frame_samples), finite_blocklength_db(cells, cells)
    steps = {
        f"The limit for {bits} bits in {link.frame_samples} samples": limit_db,
        "One bit in each data cell, and the limit for that": packed_db,
        "Our code and QPSK, in place of the best code": known_db,
        "The length, the CRC, the code's tail and padding": known_db + decibels(cells / bits),
        "The pilot and its guard": known_db + decibels(link.delay_bins * link.doppler_bins / bits),
        "The cyclic prefixes": known_db + per_bit_db,
        "Finding the device, and estimating one path": receiver_threshold_db(link, Multipath(paths=1), 2.25)
        + per_bit_db,
    }
    two_paths = Multipath(paths=2, doppler_spread_hz=10)
    steps["The link file's two paths"] = receiver_threshold_db(link, two_paths, 2.5) + per_bit_db
    header("Step", "Cost, dB", "Eb/N0 so far, dB")
    for (label, total), before in zip(steps.items(), [None, *steps.values()], strict=False):
        row(label, "" if before is None else total - before, total)


if __name__ == "__main__":
    run(thresholds, peaks, energy, crowds)
