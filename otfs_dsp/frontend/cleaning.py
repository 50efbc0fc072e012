"""Taking out of the samples what no device sent. Samples that hold nothing of the kind are left exactly as they are."""

import math
from functools import lru_cache

import numpy as np

from otfs_dsp.errors import InputError
from otfs_dsp.frontend.blanker import blank_impulses
from otfs_dsp.frontend.levels import measure, slice_length
from otfs_dsp.frontend.notch import Band, NarrowbandInterferer, remove_narrowband
from otfs_dsp.link import Link
from otfs_dsp.metrics import energy
from otfs_dsp.modem import pilot_waveform
from otfs_dsp.spatial.cfar import energy_threshold
from otfs_dsp.spatial.covariance import principal_axes

_DC_FALSE_ALARM = 1e-9  # in a window; a judgement: about once in three months of a stream
_SAFE_POWERS = 1e-20, 1e20  # between these, squares stay within single precision
_QUIETEST_DIMENSION = (
    1e-12  # the least energy to believe, at unit power; it keeps a noiseless stream from dividing by 0
)
_REPEATS = 3  # the end of the pilot is in a symbol three times, which up to triples the variance of the signal's mean
_PEAKY_SPECTRUM = 25  # a pilot's highest line over its mean, a quarter of what the notch acts on
_PEAKY_WAVEFORM = 12  # its highest sample over the mean size of those of a frame; a judgement


def clean(
    link: Link, samples: np.ndarray, oversampling: float = 1, centre: float = 0
) -> tuple[np.ndarray, int, list[NarrowbandInterferer]]:
    """Samples [time, antenna] without impulses and narrow signals; the count of the first, and a list of the second.

    They are at `oversampling` times the link's rate, with its carrier at `centre` cycles a sample.
    """
    levels = measure(samples, slice_length(link, oversampling))
    if not pilots_are_like_noise(link) or not math.isfinite(sum(levels.loudness.tolist())):
        return samples, 0, []
    samples, impulses = blank_impulses(samples, levels)
    reach = link.capture_rate / link.sample_rate / oversampling / 2
    samples, narrow = remove_narrowband(samples, Band(centre, 1 / oversampling, reach), levels.loudness)
    if narrow:
        samples, hidden = blank_impulses(samples, measure(samples, levels.length))
        if not any(signal.width for signal in narrow):  # a notch leaves a click wherever its signal starts or stops
            impulses += hidden
    return samples, impulses, narrow


@lru_cache(maxsize=4)
def pilots_are_like_noise(link: Link) -> bool:
    """False if some device's own pilot would itself pass for a tone or an impulse, so that nothing may be taken out."""
    if link.pilots is None:
        return True
    for device in range(link.air.devices):
        sent = pilot_waveform(link.air, device)
        lines = np.abs(np.fft.fft(sent)) ** 2
        sizes = np.abs(sent)
        if lines.max() > _PEAKY_SPECTRUM * lines.mean() or sizes.max() > _PEAKY_WAVEFORM * sizes.mean():
            return False
    return True


def dc_offset(samples: np.ndarray, oversampling: float = 1) -> np.ndarray | None:
    """Each antenna's mean over [time, antenna], or None if the signal itself could have given it.

    Removing a mean that is not there takes a little of the signal with it, which at high SNR would limit the
    estimates. The mean is judged after whitening across the array, where even a small DC stands out from the devices.
    """
    count, antennas = samples.shape
    repeats = _REPEATS * oversampling
    total_power = energy(samples) / count
    if not _SAFE_POWERS[0] < total_power < _SAFE_POWERS[1]:
        peak = np.abs(samples.view(np.float32)).max()
        scaled = dc_offset(samples / peak, oversampling) if 1e-36 < peak < math.inf else None
        return None if scaled is None else scaled * peak
    mean = _averager(count) @ samples
    dc_power = energy(mean)
    if not dc_power * count > repeats * (
        total_power - dc_power
    ):  # leaving so little does no more harm than removing it
        return None
    level = np.float32(math.sqrt(total_power))
    powers, axes = principal_axes((samples - mean) / level, _QUIETEST_DIMENSION)
    statistic = (np.abs(count * mean / level @ axes) ** 2 / powers).sum()
    if not statistic > repeats * energy_threshold(antennas, _DC_FALSE_ALARM):
        return None
    return samples.mean(axis=0, dtype=complex).astype(np.complex64)


@lru_cache(maxsize=4)
def _averager(count: int) -> np.ndarray:
    """The weights that take a mean over time as a product, which is several times faster than NumPy's mean."""
    return np.full(count, 1 / count, np.complex64)


def check_calibration(link: Link, gains: np.ndarray) -> np.ndarray:
    """The antennas' complex gains as [antenna], from [antenna] or [ny, nz]."""
    gains = np.asarray(gains)
    if gains.dtype.kind not in "iufc":
        raise InputError(f"a calibration must be numbers, not {gains.dtype}")
    if gains.shape not in (link.array, (link.antennas,)):
        raise InputError(f"a calibration is one number for each antenna, shape {link.array}, not {gains.shape}")
    if not np.isfinite(gains).all() or not gains.all():
        raise InputError("a calibration's gains must be finite, and none may be zero")
    return gains.reshape(-1).astype(np.complex64)
