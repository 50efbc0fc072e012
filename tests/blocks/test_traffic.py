"""Who sends when, and the stream that a radio would capture of it."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from blocks import DeviceTransmitter, Domain, Frame, Framer, LeoChannel, Resampler
from blocks.device_transmitter import STARTS
from otfs_dsp import InputError, Multipath, propagate
from otfs_dsp.channel import delayed
from otfs_dsp.metrics import energy
from tests.support import SMALL, through

UNSLOTTED = replace(SMALL, slotted=False, rolloff=0.25)
T = SMALL.frame_samples


def messages(transmitter):
    return {device.id: device.packet.payload for device in transmitter.frame(0).truth}


def test_chosen_devices_send_their_own_messages():
    expected = {2: b"two", 5: b"five"}
    assert messages(DeviceTransmitter(SMALL, message={5: "five", 2: b"two"})) == expected
    assert messages(DeviceTransmitter(SMALL, ids=[5, 2], message=["five", "two"])) == expected
    assert messages(DeviceTransmitter(SMALL, ids=[1, 6], message="a")) == {1: b"a", 6: b"a"}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"ids": [8]}, "id must be at most 7"),
        ({"ids": [1, 1]}, "twice"),
        ({"ids": [1], "message": {2: "a"}}, "message for device 2"),
        ({"ids": [1, 2], "message": ["a"]}, "one for each of the 2 ids"),
        ({"load": 9}, "load must be at most 8"),
    ],
)
def test_bad_traffic_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        DeviceTransmitter(SMALL, **options)


def test_traffic_is_poisson_and_no_device_overlaps_itself():
    transmitter = DeviceTransmitter(UNSLOTTED, 300, load=1.5)
    starts = [frame.tags[STARTS] for frame in transmitter]
    counts = np.array([len(each) for each in starts])
    assert counts.mean() == pytest.approx(1.5, abs=0.2) and counts.var() == pytest.approx(1.5, abs=0.4)
    again = [later[u] - earlier[u] for earlier, later in pairwise(starts) for u in later if u in earlier]
    assert len(again) > 20 and min(again) >= 0
    assert transmitter.frame(7).tags[STARTS] == starts[7]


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


def test_tags_and_time_follow_the_samples_when_a_stream_is_cut_anew():
    rate, silence = 2 * SMALL.sample_rate, np.zeros((2 * T, 6))
    stream = [
        Frame(
            SMALL,
            Domain.STREAM,
            silence,
            n,
            2 * T * n,
            sample_rate=rate,
            tags={"all": 1, f"only {n}": n},
            time_ns=clock,
        )
        for n, clock in enumerate([5000, None, None, None])
    ]
    frames = list(through(stream, Resampler(SMALL, rate), Framer(SMALL)))
    assert [frame.time_ns for frame in frames] == pytest.approx(
        5000 + np.arange(4) * T / SMALL.sample_rate * 1e9, abs=2
    )
    assert all(frame.tags.items() >= {"all": 1, f"only {frame.number}": frame.number}.items() for frame in frames)
    assert "only 0" not in frames[3].tags
