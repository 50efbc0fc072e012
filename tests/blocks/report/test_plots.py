from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

import blocks
from blocks import Domain, Frame, plots
from blocks.report.waterfall import BINS, COLUMNS, Waterfall
from otfs_dsp import Detection, Device, InputError, Packet, Path
from otfs_dsp.channel import angle_channel
from otfs_dsp.metrics import device_snr_db
from tests.on_air import BURSTY, RATE, capture
from tests.support import SMALL, chunks

RING = [(0.45 * np.cos(turn), 0.45 * np.sin(turn)) for turn in 2 * np.pi * np.arange(7) / 7]


def frame_with(link, path):
    detection = Detection((Device(1, (path,)),), angle_channel(link, [path])[None])
    return Frame(link, Domain.DETECTIONS, np.zeros(Domain.DETECTIONS.shape(link)), detection=detection)


def peak(mesh):
    corners, values = mesh.get_coordinates(), mesh.get_array()
    row, column = np.unravel_index(values.argmax(), values.shape)
    return ((corners[row, column] + corners[row + 1, column + 1]) / 2).tolist()


@pytest.mark.parametrize("keys", [{"array": (2, 2)}, {"array": (7, 1), "positions": RING}, {"array": (8, 1)}])
def test_the_angle_map_ends_at_one_and_peaks_where_the_device_is(keys):
    link = replace(SMALL, **keys)
    mesh = plots.angles(Figure().subplots(), frame_with(link, Path(0, 0, 1, (0.62, -0.35))))
    assert (mesh.get_coordinates().min(), mesh.get_coordinates().max()) == (-1, 1)
    if link.places[:, 1].any():
        assert peak(mesh) == pytest.approx([0.62, -0.35], abs=0.02)
    else:
        assert peak(mesh)[0] == pytest.approx(0.62, abs=0.02) and np.ptp(mesh.get_array(), axis=0).max() < 1e-6


@pytest.mark.parametrize(("payload", "title"), [(b"rescued", "Device 1"), (None, "Device 1: CRC failed")])
def test_a_constellation_is_titled_as_its_packet_was_reported(payload, title):
    frame, axes = frame_with(SMALL, Path(0, 0, 1, (0, 0))), Figure().subplots()
    device = replace(frame.detection.devices[0], packet=Packet(payload))
    plots.constellation(axes, frame.replace(detection=replace(frame.detection, devices=(device,))))
    assert axes.get_title() == title


def test_a_burst_is_drawn_and_rated_as_it_was_sent():
    samples = capture(BURSTY, [(2, b"hi", 200, -13e3, (0.3, -0.5))], 2500, snr_db=14)
    (frame,), axes = blocks.receive(samples, BURSTY, sample_rate=RATE), Figure().subplots(3)
    assert peak(plots.delay_doppler(axes[0], frame)) == pytest.approx([0, -13], abs=BURSTY.doppler_bin_hz / 2e3)
    assert plots.sky(axes[1], [frame]).get_offsets()[0].tolist() == pytest.approx([0.3, -0.5], abs=0.02)
    assert np.abs(plots.constellation(axes[2], frame).get_xydata()).mean() == pytest.approx(0.707, abs=0.05)
    assert device_snr_db(BURSTY, frame.detection.devices[0], frame.detection.noise_variance) == pytest.approx(
        14, abs=0.5
    )
    with pytest.raises(InputError, match=r"device 5; it has those of \[2\]"):
        plots.constellation(axes[2], frame, 5)


def test_paths_that_cancel_do_not_count_twice_in_the_snr():
    twins = Device(0, (Path(0, 0, 10, (0, 0)), Path(0, 0, -9, (0, 0))))
    assert device_snr_db(SMALL, twins, 0.01 / SMALL.pilot_cells) == pytest.approx(20)


def test_the_waterfall_places_a_tone_and_a_gap_and_stays_bounded():
    tone = np.exp(2j * np.pi * 0.25 * np.arange(1280))[:, None] * np.ones(6)
    first, *rest = chunks(SMALL, tone, 100)
    waterfall = Waterfall(first)
    for chunk in (first, *rest):
        waterfall.add(chunk)
    assert waterfall.whole.power.argmax(axis=1).tolist() == [3 * BINS // 4] * 10
    waterfall.add(Frame(SMALL, Domain.STREAM, tone.conj(), sample_start=10**12))
    whole, recent = waterfall.whole.power, waterfall.recent.power
    assert COLUMNS // 2 < len(whole) <= COLUMNS and np.isnan(whole[1:-1]).all()
    assert (whole[0].argmax(), whole[-1].argmax(), recent[-1].argmax()) == (3 * BINS // 4, BINS // 4, BINS // 4)
