"""From a capture's sample rate and centre frequency to the link's."""

import numpy as np

from otfs_dsp.errors import InputError, check_number
from otfs_dsp.kernels.jit import kernel, spread
from otfs_dsp.link import Link

_HALF_LENGTH = 128  # output samples; the signal fills its band to the edge, so the filter must be sharp
_PHASES = 1024  # between two output samples
_MOST_RATIO = 256
_SPARE_BAND = 0.002  # a capture may miss this share of the band, so that a slightly slow clock is not refused


def check_coverage(link: Link, sample_rate: float, frequency_hz: float | None) -> None:
    """Refuse a capture that does not hold the link's whole band. With no `frequency_hz`, it is centred on it."""
    check_number("the sample rate", sample_rate, 1e-3)
    offset = abs((frequency_hz or link.carrier_hz) - link.carrier_hz)
    band = link.sample_rate * (1 - _SPARE_BAND)
    if sample_rate < band:
        raise InputError(
            f"a capture at {sample_rate / 1e6:.6g} MS/s cannot cover the link's band of "
            f"{link.sample_rate / 1e6:.6g} MHz"
        )
    if sample_rate < band + 2 * offset:
        raise InputError(
            f"a capture at {sample_rate / 1e6:.6g} MS/s around {(frequency_hz or 0) / 1e6:.9g} MHz does not cover the "
            f"link's band around {link.carrier_hz / 1e6:.9g} MHz; set carrier_hz to where the signal is"
        )
    if sample_rate > _MOST_RATIO * link.sample_rate:
        raise InputError(f"the sample rate is past the limit of {_MOST_RATIO} times the link's; decimate first")


class RateConverter:
    """A streaming Kaiser-windowed sinc interpolator: output m is the input at time m `ratio`, with no delay.

    The input is first moved down in frequency by `shift` cycles per input sample.
    """

    def __init__(self, ratio: float, shift: float, channels: int) -> None:
        self._ratio = ratio
        self._shift = shift
        width = max(ratio, 1)
        self._reach = int(np.ceil(_HALF_LENGTH * width))
        phases = int(np.ceil(_PHASES / width))
        times = np.arange(1 - self._reach, self._reach + 1) - np.arange(phases + 1)[:, None] / phases
        window = np.i0(5 * np.sqrt(np.maximum(1 - (times / self._reach) ** 2, 0))) / np.i0(5)
        self._filters = (np.sinc(times / width) * window / width).astype(np.float32)
        self._held = np.zeros((self._reach, channels), np.complex64)
        self._taken = 0
        self._given = 0

    def push(self, samples: np.ndarray, last: bool = False) -> np.ndarray:
        """The outputs [time, channel] that these further inputs complete; after the `last` ones, all that are left."""
        if self._shift:
            cycles = self._shift * (self._taken + np.arange(len(samples)))
            samples = samples * np.exp(-2j * np.pi * cycles).astype(np.complex64)[:, None]
        self._taken += len(samples)
        origin = self._taken - len(samples) - len(self._held)
        silence = np.zeros(((self._reach + 1) * last, samples.shape[1]), np.complex64)
        held = np.concatenate([self._held, samples, silence], dtype=np.complex64)
        end = max(int(np.ceil((self._taken - (0 if last else self._reach + 1)) / self._ratio - 1e-6)), self._given)
        times = np.arange(self._given, end) * self._ratio
        starts = times.astype(np.intp) - self._reach + 1 - origin
        phases = np.rint(times % 1 * (len(self._filters) - 1)).astype(np.intp)
        out = np.zeros((len(times), held.shape[1]), np.complex64)
        arguments = out.view(np.float32), held.view(np.float32), self._filters, starts, phases
        spread(_interpolate, len(out), *arguments, cost=out.size * self._reach)
        self._given = end
        self._held = held[max(int(end * self._ratio) - self._reach - origin, 0) :]
        return out


@kernel
def _interpolate(
    first: int,
    last: int,
    out: np.ndarray,
    held: np.ndarray,
    filters: np.ndarray,
    starts: np.ndarray,
    phases: np.ndarray,
) -> None:
    for m in range(first, last):
        total, weights, rows = out[m], filters[phases[m]], held[starts[m] :]
        for j in range(0, len(weights), 2):
            for lane in range(len(total)):
                total[lane] += weights[j] * rows[j, lane] + weights[j + 1] * rows[j + 1, lane]
