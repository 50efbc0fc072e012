"""The search for bursts: which pilot starts when, at what Doppler and from where.

A *look* takes two frame times of samples, and finds the bursts that start in the first. It has four steps.

1. The squelch passes over samples that hold only noise.
2. The antennas are combined into *channels*. One is the signal subspace, which suits any array. Where the code works at
   too low an SNR for that, each beam and band with energy in it is a channel too (`beam_scan`).
3. In each channel, a differential correlation proposes pilots and starts (`differential_search`).
4. A coherent match confirms each proposal, and gives its Doppler and signature (`coherent_match`).
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from otfs_dsp.link import Link
from otfs_dsp.memory_limit import check_memory
from otfs_dsp.spatial.covariance import Subspace, loaded_inverses, mean_covariance, signal_subspace
from otfs_dsp.spatial.direction import beams_of
from otfs_dsp.sync.beam_scan import BeamScan, Spot
from otfs_dsp.sync.coherent_match import CoherentMatcher, PilotMatch
from otfs_dsp.sync.differential_search import Proposal, propose, table_bytes
from otfs_dsp.sync.search_effort import Effort, can_scan, plan_search
from otfs_dsp.sync.squelch import Squelch, slice_covariances

IsNew = Callable[[int, int], bool]
"""Whether a pilot at about a start is worth matching."""

_MAX_FAILURES = 2  # matches in a channel, beyond the false proposals expected, after which the rest are let go
_MAX_BEAMS = 24  # in a look; with _PATIENCE, it bounds the work. Tuned on recordings/fleet.toml.
_PATIENCE = 2, 4  # beams in a row that give nothing, after which a quick look ends, and a thorough one
_EXHAUSTIVE_PATIENCE = 10  # where a burst's energy barely stands out; tuned with tests/benchmarks/sensitivity.py
_DOMINANT = 1e4  # over the median eigenvalue; on the shipped fleets, beams lose a burst from 20 dB above this
_COVARIANCES_HELD = 150  # at once, for each multiple of the link's rate: by slice, band and window
_SILENT_POWER = 1e-60  # below this, whitening would overflow single precision
_SAME_SIGNATURE = 0.25  # the squared cosine above which two signatures may be one burst's; a judgement
_SAME_START = 2  # samples of the link, within which a proposal may be off
_SAME_DOPPLER = 1.5  # Doppler bins, likewise


class Match(NamedTuple):
    """A burst's pilot, found.

    Attributes:
        pilot: which of the link's.
        start: the centre of its first pulse, in samples of the stream from the look's first; at most a frame time.
        doppler_hz: at the burst's middle.
        doppler_rate_hz_s: 0 if the link's bursts are too short to tell it.
        signature: how it reaches each antenna, at unit norm.
        statistic: its CFAR statistic, over the threshold. Above 1, it is worth a try.
    """

    pilot: int
    start: float
    doppler_hz: float
    doppler_rate_hz_s: float
    signature: np.ndarray
    statistic: float


class BurstSearch:
    """Looks for the bursts that start within one frame time, in a stream at `ratio` times the link's rate.

    A caller that has the samples' `squelch.slice_covariances` may give them as `slices`, which saves measuring them.

    Attributes:
        length: how many samples of the stream a look takes.
    """

    def __init__(self, link: Link, ratio: int) -> None:
        self._link = link = link.air
        self._ratio = ratio
        self.length = 2 * link.frame_samples * ratio
        self._plan = plan_search(link, ratio)
        efforts = {*self._plan.in_subspace, *(self._plan.in_beam or ())}
        needed = sum(table_bytes(link, effort) for effort in efforts)
        check_memory(needed, f"a search for {link.devices} pilots", "with shared_pilots, ids cost nothing")
        scans = self._plan.in_beam and can_scan(link)
        matrices = _COVARIANCES_HELD * ratio + (len(beams_of(link, coarse=True).vectors) if scans else 0)
        check_memory(16 * matrices * link.antennas**2, f"a search with array = {list(link.array)}")
        self._squelch = Squelch(link, 0, ratio)
        self._scan = BeamScan(link, ratio) if scans else None

    @property
    def noise(self) -> np.ndarray | None:
        """The covariance [antenna, antenna] of what `learn_noise` was lately given, if that was enough."""
        return self._squelch.noise

    def learn_noise(self, quiet: np.ndarray, slices: np.ndarray | None = None) -> None:
        """Take note of a frame time of samples [time, antenna] that hold no burst."""
        self._squelch.learn(self._slices_of(quiet) if slices is None else slices)
        if self._scan:
            self._scan.learn_spectrum(quiet)

    def look(self, samples: np.ndarray, slices: np.ndarray | None = None) -> "Look":
        """Begin a look at samples [time, antenna]. It holds only until they are changed."""
        if len(samples) != self.length:
            raise ValueError(f"a look takes {self.length} samples, not {len(samples)}")
        slices = self._slices_of(samples) if slices is None else slices
        return Look(self._link, self._ratio, samples, slices, self._squelch, self._scan)

    def is_quiet(self, look: "Look") -> bool:
        """Whether a search can be spared: no burst that could be decoded starts in the look's first half."""
        if not self._squelch.is_open(look.slices):
            return True
        if not self._scan:
            return False
        # A burst of such a link may be too weak to raise an eigenvalue, and yet show in its own beam and band.
        if look.is_blank:
            return True
        if look.subspace.rank:
            return False
        return look.first_spot is None

    def find(self, look: "Look", thorough: bool, is_new: IsNew = lambda pilot, start: True) -> list[Match]:
        """The bursts that start in the first half of a look, the strongest first.

        A search that is not `thorough` costs much less, and finds all but the weakest.
        """
        if look.is_blank:
            return []
        # The subspace is for what no beam holds: a burst so strong that they null it, or an uncalibrated array's.
        is_subspace_first = not self._scan or look.is_dominated
        if is_subspace_first:
            look.search(look.in_subspace, self._plan.in_subspace[thorough], is_new)
        if self._scan and self._plan.in_beam and not look.found:
            effort = self._plan.in_beam[thorough]
            patience = _EXHAUSTIVE_PATIENCE if effort.is_exhaustive else _PATIENCE[thorough]
            self._search_beams(look, effort, patience, is_new)
        if not is_subspace_first and not look.found and look.subspace.rank:
            look.search(look.in_subspace, self._plan.in_subspace[thorough], is_new)
        return sorted(look.found, key=lambda match: -match.statistic)

    def propose(self, samples: np.ndarray, thorough: bool) -> list[Proposal]:
        """What may start in the signal subspace of samples [time, antenna], unconfirmed; the likeliest first."""
        look = self.look(samples)
        if look.is_blank:
            return []
        return propose(self._link, look.in_subspace, self._ratio, self._plan.in_subspace[thorough])

    def match(self, samples: np.ndarray, proposals: list[Proposal]) -> list[PilotMatch]:
        """The best match of each proposal in the signal subspace of samples [time, antenna], however poor it is."""
        look = self.look(samples)
        if look.is_blank:
            return []
        matcher = _matcher(self._link, self._ratio)
        return [matcher.match(look.in_subspace, *proposal) for proposal in proposals]

    def _slices_of(self, samples: np.ndarray) -> np.ndarray:
        return slice_covariances(samples, self._ratio * self._link.frame_samples)

    def _search_beams(self, look: "Look", effort: Effort, patience: int, is_new: IsNew) -> None:
        """Search the spots with the most energy, until `patience` of them in a row have given nothing."""
        in_vain = 0
        for spot in islice(look.spots(), _MAX_BEAMS):
            before = len(look.found)
            look.search(spot.values, effort, is_new)
            in_vain = in_vain + 1 if len(look.found) == before else 0
            if in_vain == patience:
                return


class Look:
    """What is known of one stretch of samples [time, antenna], and what has been `found` in it so far."""

    def __init__(
        self, link: Link, ratio: int, samples: np.ndarray, slices: np.ndarray, squelch: Squelch, scan: BeamScan | None
    ) -> None:
        self._link = link
        self._ratio = ratio
        self._matcher = _matcher(link, ratio)
        self._squelch = squelch
        self._scan = scan
        self.samples = samples
        self.slices = slices
        self.found: list[Match] = []

    @cached_property
    def covariance(self) -> np.ndarray:
        """Of all the samples: [antenna, antenna]."""
        return mean_covariance(self.slices)

    @property
    def power(self) -> float:
        """Of a sample, summed over the antennas."""
        return float(self.covariance.trace().real)

    @property
    def is_blank(self) -> bool:
        """Whether the samples are all 0, or not all finite."""
        return not _SILENT_POWER < self.power < math.inf

    @property
    def is_dominated(self) -> bool:
        """Whether some direction is so far above the others that an MVDR beam, a little off it, would null it."""
        powers = np.linalg.eigvalsh(self.covariance)
        return bool(powers[-1] > _DOMINANT * powers[(len(powers) - 1) // 2])

    @cached_property
    def subspace(self) -> Subspace:
        """Where the samples stand out from the noise."""
        return signal_subspace(self.covariance, len(self.samples), self._squelch.noise, self._squelch.noise_count)

    @cached_property
    def in_subspace(self) -> np.ndarray:
        """The signal subspace as a channel: [dimension, time]."""
        return self.subspace.weights @ self.samples.T

    @property
    def noise(self) -> np.ndarray | None:
        """The noise's covariance, if it is known."""
        learned = self._squelch.noise
        return None if learned is None else learned * self.subspace.noise_scale

    @cached_property
    def first_spot(self) -> Spot | None:
        """The beam and band with the most energy, if any has enough."""
        return next(self._later_spots, None)

    def spots(self) -> Iterator[Spot]:
        """All that have enough, from that one on."""
        return chain(filter(None, [self.first_spot]), self._later_spots)

    @cached_property
    def _later_spots(self) -> Iterator[Spot]:
        return self._scan.spots(self.samples, self.covariance, self.noise) if self._scan else iter(())

    def search(self, values: np.ndarray, effort: Effort, is_new: IsNew) -> None:
        """Add to `found` what is new in a channel, `values` [dimension, time]."""
        settled: list[Proposal] = []
        failures_left = _MAX_FAILURES + math.floor(effort.false_proposals)
        for proposal in propose(self._link, values, self._ratio, effort):
            if any(self._is_near(proposal, other) for other in settled):
                continue
            if self._is_found(proposal) or not is_new(*proposal):
                settled.append(proposal)
                continue
            fit = self._matcher.match(values, *proposal)
            if fit.statistic > 1:
                settled.append(proposal)
                self._keep(self._with_signature(proposal.pilot, fit))
            else:
                failures_left -= 1
                if not failures_left:
                    return

    @cached_property
    def _precision(self) -> np.ndarray:
        """The inverse of the covariance."""
        return loaded_inverses(self.covariance[None], 0.0)[0]

    def _with_signature(self, pilot: int, fit: PilotMatch) -> Match:
        signature = self._matcher.signature(self.samples, fit, self._precision)
        start = min(fit.start, len(self.samples) / 2)
        return Match(pilot, start, fit.doppler_hz, fit.doppler_rate_hz_s, signature, fit.statistic)

    def _keep(self, match: Match) -> None:
        """Add a match to `found`. Of two that are one burst, seen in two channels, the better stays."""
        for i, other in enumerate(self.found):
            if self._is_near(match, other) and self._is_alike(match, other):
                self.found[i] = max(match, other, key=lambda one: one.statistic)
                return
        self.found.append(match)

    def _is_found(self, proposal: Proposal) -> bool:
        """Whether another channel has given this pilot at this start. A second burst there waits for the next look."""
        reach = _SAME_START * self._ratio
        return any(match.pilot == proposal.pilot and abs(match.start - proposal.start) <= reach for match in self.found)

    def _is_near(self, one: Proposal | Match, other: Proposal | Match) -> bool:
        """Whether one may be an ambiguity peak of the other: the guard repeats the pilot, up to a symbol away."""
        return one.pilot == other.pilot and abs(one.start - other.start) <= self._ratio * self._link.symbol_samples

    def _is_alike(self, one: Match, other: Match) -> bool:
        """Whether two matches share a direction and a Doppler, modulo the symbol rate."""
        bins = self._link.doppler_bins
        apart = math.remainder((one.doppler_hz - other.doppler_hz) / self._link.doppler_bin_hz, bins)
        return abs(apart) < _SAME_DOPPLER and abs(np.vdot(one.signature, other.signature)) ** 2 > _SAME_SIGNATURE


@lru_cache(maxsize=4)
def _matcher(link: Link, ratio: int) -> CoherentMatcher:
    return CoherentMatcher(link, ratio)
