import numpy as np
import pytest
from scipy.signal import resample_poly

from blocks import BlockError, receive
from otfs_dsp import InputError
from tests.support import SMALL, antenna_frames, write_link


@pytest.fixture(scope="module")
def sent():
    frames = list(antenna_frames(frames=2, message="hi"))
    return np.concatenate([frame.samples for frame in frames]), [[d.id for d in frame.truth] for frame in frames]


def heard(frames):
    return [[d.id for d in frame.detection.devices if d.packet.payload == b"hi"] for frame in frames]


def test_frames_are_found_and_decoded_given_a_link_or_its_file(sent, tmp_path):
    samples, ids = sent
    late = np.pad(samples, [(500, 100), (0, 0)])
    frames = receive(late.T, write_link(tmp_path / "link.toml"))
    assert heard(frames) == ids and 500 <= frames[0].sample_start <= 500 + SMALL.guard_bins
    assert [frame.sample_start for frame in receive(samples, SMALL, "pursuit", True)] == [0, SMALL.frame_samples]


def test_a_capture_at_another_rate_and_frequency_with_a_calibration(sent):
    samples, ids = sent
    rate, offset, gains = 2 * SMALL.sample_rate, SMALL.sample_rate / 4, np.exp(2j * np.arange(6))
    capture = resample_poly(samples, 2, 1, window=("kaiser", 8)) * gains
    capture *= np.exp(-2j * np.pi * offset / rate * np.arange(len(capture)))[:, None]
    world = {"sample_rate": rate, "frequency_hz": SMALL.carrier_hz + offset, "calibration": gains.reshape(2, 3)}
    frames = receive(capture, SMALL, aligned=True, **world)
    assert heard(frames) == ids
    found, true = (f.detection.devices[0].strongest for f in (frames[0], receive(samples, SMALL, aligned=True)[0]))
    assert found.direction == pytest.approx(true.direction, abs=0.02)


def test_a_warning_says_why_nothing_was_received(sent, caplog):
    assert not any(heard(receive(sent[0].conj(), SMALL))) and "I and Q are swapped" in caplog.text


def test_bad_input_is_an_input_error_whichever_block_finds_it_and_a_bug_is_not(sent):
    def detector(link, window, error):
        raise error

    with pytest.raises(InputError, match=r"^no good$"):
        receive(sent[0], SMALL, detector, True, options={"error": InputError("no good")})
    with pytest.raises(BlockError, match="Detector failed: KeyError"):
        receive(sent[0], SMALL, detector, True, options={"error": KeyError()})


@pytest.mark.parametrize(
    ("samples", "words"),
    [
        (np.zeros((99, 6), np.int16), "must be complex, and these are int16"),
        (np.zeros((99, 4), complex), r"\[time, 6\] or \[time, 2, 3\].* these are \[99, 4\]"),
        (np.zeros((99, 3, 2), complex), r"these are \[99, 3, 2\]"),
        (np.zeros(99, complex), r"these are \[99\]"),
        (np.zeros((0, 6), complex), "no samples"),
        ([[1j], [1j, 1j]], "as many samples from each antenna"),
        ("capture.npy", "array of complex numbers, not str"),
    ],
)
def test_misshapen_samples_are_refused(samples, words):
    with pytest.raises(InputError, match=words):
        receive(samples, SMALL)
