"""Each block of the signal chain, alone and with no socket."""

from dataclasses import replace

import numpy as np
import pytest

from blocks import (
    AngleTransform,
    Detector,
    DeviceTransmitter,
    Domain,
    Frame,
    FrontEnd,
    LeoChannel,
    PacketDecoder,
    SfftReceiver,
)
from otfs_dsp import Detection, Impairments, InputError, Link, Packet, Path
from otfs_dsp.channel import complex_noise
from otfs_dsp.modem import modulate
from otfs_dsp.pilots import pilot_grids
from tests.support import SMALL, angle_frames, antenna_frames, detections, same_frames, through, total_score


class Fixed:
    def __init__(self, *paths):
        self.paths = paths

    def draw(self, link, device, frame, rng):
        return self.paths


def test_transmitter_sends_pilots_and_unit_qpsk_from_the_active_devices_only():
    frames = list(DeviceTransmitter(SMALL, 6, active=3, message="hi"))
    assert len({tuple(device.id for device in frame.truth) for frame in frames}) > 1
    for frame in frames:
        ids = [device.id for device in frame.truth]
        assert np.flatnonzero(frame.samples.any(axis=0)).tolist() == ids and len(ids) == 3
        grid = np.fft.fft(frame.samples[:, ids[0]].reshape(9, 112)[:, 16:], axis=0, norm="ortho").T
        np.testing.assert_allclose(grid[:30], pilot_grids(SMALL)[ids[0]], atol=1e-6)
        np.testing.assert_allclose(np.abs(grid[30:84].copy().view(np.float32)), np.sqrt(1 / 540), atol=1e-6)
        assert frame.truth[0].packet == Packet(b"hi")
    assert same_frames(frames, DeviceTransmitter(SMALL, 6, active=3, message="hi"))
    with pytest.raises(InputError, match="active must be at most 8"):
        DeviceTransmitter(SMALL, active=9)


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


def test_front_end_removes_dc_and_calibrates_but_leaves_clean_frames_alone():
    (clean,) = antenna_frames(frames=1)
    assert same_frames(FrontEnd(SMALL).process([clean]), [clean])
    gains = 1 + 0.3 * complex_noise(np.random.default_rng(0), (2, 3))
    (mended,) = FrontEnd(SMALL, gains).process([clean.replace(samples=clean.samples * gains.ravel() + 0.2j)])
    np.testing.assert_allclose(mended.samples, clean.samples - clean.samples.mean(axis=0), atol=1e-6)
    with pytest.raises(InputError, match="one number for each antenna"):
        FrontEnd(SMALL, np.ones(5))


def test_front_end_does_not_take_the_tail_of_the_frame_before_for_dc():
    frames = list(antenna_frames(Link(), 8, seed=7, snr_db=30))
    assert same_frames(FrontEnd(Link()).process(frames), frames)


def test_front_end_tells_a_lone_devices_own_mean_from_a_small_dc():
    frames = list(antenna_frames(frames=300, active=1, snr_db=30))
    assert same_frames(FrontEnd(SMALL).process(frames), frames)
    offset = 0.006 * np.exp(1j * np.arange(6) ** 2)  # 20 dB below the signal
    mended = FrontEnd(SMALL).process(frame.replace(samples=frame.samples + offset) for frame in frames)
    assert sum(np.abs(frame.samples.mean(axis=0)).max() < 1e-6 for frame in mended) >= 295


@pytest.mark.parametrize("array", [(1, 1), (2, 3)])
def test_sfft_receiver_and_angle_transform(array):
    link = replace(SMALL, array=array)
    grid = complex_noise(np.random.default_rng(0), (96, 9, *array))
    frame = Frame(link, Domain.ANTENNA_IQ, modulate(link, grid).reshape(link.frame_samples, -1), number=4)
    (demodulated,) = SfftReceiver(link).process([frame])
    np.testing.assert_allclose(demodulated.samples, grid, atol=1e-5)
    (beams,) = AngleTransform(link).process([demodulated])
    np.testing.assert_allclose(beams.samples, np.fft.fft2(grid, norm="ortho"), atol=1e-5)
    assert (beams.domain, beams.number) == (Domain.ANGLE, 4)


def test_a_detector_is_given_the_link_and_the_pilot_window_and_nothing_else():
    calls = []

    def own(*arguments, **options):
        calls.append((arguments, options))
        return Detection((), np.zeros((0, 30, 9, 2, 3), np.complex64))

    (frame,) = angle_frames(frames=1)
    (result,) = Detector(SMALL, own, level=2).process([frame])
    (((link, window), options),) = calls
    assert link == SMALL and np.array_equal(window, frame.samples[:30]) and options == {"level": 2}
    assert result.truth == frame.truth and result.detection.ids == []


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_frame_that_is_not_finite_is_reported_and_skipped(bad, caplog):
    frames = list(antenna_frames())
    frames[1].samples[500, 2] = bad
    found = through(frames, FrontEnd(SMALL), SfftReceiver(SMALL), AngleTransform(SMALL), Detector(SMALL))
    assert [frame.number for frame in found] == [0, 2]
    assert "frame 1 holds NaN or infinity" in caplog.text


@pytest.mark.parametrize("name", ["convsbl-gamp", "pursuit"])
@pytest.mark.parametrize("faults", [Impairments(), Impairments(phase_error_deg=180)])
def test_decoder_follows_any_detector_on_any_array(name, faults):
    result = total_score(PacketDecoder(SMALL).process(detections(detector=name, impairments=faults)))
    assert result.packets_received == result.packets_sent == 9


def test_data_cells_that_hold_no_packet_fail_their_crc():
    (frame,) = detections(frames=1)
    samples = frame.samples.copy()
    samples[30:] = samples[30:][::-1]
    (result,) = PacketDecoder(SMALL).process([frame.replace(samples=samples)])
    assert [device.packet for device in result.detection.devices] == [Packet(None)] * 3


def test_a_link_with_no_room_for_a_packet_still_detects():
    link = replace(SMALL, delay_bins=42)
    (frame,) = PacketDecoder(link).process(detections(link, 1))
    assert [(d.id, d.packet) for d in frame.detection.devices] == [(d.id, None) for d in frame.truth]


def test_a_frame_refuses_samples_of_the_wrong_shape():
    with pytest.raises(InputError, match=r"have shape \(1008, 6\), not \(1008, 5\)"):
        Frame(SMALL, Domain.ANTENNA_IQ, np.zeros((1008, 5)))
