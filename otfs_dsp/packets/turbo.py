"""Turbo equalisation with interference cancellation: the loop between an equaliser and the devices' decoders.

Each round equalises the devices that are still undecoded, and decodes them softly. A packet that passes its CRC is
cancelled exactly; one that fails is cancelled as far as the decoder believes it. That parts devices sharing a beam.

The two halves pass each other only extrinsic information, by expectation propagation: if cells z in noise of variance t
decode to means x of variance v, the equaliser is given (x - z v / t) / (1 - v / t), of variance v / (1 - v / t).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from otfs_dsp.link import Link
from otfs_dsp.metrics import energy
from otfs_dsp.modulation import modulation_of
from otfs_dsp.packets.cells import as_llrs, row_means, scale_rows, smoothed
from otfs_dsp.packets.packet import ReceivedPacket
from otfs_dsp.sensitivity import weakest_snr

ROUGH = 5e-2
"""The equaliser's tolerance that is enough for most packets. This and the constants below are judgements."""
FINE = 3e-3
"""The equaliser's tolerance for packets that have failed where others have not, or have failed before."""

_MAX_ROUNDS = 100
_MIN_PROGRESS = 0.01  # the drop in the total variance in two rounds, for one device, that is worth another round
_MIN_SNR_GAIN = 1.05  # a device this near its matched-filter bound has nothing more to win
_MIN_VARIANCE = 0.005  # a soft decoder is never believed further than this
_HOPELESS = 1 / 3  # of the SNR at which half the packets are lost: below it, the code is not even consulted
_RESCUABLE = 2 / 3  # of that SNR: a device whose matched-filter bound is below it is not worth another round
_CLEAN_NOISE = 0.1  # 7 dB less than rate 1/2 can bear, so cells this clean that fail the CRC hold no packet
_SURE_GAIN_SNR = 100.0  # a pilot that its paths explain to -20 dB vouches for their gain


class LinearEqualiser(Protocol):
    """What the loop needs of an equaliser. Cells are [device, data bin, k], and variances [device, data bin]."""

    @property
    def best_snrs(self) -> np.ndarray:
        """The SNR of each device's cells if nothing but noise were in their way."""

    def estimate(
        self, means: np.ndarray | None, variances: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The extrinsic estimate of every cell and its noise variance, given these priors. None is means of 0."""


@dataclass(frozen=True)
class Decoded:
    """What became of one device's data cells, which are [data bin, k] at unit power.

    Attributes:
        payload: None if it failed its CRC.
        cells: as equalised.
        means: the decoder's soft means of the cells if the CRC failed, and otherwise None.
    """

    payload: bytes | None
    cells: np.ndarray
    means: np.ndarray | None = None


@dataclass
class _Round:
    """What one pass of the equaliser gave. The arrays have a row for every device; `packets` has the waiting ones."""

    cells: np.ndarray
    noises: np.ndarray
    snrs: np.ndarray
    packets: dict[int, ReceivedPacket]


class TurboDecoder:
    """The state of the loop, for the devices with these ids. A device is known here by its index among them.

    Attributes:
        waiting: the devices that may yet be decoded.
        results: the latest for each device that has one, by index.
    """

    def __init__(self, link: Link, ids: list[int]) -> None:
        self._link = link
        self._ids = ids
        self._half_loss_snr = weakest_snr(link.air)
        self._means = np.zeros((len(ids), link.data_bins, link.doppler_bins), np.complex64)
        self._variances = np.ones((len(ids), link.data_bins), np.float32)
        self._has_fed_back = False
        self.waiting = list(range(len(ids)))
        self.results: dict[int, Decoded] = {}

    @property
    def means(self) -> np.ndarray | None:
        """The prior means of every device's cells, as an equaliser is given them. None while nothing is known."""
        return self._means if self.results else None

    def try_once(self, equaliser: LinearEqualiser) -> None:
        """Take the packets that decode at once, and spend nothing on the others."""
        self._equalise_and_decode(equaliser, ROUGH)

    def run(self, equaliser: LinearEqualiser, first_tolerance: float = ROUGH) -> None:
        """Go round until every packet is decoded, or no more can be."""
        totals = [self._total_variance()] * 2
        for count in range(_MAX_ROUNDS):
            latest = self._equalise_and_decode(equaliser, FINE if count else first_tolerance)
            failed = self.waiting
            if not failed:
                return
            self._feed_back(latest)
            totals.append(self._total_variance())
            has_stalled = totals[-3] - totals[-1] < _MIN_PROGRESS * len(failed) ** 0.5
            is_stuck = has_stalled or not self._may_gain(equaliser, latest)
            if is_stuck or len(failed) == 1:
                self._list_decode(latest)
            if not self.waiting or (is_stuck and self.waiting == failed):
                return

    def _equalise_and_decode(self, equaliser: LinearEqualiser, tolerance: float) -> _Round:
        """Equalise, run Viterbi's algorithm for each waiting device, and retire those that need nothing more."""
        link = self._link
        cells, noises = equaliser.estimate(self.means, self._variances, tolerance)
        llrs, snrs = as_llrs(cells, noises)
        hopeless = _HOPELESS * self._half_loss_snr
        packets = {i: ReceivedPacket(link, self._ids[i], llrs[i], snrs[i] > hopeless) for i in self.waiting}
        latest = _Round(cells, noises, snrs, packets)
        # Once a soft decoder has given priors, cells can seem clean only because it is too sure of itself.
        suspects = [] if self._has_fed_back else [i for i in self.waiting if packets[i].payload is None]
        no_packet = [i for i in suspects if self._is_clean(equaliser, latest, i)]
        self.waiting = [i for i in self.waiting if i not in no_packet]
        self._retire_decoded(latest)
        for i in no_packet:
            self._retire_uncoded(i, latest, llrs[i])
        return latest

    def _retire_decoded(self, latest: _Round) -> None:
        """Record the waiting packets that have passed their CRC, and cancel them exactly."""
        passed = [i for i in self.waiting if latest.packets[i].payload is not None]
        self.waiting = [i for i in self.waiting if i not in passed]
        for i in passed:
            self.results[i] = Decoded(latest.packets[i].payload, latest.cells[i])
            if self.waiting:
                self._means[i] = latest.packets[i].mean_cells()
                self._variances[i] = 0

    def _retire_uncoded(self, i: int, latest: _Round, llrs: np.ndarray) -> None:
        """Give up on a device whose data are no packet, and cancel them as far as they look like its modulation."""
        means = self._decided(i, llrs, lambda places: np.tanh(places / 2))
        self.results[i] = Decoded(None, latest.cells[i], means)
        if self.waiting:
            self._means[i] = means
            misfit = energy(latest.cells[i] - means) / means.size
            self._variances[i] = np.clip(misfit - latest.noises[i], 0, 1)

    def _feed_back(self, latest: _Round) -> None:
        """Decode the waiting devices softly, and make the extrinsic part of that their priors."""
        self._has_fed_back = True
        failed = self.waiting
        posterior = np.array([latest.packets[i].mean_cells() for i in failed])
        means, variances = _extrinsic(self._link, latest.cells[failed], latest.noises[failed], posterior)
        self._means[failed] = means
        self._variances[failed] = variances
        for i, soft in zip(failed, posterior, strict=True):
            self.results[i] = Decoded(None, latest.cells[i], soft)

    def _may_gain(self, equaliser: LinearEqualiser, latest: _Round) -> bool:
        """Whether cancelling all interference could lift any waiting device to where it might decode."""
        best = equaliser.best_snrs[self.waiting]
        needed = np.maximum(_MIN_SNR_GAIN * latest.snrs[self.waiting], _RESCUABLE * self._half_loss_snr)
        return bool((best > needed).any())

    def _list_decode(self, latest: _Round) -> None:
        """Check the next likeliest codewords of each waiting device against its CRC."""
        for i in self.waiting:
            soft = self.results[i].means
            assert soft is not None
            latest.packets[i].search(1 - energy(soft) / soft.size)
        self._retire_decoded(latest)

    def _total_variance(self) -> float:
        """The sum over devices of the mean prior variance of their cells."""
        return float(self._variances.sum()) / self._link.data_bins

    def _is_clean(self, equaliser: LinearEqualiser, latest: _Round, i: int) -> bool:
        """Whether a device's cells show so little noise that any packet would have decoded.

        The equaliser takes the noise to be the cells' power beyond 1, which is too little if it has overrated the gain.
        So either the pilot must fit very well, or the cells must lie close to those of some bits.
        """
        if not latest.noises[i].mean() < _CLEAN_NOISE:
            return False
        if equaliser.best_snrs[i] > _SURE_GAIN_SNR:
            return True
        errors = latest.cells[i] - self._decided(i, latest.cells[i], np.sign)
        return energy(errors) < _CLEAN_NOISE * errors.size

    def _decided(self, i: int, cells: np.ndarray, decide: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """A device's cells, made again from a decision on each place alone."""
        modulation = modulation_of(self._link)
        return modulation.to_cells(self._ids[i], decide(modulation.to_places(self._ids[i], cells)))


def _extrinsic(
    link: Link, cells: np.ndarray, noises: np.ndarray, posterior: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The means and variances that the code adds to `cells` in `noises`, to make the `posterior` means."""
    posterior_variances = np.maximum(1 - row_means(posterior, posterior), 0)
    ratios = np.minimum(smoothed(link, posterior_variances / noises), 0.5)  # v / t; even uncoded QPSK stays below 0.5
    means = scale_rows(posterior - scale_rows(cells, ratios), 1 / (1 - ratios))
    return means, np.clip(ratios * noises / (1 - ratios), _MIN_VARIANCE, 1)
