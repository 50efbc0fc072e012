"""A device's power amplifier, which acts on the signal after its pulse has been shaped."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.fft import fft, fftfreq, ifft
from scipy.fft import next_fast_len

from otfs_dsp import pulse
from otfs_dsp.channel import propagate
from otfs_dsp.devices import Path
from otfs_dsp.link import Link
from otfs_dsp.metrics import decibels, energy
from otfs_dsp.modem import modulate_data
from otfs_dsp.modulation import modulation_of
from otfs_dsp.resample import is_filtered
from otfs_dsp.sensitivity import places
from otfs_dsp.world.impairments import Impairments

_OVERSAMPLING = 4  # room for the products of third and fifth order, so that none folds back into the band
_MEASURED_SAMPLES = 30_000  # which give a mean power to within about 0.03 dB


def amplify(signal: np.ndarray, curve: Sequence[tuple[float, float]] | None = None) -> np.ndarray:
    """The output for a signal that saturates at |x| = 1: Rapp's x / (1 + |x|^4)^(1/4), or else by the `curve`."""
    levels = np.abs(signal)
    if curve is None:
        return signal / (1 + levels**4) ** 0.25
    amplitudes, degrees = (np.interp(levels, np.linspace(0, 1, len(curve)), part) for part in np.transpose(curve))
    return amplitudes * np.exp(1j * (np.angle(signal) + np.radians(degrees)))


class Operating(NamedTuple):
    """What an amplifier does to a link's signal.

    Attributes:
        gain: the amplitude of the undistorted part of its output, when the whole of that has a power of 1.
        backoff_db: how far its mean output is below its saturated output.
    """

    gain: float
    backoff_db: float


@lru_cache(maxsize=8)
def operating(link: Link, faults: Impairments) -> Operating:
    """Measured on some random frames. Without an amplifier, one is assumed that backs off as the modulation needs."""
    modulation = modulation_of(link)
    if faults.amplifier_backoff_db is None:
        return Operating(1.0, modulation.backoff_db)
    rng = np.random.default_rng(0)
    signals = []
    for _ in range(-(-_MEASURED_SAMPLES // link.frame_samples)):
        signs = rng.choice(np.array([-1, 1], np.float32), places(link))
        pilot = int(rng.integers(link.air.devices))
        waveform = modulate_data(link, pilot, modulation.to_cells(pilot, signs) if link.data_bins else None)
        signals += [*modulation.signal(waveform, np.zeros(1), 1 / _OVERSAMPLING, _OVERSAMPLING * len(waveform), False)]
    signal = np.concatenate(signals)
    output = amplify(_drive(link, faults) * signal, faults.amplifier_curve)
    saturated = max(amplitude for amplitude, _ in faults.amplifier_curve or [(1, 0)])
    gain = abs(np.vdot(signal, output)) / math.sqrt(energy(signal) * energy(output))
    return Operating(min(float(gain), 1.0), decibels(saturated**2 * len(output) / energy(output)))


def propagate_amplified(
    link: Link, signals: Sequence[tuple[np.ndarray, Sequence[Path]]], sample_rate: float, faults: Impairments
) -> np.ndarray:
    """`propagate`, with each waveform sent through an amplifier first.

    Its output is scaled so that the undistorted part is as it was, which leaves the paths' gains true. The distortion
    comes on top, so those gains should hold `operating`'s. The output is no longer a sum of pulses, so it travels as
    the samples of a faster link that has none.
    """
    tail = pulse.tail(link.rolloff)
    faster = replace(
        link.air,
        delay_bins=_OVERSAMPLING * link.delay_bins,
        cyclic_prefix=_OVERSAMPLING * link.cyclic_prefix,
        doppler_bins=link.doppler_bins + math.ceil(2 * tail / link.symbol_samples),
        rolloff=0,
        modulation=Link.modulation,
        bt=Link.bt,
        code_rate=Link.code_rate,
        devices=1,
        pilots=None,
    )
    count = _OVERSAMPLING * (link.frame_samples + 2 * tail)
    size = next_fast_len(count, real=True)
    frequencies = fftfreq(size, 1 / _OVERSAMPLING)  # in cycles for each of the link's samples
    if is_filtered(link, sample_rate):
        passed = np.sqrt(pulse.spectrum(link.rolloff, frequencies))
    else:
        passed = np.abs(frequencies) <= sample_rate / link.sample_rate / 2
    sent = []
    for waveform, paths in signals:
        (shaped,) = modulation_of(link).signal(waveform, np.array([-tail]), 1 / _OVERSAMPLING, count, False)
        output = amplify(_drive(link, faults) * shaped, faults.amplifier_curve)
        output *= np.vdot(shaped, shaped) / np.vdot(shaped, output)
        captured = ifft(fft(output, size) * passed)[:count].astype(waveform.dtype)
        sent.append((captured, [_earlier(path, tail / link.sample_rate) for path in paths]))
    return propagate(faster, sent, sample_rate)


def _drive(link: Link, faults: Impairments) -> float:
    """What brings a device's signal to the amplifier's input, which saturates at 1."""
    assert faults.amplifier_backoff_db is not None
    return math.sqrt(link.pilot_cells) * 10 ** (-faults.amplifier_backoff_db / 20)


def _earlier(path: Path, seconds: float) -> Path:
    """The same path, for a waveform that starts this much sooner."""
    turn = cmath.exp(-2j * cmath.pi * path.doppler_hz * seconds)
    return replace(path, delay_s=path.delay_s - seconds, gain=path.gain * turn)
