import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from blocks import (
    CollectingSink,
    DeviceTransmitter,
    Flowgraph,
    Framer,
    LeoChannel,
    Resampler,
)
from blocks.device_transmitter import bursts_of
from otfs_dsp import (
    Impairments,
    InputError,
    Multipath,
    Path,
    propagate,
)
from otfs_dsp.channel import delayed
from otfs_dsp.metrics import energy
from tests.blocks.fleets import FLEET, SKY
from tests.blocks.traffic import UNSLOTTED, T
from tests.support import SMALL, antenna_frames, through


class Fixed:
    def __init__(self, *paths):
        self.paths = paths

    def draw(self, link, device, frame, rng):
        return self.paths


def test_channel_follows_its_equation_and_remembers_across_frames():
    delay, doppler = 1200, 5e5  # more than a whole frame, and more than a subcarrier
    sent = list(DeviceTransmitter(SMALL, 3, active=1))
    path = Path(delay / SMALL.sample_rate, doppler, 0.5j, (0.3, -0.7))
    received = np.vstack([frame.samples for frame in LeoChannel(SMALL, None, propagation=Fixed(path)).process(sent)])
    tone = np.exp(2j * np.pi * doppler * np.arange(SMALL.frame_samples) / SMALL.sample_rate)
    stream = np.concatenate([np.zeros(delay), *(0.5j * tone * frame.samples.sum(axis=1) for frame in sent)])
    vector = [np.exp(1j * np.pi * (0.3 * ny - 0.7 * nz)) for ny in range(2) for nz in range(3)]
    np.testing.assert_allclose(received, np.outer(stream[: len(received)], vector), atol=1e-6)


def test_channel_noise_is_the_papers_snr():
    samples = np.vstack([frame.samples for frame in antenna_frames(active=0, snr_db=3)])
    assert np.mean(np.abs(samples) ** 2) == pytest.approx(10**-0.3 / (96 * 9), rel=0.03)


def test_impairments_are_applied_in_the_hardwares_order():
    faults = Impairments(gain_error_db=2, phase_error_deg=30, dc_offset=0.1, carrier_offset_hz=7e3, adc_bits=10)
    sent = list(DeviceTransmitter(SMALL, 2, active=2))
    channel = LeoChannel(SMALL, None, impairments=faults)
    clean, got = (np.vstack([f.samples for f in block.process(sent)]) for block in (LeoChannel(SMALL, None), channel))
    turning = np.exp(2j * np.pi * 7e3 * np.arange(len(clean)) / SMALL.sample_rate)[:, None]
    expected = clean * turning * channel.antenna_gains.ravel() + channel.antenna_dc.ravel()
    assert np.abs(got - expected).max() < 1 / 512 and not (got.view(np.float32) * 512 % 1).any()
    assert np.ptp(np.abs(channel.antenna_gains)) > 0.1 and np.allclose(np.abs(channel.antenna_dc), 0.1)


def test_an_unslotted_stream_is_the_sum_of_its_truth():
    transmitter, channel = DeviceTransmitter(UNSLOTTED, 3, load=2), LeoChannel(UNSLOTTED, None)
    stream, rate = list(through(transmitter, channel)), channel.sample_rate
    expected = np.zeros((12 * T, 6), complex)
    for sent, chunk in zip(transmitter, stream, strict=False):
        for device in chunk.truth:
            paths = delayed(device, chunk.sample_start / rate).paths
            alone = propagate(UNSLOTTED, [(sent.samples[:, device.id], paths)], rate)
            expected[: len(alone)] += alone
    samples = np.vstack([chunk.samples for chunk in stream])
    assert energy(np.pad(samples, ((0, 12 * T - len(samples)), (0, 0))) - expected) < 1e-4 * energy(expected)


def test_a_capture_through_the_matched_filter_is_the_emulators_own_frame():
    link, rate = replace(SMALL, rolloff=0.25, max_doppler_hz=100), 2.5 * SMALL.sample_rate
    world = {"propagation": Multipath(fractional_delays=True)}
    direct = list(through(DeviceTransmitter(link, 2, active=2), LeoChannel(link, None, **world)))
    blocks = LeoChannel(link, None, sample_rate=rate, **world), Resampler(link, rate), Framer(link)
    for ours, theirs in zip(through(DeviceTransmitter(link, 2, active=2), *blocks), direct, strict=True):
        assert energy(ours.samples - theirs.samples) < 1e-3 * energy(theirs.samples)
        assert [d.strongest.delay_s for d in ours.truth] == pytest.approx([d.strongest.delay_s for d in theirs.truth])
    noise = through(DeviceTransmitter(link, 2, active=0), LeoChannel(link, 0, sample_rate=rate), *blocks[1:])
    assert np.var(next(noise).samples) == pytest.approx(link.noise_variance(0), rel=0.05)


def test_the_emulators_memory_does_not_depend_on_the_number_of_ids():
    def peak(devices):
        link = replace(FLEET, devices=devices)
        tracemalloc.start()
        list(through(DeviceTransmitter(link, 2, load=10), LeoChannel(link, propagation=SKY)))
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    peak(49)  # compiles
    assert peak(2**32) < 1.5 * peak(50)


@pytest.mark.parametrize(
    ("rate", "world", "faults"),
    [
        (None, replace(SKY, delay_spread_s=2e-6), Impairments(tcxo_ppm=2)),
        (311e3, Multipath(fractional_delays=True, angular_spread=0.2), None),
        (120e3, Multipath(fractional_delays=True), None),
        (360e3, Multipath(independent_doppler=True), Impairments(clock_offset_ppm=300)),
    ],
)
def test_a_fleets_stream_is_the_exact_sum_of_its_truth(rate, world, faults):
    transmitter = DeviceTransmitter(FLEET, 2, load=3)
    channel = LeoChannel(FLEET, None, propagation=world, impairments=faults, sample_rate=rate)
    stream = list(through(transmitter, channel))
    true_rate = channel.sample_rate * (1 + channel.impairments.clock_offset_ppm / 1e6)
    samples = np.pad(np.vstack([chunk.samples for chunk in stream]), ((0, 100), (0, 0)))
    expected = np.zeros_like(samples)
    for sent, chunk in zip(transmitter, stream, strict=False):
        for device, (_, waveform) in zip(chunk.truth, bursts_of(sent), strict=True):
            alone = propagate(FLEET, [(waveform, delayed(device, chunk.sample_start / true_rate).paths)], true_rate)
            expected[: len(alone)] += alone
    assert energy(samples - expected) < 10**-4.5 * energy(expected)


def test_each_device_keeps_its_own_tcxo_error():
    link = replace(FLEET, devices=30, max_doppler_hz=0)
    channel = LeoChannel(link, None, propagation=Multipath(paths=1), impairments=Impairments(tcxo_ppm=2))
    chunks = through(DeviceTransmitter(link, 20, load=8), channel)
    errors = {(device.id, device.paths[0].doppler_hz) for chunk in chunks for device in chunk.truth}
    hertz = [error for _, error in errors]
    assert len(errors) == len(dict(errors)) > 25
    assert -4e3 <= min(hertz) < -3e3 and 3e3 < max(hertz) <= 4e3


class Given:
    def __init__(self, *paths):
        self.paths = paths

    def draw(self, *_):
        return self.paths


@pytest.mark.parametrize(
    ("tap", "doppler_hz", "cosine", "words"),
    [
        (13, 0, 0, "delay of 13 samples"),
        (-1, 0, 0, "delay of -1"),
        (3, 5e4, 0, "Doppler of 50000"),
        (3, 0, 1.5, "cosine"),
    ],
)
def test_a_path_beyond_the_links_limits_is_named_once_whoever_drew_it(tap, doppler_hz, cosine, words, caplog):
    path = Path(np.array(tap / SMALL.sample_rate), doppler_hz, np.complex64(1), np.array([cosine, 0]))
    list(through(DeviceTransmitter(SMALL, 3), LeoChannel(SMALL, propagation=Given(path))))
    assert len(caplog.records) == 1 and words in caplog.text


@pytest.mark.parametrize("path", [(0, 0, 1), Path(0, np.nan, 1, (0, 0)), Path(0, 0, 1, (0,))])
def test_what_is_no_path_is_refused(path):
    with pytest.raises(InputError, match=r"Given\.draw must give Paths"):
        list(through(DeviceTransmitter(SMALL), LeoChannel(SMALL, propagation=Given(path))))


@pytest.mark.parametrize("seed", [0, 1])
def test_two_channels_with_one_seed_are_named(seed, caplog):
    graph, source = Flowgraph(), DeviceTransmitter(SMALL)
    for channel in LeoChannel(SMALL), LeoChannel(SMALL, seed=seed):
        graph.connect(source, channel, CollectingSink())
    graph.run()
    assert ("the same noise" in caplog.text) == (seed == 0)
