"""The squelch: where a search for frames is not worth its cost.

A burst that can be decoded adds its SNR to an eigenvalue of the array's covariance, relative to that of the noise:

    R v = lambda R0 v,    lambda = 1 + snr

whichever device sends it, and whatever its Doppler. R0 comes from the latest samples in which the search found nothing,
so the noise may have any level or colour, and one antenna is enough. Until there is an R0, and whenever the noise has
changed, the squelch is open and everything is searched.

Covariances are measured over *slices*, of which a frame has SLICES.
"""

import numpy as np

from otfs_dsp.kernels.jit import kernel
from otfs_dsp.link import Link
from otfs_dsp.sensitivity import weakest_snr
from otfs_dsp.spatial.covariance import covariances, is_below, mean_covariance
from otfs_dsp.sync.pilot_scan import Reader

SLICES = 8

_REMEMBERED = 3 * SLICES  # quiet slices; R0's error then adds 14% to that of a frame's power
_MAX_READ_AHEAD = 2 * SLICES  # slices; more would be wasted if a frame is found, fewer would cost calls; a judgement
_SNR_MARGIN = 0.9  # of `weakest_snr`, where half of the packets are lost even if the channel is known; a judgement
_RELIABLE = 1.4  # times that SNR: about where the code loses 2%, by the thresholds in `sensitivity`
_DEVIATIONS = 3  # by which chance may hide a burst's power, once in 700 times
_CLEAR = 3  # times the spread of noise's eigenvalues: such a change counts, even if too weak to decode; a judgement


def slice_covariances(samples: np.ndarray, frame_length: int) -> np.ndarray:
    """The covariance of each whole slice in samples [time, antenna]: [slice, antenna, antenna]."""
    length = max(frame_length // SLICES, 1)
    count = len(samples) // length
    return covariances(samples[: count * length].reshape(count, length, samples.shape[1]))


class Squelch:
    """Rules out starts in an unbroken run of samples that begins at `origin`, at `oversampling` times the link's rate.

    A search that moves forward asks `skip` about rising starts, and searches those that it does not pass over. It tells
    `occupied` of each burst found, and all other samples that have been left behind are taken for noise.

    A search that changes its samples and comes back to them uses `learn` and `is_open` instead.
    """

    def __init__(self, link: Link, origin: int, oversampling: float = 1) -> None:
        self._frame_length = int(link.frame_samples * oversampling)
        self._slice_length = max(self._frame_length // SLICES, 1)
        self._snr = _SNR_MARGIN * weakest_snr(link) / oversampling
        self._quiet = np.zeros((_REMEMBERED, link.antennas, link.antennas), complex)  # a ring
        self._learned = 0  # slices that have ever joined the ring
        self._unread = np.full((SLICES, link.antennas, link.antennas), np.nan, complex)  # for slices passed over
        self.resume(origin)

    @property
    def noise(self) -> np.ndarray | None:
        """R0, [antenna, antenna]; or None until a frame time of noise has been seen."""
        return mean_covariance(self._quiet[: self._learned]) if self._learned >= SLICES else None

    @property
    def noise_count(self) -> int:
        """How many samples R0 was measured over."""
        return min(self._learned, _REMEMBERED) * self._slice_length

    def resume(self, origin: int) -> None:
        """After a gap, another run begins at this sample. What was learned of the noise is kept."""
        self._origin = origin
        self._slices = self._unread[:1]  # the covariances from slice `_base` on
        self._base = 0
        self._first_free = SLICES + 1  # the first slice that no burst reaches; one may have begun before the run did
        self._last_open = -1  # the latest slice in which a burst may start

    def occupied(self, until: int) -> None:
        """A burst lasts until this sample."""
        self._first_free = max(self._first_free, -((self._origin - until) // self._slice_length))

    def skip(self, read: Reader, first: int, last: int | None = None) -> int:
        """`first` if a burst may start there; or else a later sample to ask about.

        It reads from `first` to one frame after it, or after `last` if that many have come, which saves calls.
        """
        index = (first - self._origin) // self._slice_length
        if index <= self._last_open or not self._snr:
            return first
        end = index + SLICES
        if last and index > self._last_open + SLICES:
            available = (last - self._origin) // self._slice_length - index
            end += min(max(available, 0), _MAX_READ_AHEAD)
        self._measure(read, index, end)
        base = self._base
        opening, self._learned = _first_open(
            self._slices[: end - base],
            index - base,
            self._quiet,
            self._learned,
            self._first_free - base,
            self._snr,
            self._slice_length,
            False,
        )
        self._base += opening
        self._slices = self._slices[opening:]
        if self._base + SLICES <= end:
            self._last_open = self._base
            self._slices = self._slices[:SLICES]  # as if `last` had not been given
        return max(first, self._origin + self._base * self._slice_length)

    def learn(self, slices: np.ndarray) -> None:
        """Take note of the `slice_covariances` of up to three frame times that hold no burst."""
        self._learned = _join_ring(self._quiet, self._learned, slices)

    def is_open(self, slices: np.ndarray) -> bool:
        """Whether a burst may start in the first half of two frame times, given their `slice_covariances`.

        It is more cautious than `skip`, as suits an oversampled stream, where a burst is less of the power.
        """
        if not self._snr:
            return True
        length = self._slice_length
        opening, _ = _first_open(slices, 0, self._quiet, self._learned, len(slices), self._snr, length, True)
        return opening < SLICES

    def _measure(self, read: Reader, index: int, end: int) -> None:
        """Extend `_slices` up to slice `end`. Those up to slice `index` are not read, if they have not been yet."""
        passed_over = index + 1 - self._base - len(self._slices)
        if passed_over > SLICES:
            self._base = index
            self._slices = self._unread[:1]
        elif passed_over > 0:
            self._slices = np.concatenate([self._slices, self._unread[:passed_over]])
        known = self._base + len(self._slices)
        if end > known:
            samples = read(self._origin + known * self._slice_length, (end - known) * self._slice_length)
            self._slices = np.concatenate([self._slices, slice_covariances(samples, self._frame_length)])


@kernel
def _first_open(
    slices: np.ndarray,
    first: int,
    quiet: np.ndarray,
    learned: int,
    first_free: int,
    snr: float,
    length: int,
    is_cautious: bool,
) -> tuple[int, int]:
    """The first slice from `first` on in which a burst may start, or which has too few after it to tell.

    Those before it, from `first_free` on, join the ring `quiet`. Also returns the new count of those `learned`.
    """
    index = 0
    noise = mean_covariance(quiet[: max(min(learned, _REMEMBERED), 1)])
    while index < first or index + SLICES <= len(slices):
        known = min(learned, _REMEMBERED)
        if index >= first and _may_start(slices[index + 1 : index + SLICES], noise, known, snr, length, is_cautious):
            break
        if index >= first_free and np.isfinite(np.trace(slices[index]).real):
            learned = _join_ring(quiet, learned, slices[index : index + 1])
            noise = mean_covariance(quiet[: min(learned, _REMEMBERED)])
        index += 1
    return index, learned


@kernel
def _join_ring(ring: np.ndarray, learned: int, slices: np.ndarray) -> int:
    """Put some slices in the ring, which so many have joined before. Returns the new count."""
    for i in range(len(slices)):
        for a in range(ring.shape[1]):
            for b in range(ring.shape[2]):
                ring[(learned + i) % len(ring), a, b] = slices[i, a, b]
    return learned + len(slices)


@kernel
def _may_start(later: np.ndarray, noise: np.ndarray, known: int, snr: float, length: int, is_cautious: bool) -> bool:
    """Whether a burst of at least this SNR may fill the `later` slices, each of `length` samples; or the noise fell.

    The `noise` is the mean of so many `known` slices.
    """
    if known < len(later):
        return True
    window = mean_covariance(later)
    error = _relative_error(len(later), known, length)
    clear_change = 1 + _CLEAR * 2 * np.sqrt(len(noise)) * error
    if not is_below(noise, clear_change, window):
        return True
    least_rise = min(clear_change, (1 + snr) * (1 - error / 2))  # such a burst is lost half of the time anyway
    if is_cautious:
        least_rise = min(least_rise, (1 + _RELIABLE * snr) * (1 - _DEVIATIONS * error))
    if is_below(window, least_rise, noise):
        return False
    # Its first slices must show it too, or it starts later. A burst that is too weak to decode is given more room.
    head_snr = snr / 4 if is_below(window, 1 + 2 * snr, noise) else snr
    for head in range(1, len(later) // 2 + 1):
        error = _relative_error(head, known, length)
        if is_below(mean_covariance(later[:head]), (1 + head_snr) * (1 - _DEVIATIONS * error), noise):
            return False
    return True


@kernel
def _relative_error(slices: int, other_slices: int, length: int) -> float:
    """The standard deviation of the ratio of two powers of noise, measured over so many slices of `length` samples."""
    return np.sqrt((1 / slices + 1 / other_slices) / length)
