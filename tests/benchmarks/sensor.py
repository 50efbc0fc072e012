"""The figures of docs/measurements/sensor.md. Run `python -m tests.benchmarks.sensor [SECTION ...]`.

The bursts come from the chip of tests/fsk_chip.py, and not from our emulator. The receiver was tuned on seed 1000.
"""

import argparse
import logging
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure
from scipy.signal import welch
from threadpoolctl import threadpool_limits

import blocks
from blocks import Domain, Port
from blocks.receiver.chain import receiver_stages
from flowgraphs import load_scenario
from otfs_dsp import steering
from otfs_dsp.channel import complex_noise
from otfs_dsp.world.amplifier import amplify
from tests.benchmarks import fleet
from tests.fsk_chip import Chip
from tests.support import ROOT, chunks

LINK = load_scenario(ROOT / "recordings/sensor.toml").link
RATE = 240e3
MESSAGE_BYTES = 24
REAL = Chip(bt=0.5 * 0.85, index=0.5 * 1.005, preamble=bytes.fromhex("55555555c194c194"), ramp=4)
CHIPS = {
    "a real chip": REAL,
    "BT high and the index low": replace(REAL, bt=0.5 * 1.15, index=0.5 * 0.995),
    "the index off by 1%": replace(REAL, index=0.505),
    "the index off by 2%": replace(REAL, index=0.51),
    "phase noise of 10 degrees": replace(REAL, phase_noise_deg=10),
    "a linewidth of 3 Hz": replace(REAL, linewidth_hz=3),
    "a linewidth of 10 Hz": replace(REAL, linewidth_hz=10),
    "a pull of 50 Hz at key-up": replace(REAL, pull_hz=50),
    "a pull of 100 Hz at key-up": replace(REAL, pull_hz=100),
    "a drift of 2 kHz/s": replace(REAL, drift_hz_s=2000),
    "a drift of 5 kHz/s": replace(REAL, drift_hz_s=5000),
}


def arrival(link, chip, rng, length, start, direction):
    """A random burst from about `start` frame times, at a power of 1 over the array; and its packet."""
    packet = int(rng.integers(link.devices)), rng.bytes(MESSAGE_BYTES)
    data = blocks.transmit_bits(link, *packet, pilot=int(rng.integers(link.shared_pilots)))
    doppler_hz = rng.uniform(-1, 1) * link.max_doppler_hz
    seconds = np.arange(length) / RATE - (start + rng.uniform(0, 0.3)) * link.frame_s
    times = seconds * link.sample_rate * (1 + doppler_hz / link.carrier_hz)
    signal = chip.send(data, link.sample_rate, times, rng) * np.exp(2j * np.pi * (doppler_hz * seconds + rng.random()))
    return np.outer(signal / np.sqrt(link.antennas), steering(link, direction)).astype(np.complex64), packet


def losses(link, scenes, ebn0_db, seed):
    """Receive each (samples, packets) of `scenes` in turn, in noise. Returns those lost, and the false or wrong."""
    rng, sent = np.random.default_rng([seed, 1]), set()
    variance = link.frame_s * RATE / (8 * (link.id_bytes + MESSAGE_BYTES)) / 10 ** (ebn0_db / 10)

    def stream():
        position = 0
        for samples, packets in scenes:
            sent.update(packets)
            noisy = samples + complex_noise(rng, samples.shape, variance)
            (chunk,) = chunks(link, noisy, len(noisy), RATE)
            yield chunk.replace(sample_start=position)
            position += len(noisy)

    frames = receiver_stages(Port(Domain.STREAM, link, RATE), grids=False).process(stream())
    found = [(device.id, device.packet.payload) for frame in frames for device in frame.detection.devices]
    lost = sent - set(found)
    failed = sum(payload is None for _, payload in found)
    return lost, sum(packet[1] is not None and packet not in sent for packet in found) + max(failed - len(lost), 0)


def lone_bursts(link, chip, count, seed):
    rng, length = np.random.default_rng(seed), round(2.2 * link.frame_s * RATE)
    for _ in range(4):  # for the squelch to learn the noise
        yield np.zeros((length, link.antennas), np.complex64), []
    for _ in range(count):
        samples, packet = arrival(link, chip, rng, length, 0.4, rng.uniform(-0.6, 0.6, 2))
        yield samples, [packet]


def needed_db(name, chip, options, link=LINK, first_db=3.5):
    """The Eb/N0 at 1% loss, between the two steps of 0.4 dB on either side of it. Every step has the same bursts."""
    shares = {}
    for ebn0_db in np.arange(first_db, 9, 0.4):
        lost, false = losses(link, lone_bursts(link, chip, options.bursts, options.seed), ebn0_db, options.seed)
        shares[ebn0_db] = max(len(lost), 0.5) / options.bursts
        print(f"  {ebn0_db:.1f} dB: {len(lost)} of {options.bursts} lost, {false} false or wrong", flush=True)
        if shares[ebn0_db] <= 0.01:
            break
    last = list(shares)[-2:]
    needed = np.interp(-np.log(0.01), [-np.log(shares[step]) for step in last], last, right=np.inf)
    print(f"{name}: 1% loss at an Eb/N0 of {needed:.2f} dB", flush=True)
    return needed


def energy(options):
    """An ideal radio, and a real one."""
    needed_db("an ideal chip", Chip(), options)
    needed_db("a real chip", REAL, options)


def faults(options):
    """A real radio with one fault more."""
    for name, chip in CHIPS.items():
        needed_db(name, chip, options, first_db=3.9)


def near_and_far(options):
    """A burst at an Eb/N0 of 10 dB, under one from the same direction that is stronger by 30 dB."""
    for name, chip in ("an ideal chip", Chip()), ("a real chip", REAL):
        rng, length, weak = np.random.default_rng(options.seed), round(2.6 * LINK.frame_s * RATE), set()

        def pairs(chip=chip, rng=rng, length=length, weak=weak):
            for _ in range(options.bursts // 10):
                direction = rng.uniform(-0.6, 0.6, 2)
                (far, packet), (near, other) = (arrival(LINK, chip, rng, length, 0.4, direction) for _ in range(2))
                weak.add(packet)
                yield far + 10**1.5 * near, [packet, other]

        lost, false = losses(LINK, pairs(), 10, options.seed)
        print(f"{name}: {len(lost & weak)} of {len(weak)} weak ones lost, {len(lost - weak)} strong, {false} false")


def amplifier(options):
    """Draw both modulations behind Rapp's amplifier: their spectra, and their delivery at 1,667 messages a second."""
    figure = Figure(figsize=(9.5, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    rng = np.random.default_rng(options.seed)
    for name, backoff_db, label in (
        ("sensor", -10, "GMSK, saturated"),
        ("fleet", -10, "QPSK, saturated"),
        ("fleet", 5, "QPSK, backed off"),
    ):
        scenario = fleet.scenario_of(name)
        link = scenario.link
        bursts = [blocks.transmit(link, 1, rng.bytes(24), 8 * link.sample_rate, pilot=p) for p in range(16)]
        signal = np.concatenate([burst / np.sqrt(np.mean(np.abs(burst) ** 2)) for burst in bursts])
        output = amplify(signal * 10 ** (-backoff_db / 20))
        below_db = -10 * np.log10(np.mean(np.abs(output) ** 2))
        frequencies, density = map(np.fft.fftshift, welch(output, 8, nperseg=512, detrend=False, return_onesided=False))
        leakage_db = 10 * np.log10(density[np.abs(frequencies - 1.2) < 0.6].sum() / density.sum())
        print(f"{label}: {below_db:.1f} dB below saturation, and {leakage_db:.1f} dB into the next channel")
        left.plot(frequencies, 10 * np.log10(density / density.max()), label=label)
        faults = replace(scenario.impairments, amplifier_backoff_db=backoff_db)
        powers = np.arange(17, 25.1, 1.0) + 2 * (backoff_db > 0)
        worlds = (fleet.changed(replace(scenario, impairments=faults), power_dbm=p - below_db) for p in powers)
        kept = [100 * (1 - fleet.deliver(world, options.bursts // 3, options.seed).packet_loss) for world in worlds]
        right.plot(powers, kept, "o-", fillstyle="none")
    left.set(xlabel="Frequency, over the link's rate", ylabel="Power density (dB)", xlim=(-2.5, 2.5), ylim=(-70, 3))
    right.set(xlabel="The amplifier's saturated power (dBm)", ylabel="Delivered (%)")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    fleet.save(figure, "amplifier.png", "Both fleets behind one amplifier, on synthetic IQ")


SECTIONS = {section.__name__: section for section in (energy, faults, near_and_far, amplifier)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--bursts", type=int, default=2000, help="at each step")
    parser.add_argument("--seed", type=int, default=7)
    arguments = parser.parse_args()
    logging.disable()
    with threadpool_limits(1):
        for section in arguments.sections or SECTIONS:
            SECTIONS[section](arguments)
