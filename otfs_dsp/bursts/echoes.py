"""Telling a new burst from an echo of one that is known, and from what is left of one.

Two bursts are *twins* if they have one pilot and start within a guard of each other. Where a pilot is one device's own,
the second is an echo, which carries the same payload. Where pilots are shared it may be another device's burst, so it
is decoded in its own right, and is an echo only if the payload turns out the same.
"""

from collections import defaultdict

import numpy as np

from otfs_dsp.bursts.burst import Burst
from otfs_dsp.link import Link
from otfs_dsp.sync.burst_search import Match

_MAX_ECHOES = 3  # of one burst, from other directions; a judgement
_MAX_SHARED_TWINS = 8  # a judgement, which only bounds the work
_TIMING_DOUBT = 2  # samples by which the starts of two twins may be measured further apart than they are
_PILOT_AMBIGUITY = 2.5  # symbol rates: a pilot matches nearly as well this far from its Doppler, on the shipped links
_ALIKE = 0.5  # the squared cosine between signatures that are within a beamwidth


class Echoes:
    """The recent bursts of a stream at `ratio` times the link's rate, by pilot. Starts are in the stream's samples."""

    def __init__(self, link: Link, ratio: int, shared: bool) -> None:
        self._link = link
        self._ratio = ratio
        self._shared = shared
        self._bursts: defaultdict[int, list[Burst]] = defaultdict(list)
        self._reported: set[Burst] = set()

    def add(self, burst: Burst) -> None:
        """Take note of a burst."""
        self._bursts[burst.pilot].append(burst)

    def remove(self, burst: Burst) -> None:
        """It was no burst after all."""
        self._bursts[burst.pilot].remove(burst)

    def forget(self, before: int) -> None:
        """No burst that starts before this sample will be asked about."""
        for pilot, bursts in list(self._bursts.items()):
            bursts[:] = [burst for burst in bursts if burst.anchor >= before]
            if not bursts:
                del self._bursts[pilot]
        self._reported = {burst for burst in self._reported if burst.anchor >= before}

    def between(self, first: int, last: int) -> list[Burst]:
        """Those of any pilot that start between two samples."""
        return [burst for bursts in self._bursts.values() for burst in bursts if first < burst.anchor < last]

    def may_be_new(self, pilot: int, start: float) -> bool:
        """Whether a burst at this start could be worth an attempt, whatever its Doppler and direction."""
        twins = self._twins(pilot, start)
        if self._shared:
            return len(twins) < _MAX_SHARED_TWINS
        return len(twins) <= _MAX_ECHOES and all(twin.payload is not None for twin in twins)

    def is_new(self, match: Match) -> bool:
        """Whether a match is worth an attempt. It is not if it could be the remains of a twin that is undecoded."""
        undecoded = (twin for twin in self._twins(match.pilot, match.start) if twin.payload is None)
        return self.may_be_new(match.pilot, match.start) and not any(self._is_alike(twin, match) for twin in undecoded)

    def known_payload(self, match: Match) -> bytes | None:
        """What a match must carry, if it can only be an echo."""
        twins = [] if self._shared else self._twins(match.pilot, match.start)
        return twins[0].payload if twins else None

    def report(self, burst: Burst) -> bool:
        """Whether to report a burst that is final, of which note is taken."""
        if burst.is_echo:
            return False
        is_news = self._is_lone_failure(burst) if burst.payload is None else self._is_best_copy(burst)
        if is_news:
            self._reported.add(burst)
        return is_news

    def _is_best_copy(self, burst: Burst) -> bool:
        """A payload is reported once in half a frame time, from the strongest burst that is known to carry it."""
        near = self._near(burst.pilot, burst.anchor, self._link.frame_samples // 2)
        copies = [other for other in near if other is not burst and other.payload == burst.payload]
        return not any(copy in self._reported or (not copy.is_echo and copy.power > burst.power) for copy in copies)

    def _is_lone_failure(self, burst: Burst) -> bool:
        """A failed CRC is reported if the burst is certain, and cannot be the remains of another within a symbol."""
        near = self._near(burst.pilot, burst.anchor, self._link.symbol_samples)
        return burst.is_certain and not any(other.payload is not None or other in self._reported for other in near)

    def _twins(self, pilot: int, start: float) -> list[Burst]:
        return self._near(pilot, start, self._link.guard_bins + _TIMING_DOUBT)

    def _near(self, pilot: int, start: float, reach: int) -> list[Burst]:
        """The bursts of a pilot that start within `reach` samples of the link."""
        low = start - reach * self._ratio
        high = start + reach * self._ratio
        return [burst for burst in self._bursts.get(pilot, ()) if low <= burst.anchor <= high]

    def _is_alike(self, burst: Burst, match: Match) -> bool:
        """Whether the two have about one Doppler and one direction."""
        symbol_rate = self._link.sample_rate / self._link.symbol_samples
        is_near = abs(burst.doppler_hz - match.doppler_hz) < _PILOT_AMBIGUITY * symbol_rate
        return is_near and likeness(burst.signature[None], match.signature)[0] > _ALIKE


def likeness(signatures: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The squared cosine between each of `signatures` [burst, antenna] and another: [burst]."""
    signatures = signatures.astype(complex)
    other = other.astype(complex)
    sizes = np.vecdot(signatures, signatures).real * np.vdot(other, other).real
    return np.abs(signatures @ other.conj()) ** 2 / (sizes + 1e-300)
