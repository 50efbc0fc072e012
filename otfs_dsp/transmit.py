"""One device's burst as its radio sends it: at the radio's rate, and in its converter's steps."""

import math
from typing import NamedTuple

import numpy as np
from numpy.fft import fft, ifft
from scipy.fft import next_fast_len

from otfs_dsp.errors import InputError, check_number
from otfs_dsp.kernels.jit import kernel
from otfs_dsp.link import Link
from otfs_dsp.metrics import decibels, energy
from otfs_dsp.modulation import modulation_of, on_the_taps
from otfs_dsp.resample import is_filtered

LEAKAGE_DB = -45.0
"""The most power that should be outside the pulse's band, against that inside."""
USUAL_LEVEL = 0.9
"""The largest I or Q of a burst, as a share of full scale. The rest is room for the radio's own interpolation."""
_MAX_RATIO = 256  # of the radio's rate to the link's; the receiver has the same limit

# What `in_steps` tries. These are judgements, checked on cs8 and cu8 by tests/flowgraphs/cli/test_receive.py.
_MARGIN_DB = 0.7  # kept below LEAKAGE_DB, since other ways of measuring a spectrum differ by about this
_GAINS_DB = (0, 1, 2, 3, 4)  # how much louder the signal is made, once its peaks are flattened
_TILTS_DB = (6, 12, 18, 24)  # how much stronger the rounding error is in the band than outside it
_HEADROOM = 0.96  # flattened peaks end this far up the old ones, which leaves room for the rounding error
_FLATTENINGS = 16  # rounds of clipping and filtering
_MAX_CHANGE_DB = -30  # the most distortion that is accepted for less leakage
_MAX_TAPS = 256  # of the noise-shaping filter


class _Attempt(NamedTuple):
    """One way to quantise a burst, with its distortion and its leakage against the burst's power."""

    levels: np.ndarray
    change_db: float
    leakage_db: float


def check_sending_rate(link: Link, sample_rate: float) -> None:
    """Refuse a radio's rate that cannot carry a device's pulse, or is far more than it needs."""
    band = (1 + link.rolloff) * link.sample_rate
    if check_number("the sample rate", sample_rate, 1e-3) < band and not math.isclose(sample_rate, band):
        raise InputError(f"{sample_rate / 1e6:.6g} MS/s cannot carry the signal, which is {band / 1e6:.6g} MHz wide")
    if sample_rate > _MAX_RATIO * link.sample_rate:
        raise InputError(f"the sample rate is past the limit of {_MAX_RATIO} times the link's")


def at_level(samples: np.ndarray, level: float) -> np.ndarray:
    """The samples, scaled so that their largest I or Q is `level`."""
    return samples * (level / max(np.abs(samples.real).max(), np.abs(samples.imag).max()))


def burst(link: Link, waveform: np.ndarray, sample_rate: float) -> tuple[np.ndarray, int]:
    """x(t) at `sample_rate`, with both tails of its pulse; and the sample on which the first pulse is centred.

    At the link's rate it is the frame's bare samples, as after the matched filter.
    """
    if sample_rate == link.sample_rate:
        return on_the_taps(link, waveform), 0
    step = link.sample_rate / sample_rate
    modulation = modulation_of(link)
    filtered = is_filtered(link, sample_rate)
    lead = math.ceil(modulation.pulse_tail(filtered) / step)
    count = 2 * lead + math.ceil((len(waveform) - 1) / step) + 1
    start = np.array([-lead * step])
    return modulation.signal(waveform, start, step, count, filtered)[0], lead


def leakage_db(samples: np.ndarray, band: float) -> float:
    """The power outside a `band` that is centred on 0, as a share of the rate, over the power inside it."""
    power = np.abs(fft(samples.astype(complex), next_fast_len(2 * len(samples), real=True))) ** 2
    outside = np.abs(np.fft.fftfreq(len(power))) > band / 2
    return decibels(power[outside].sum() / power[~outside].sum())


def in_steps(samples: np.ndarray, full_scale: int, band: float) -> np.ndarray:
    """The samples in multiples of 1 / `full_scale`, with I and Q no larger than they were, but for rounding.

    Eight bits leak too much if they are just rounded. Noise shaping then moves the rounding error into the band, and
    if need be crest factor reduction flattens the peaks, so that the rest can be louder. Of the ways that meet
    LEAKAGE_DB, this gives the least distorted. If none does, it gives the one that leaks least with little distortion.
    """
    levels = samples.astype(complex) * full_scale
    wanted_db = LEAKAGE_DB - _MARGIN_DB
    rounded = np.rint(levels)
    if leakage_db(rounded, band) < wanted_db or leakage_db(levels, band) > wanted_db:
        return rounded / full_scale
    attempts = _attempts(levels, band)
    clean = [attempt for attempt in attempts if attempt.leakage_db < wanted_db]
    if clean:
        return min(clean, key=lambda attempt: attempt.change_db).levels / full_scale
    faithful = [attempt for attempt in attempts if attempt.change_db < _MAX_CHANGE_DB]
    return min(faithful or attempts[:1], key=lambda attempt: attempt.leakage_db).levels / full_scale


def _attempts(levels: np.ndarray, band: float) -> list[_Attempt]:
    """The levels as whole numbers, for each of _GAINS_DB and _TILTS_DB, the gentlest first."""
    peak = np.abs(np.rint(levels).view(float)).max()
    filters = [_error_filter(band, tilt_db) for tilt_db in _TILTS_DB]
    attempts = []
    for gain_db in _GAINS_DB:
        louder = _flattened(levels, gain_db, band)
        for taps in filters:
            shaped = _round_with_feedback(louder, taps, peak)
            coherence = abs(np.vdot(levels, shaped)) ** 2 / (energy(levels) * energy(shaped))
            attempts.append(_Attempt(shaped, decibels(1 - coherence), leakage_db(shaped, band)))
    return attempts


def _flattened(levels: np.ndarray, gain_db: float, band: float) -> np.ndarray:
    """Crest factor reduction by clipping and filtering: the levels `gain_db` louder, and yet below their old peak."""
    limit = _HEADROOM * np.abs(levels.view(float)).max()
    levels = levels * 10 ** (gain_db / 20)
    size = next_fast_len(len(levels), real=True)
    inside = np.cos(np.pi * np.clip(np.fft.fftfreq(size) / band, -0.5, 0.5)) ** 0.5
    for _ in range(_FLATTENINGS):
        excess = levels - np.clip(levels.view(float), -limit, limit).view(complex)
        levels = levels - 2 * ifft(fft(excess, size) * inside)[: len(levels)]
    return levels


def _error_filter(band: float, tilt_db: float) -> np.ndarray:
    """The taps that follow 1 in the filter of least phase that is `tilt_db` louder in the band than outside it."""
    size = 64 * _MAX_TAPS
    cepstrum = ifft(np.where(np.abs(np.fft.fftfreq(size)) < band / 2, tilt_db / 20 * np.log(10), 0)).real
    cepstrum[0] = cepstrum[size // 2 :] = 0
    return ifft(np.exp(fft(2 * cepstrum))).real[1:_MAX_TAPS].copy()


@kernel
def _round_with_feedback(levels: np.ndarray, taps: np.ndarray, limit: float) -> np.ndarray:
    """Noise shaping: round each level, plus the earlier rounding errors through `taps`; and clip at `limit`."""
    out = np.empty_like(levels)
    errors = np.zeros_like(levels)
    for i in range(len(levels)):
        wanted = levels[i]
        for j in range(min(len(taps), i)):
            wanted += taps[j] * errors[i - 1 - j]
        real = np.rint(wanted.real)
        imaginary = np.rint(wanted.imag)
        errors[i] = complex(real, imaginary) - wanted
        out[i] = complex(min(max(real, -limit), limit), min(max(imaginary, -limit), limit))
    return out
