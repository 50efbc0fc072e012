"""Successive interference cancellation (SIC): find the bursts in a stream, cancel each, and retry what it overlapped.

The stream is taken a frame time, or *slot*, at a time, so the size of its chunks makes no difference. The *residual* is
the stream less the bursts that have been cancelled. A slot stays open while a later cancellation could still uncover or
free a burst in it, but for no more than DEPTH frame times.

Work that yields nothing is paid for from a budget, which each slot and each decoded burst tops up. So a crowd that can
be decoded gets all the work that it needs, and one that cannot costs a bounded time.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum
from functools import partial

import numpy as np

from otfs_dsp.bursts.burst import Burst, mean_power
from otfs_dsp.bursts.echoes import Echoes, likeness
from otfs_dsp.bursts.residual import Residual
from otfs_dsp.bursts.tuner import margin
from otfs_dsp.link import Link
from otfs_dsp.sensitivity import weakest_snr
from otfs_dsp.spatial.covariance import mean_covariance
from otfs_dsp.sync.burst_search import BurstSearch

DEPTH = 6
"""The most slots that are open at once, which bounds the delay of a burst."""

# These are judgements. Their effect on loss and time shows in tests/benchmarks/bursts.py and fleet.py.
_MAX_ROUNDS = 12  # of retries and looks, for each new slot
_MAX_ATTEMPTS = 16  # on one burst
_WORTH_A_RETRY = 0.15, 0.5  # the share of its noise that must have gone: near the threshold, and far below it
_WORTH_A_QUICK_LOOK = 0.2  # the share of a slot's power that must have been cancelled
_WORTH_A_THOROUGH_LOOK = 0.08
_SLOT_ALLOWANCE = 24  # failed attempts that the budget gains with each slot
_REWARD = 6  # and with each decoded burst
_FIRST_BUDGET = 100
_MAX_BUDGET = 600

_FIT_UNKNOWNS = 6  # complex, in a typical burst. For each, a fit leaves behind a sample's worth of what troubled it.
_WORTH_A_REFIT = 0.5  # the share of the residual's power that this must be; a judgement

# Before a burst is given. These were set to refit most bursts whose NMSE is poor, and only a fifth at a load of 4.
_POOR_SINR = 10.0  # its paths are fitted again if they were fitted below this SINR,
_WORTH_NEW_PATHS = 16  # and the noise in its beam has since fallen this many times
_WORTH_A_NEW_SIGNATURE = 1.1  # otherwise just its signature is, if the background has fallen this many times

_LATE_ARRIVAL = 8  # samples beyond two guards by which a burst may turn out to arrive before its slot; a judgement
_MIN_SHARE = 0.25  # a burst with less of itself in the stream than this is not looked for; a judgement


class _Look(Enum):
    """The search that a slot is due for. A quick look is followed by a thorough one."""

    QUICK = 1
    THOROUGH = 2
    NONE = 3


@dataclass
class _Slot:
    """The bursts that start within one frame time.

    Attributes:
        first: its first sample in the stream.
        due: the next search of it.
        power: of the residual in it and the next frame time, at the latest look.
        change: the power that has been cancelled since, as a burst that starts in it would see that on average.
        is_quiet: the squelch found only noise at the latest look.
    """

    first: int
    due: _Look = _Look.QUICK
    power: float = 0.0
    change: float = 0.0
    is_quiet: bool = False


class SicReceiver:
    """Takes an unbroken stream at `ratio` times the link's rate, and gives its bursts in order of arrival.

    They come in groups, which share a frame. On an unslotted link every burst is a group of its own. Times are in
    samples of the link, from the stream's start. A burst that arrives outside the times that are `wanted` is cancelled
    and not given.

    Attributes:
        settled: the time before which no further burst will arrive.
        slot_count: how many slots have been opened.
        starved_count: how many of those ended with the budget spent, so that some work may have been left undone.
    """

    def __init__(self, link: Link, ratio: int, wanted: tuple[float, float] = (-math.inf, math.inf)) -> None:
        self._link = link.air
        self._is_shared = link.shared_pilots > 0
        self._ratio = ratio
        self._wanted = wanted
        self._search = BurstSearch(self._link, ratio)
        self._echoes = Echoes(self._link, ratio, self._is_shared)
        self._weakest_snr = weakest_snr(self._link)
        self._hop = ratio * link.frame_samples
        self._margin = ratio * margin(link)

        self._residual = Residual(link.antennas, self._hop, (DEPTH + 3) * self._hop + 2 * self._margin)
        self._next = -self._hop  # the next slot; the first is for bursts that the stream's start may have cut
        self._slots: list[_Slot] = []
        self._decoded: list[Burst] = []
        self._pending: list[Burst] = []  # found, and not decoded
        self._budget = _FIRST_BUDGET
        self.settled = -math.inf
        self.slot_count = 0
        self.starved_count = 0

    def push(self, samples: np.ndarray) -> Iterator[list[Burst]]:
        """The groups that these further samples [time, antenna] settle."""
        while len(samples) and self.settled < self._wanted[1]:
            taken = samples[: self._lacking()]
            samples = samples[len(taken) :]
            self._residual.append(taken)
            if not self._lacking():
                yield from self._advance()

    def finish(self) -> Iterator[list[Burst]]:
        """The groups that are left when the stream ends."""
        silence = np.zeros((self._hop, self._link.antennas), np.complex64)
        end = self._residual.end
        while self._next + _MIN_SHARE * self._hop < end and self.settled < self._wanted[1]:
            yield from self.push(silence[: self._lacking()])
        if self.settled < self._wanted[1]:
            self._cancel_all(self._slots)
            yield from self._give(math.inf)

    def residual(self, burst: Burst) -> np.ndarray:
        """What is left in a burst's span [time, antenna]. It is there until the next group is asked for."""
        return self._residual.edit(burst.first, burst.last - burst.first)

    def _lacking(self) -> int:
        """How many more samples the next slot needs."""
        return self._next + 2 * self._hop + self._margin - self._residual.end

    def _advance(self) -> Iterator[list[Burst]]:
        """Open the next slot, work until nothing more comes of it, and close those that are done.

        The newest slot gets one look. More would be wasted, while the bursts that start after it are still in the way.
        """
        newest = _Slot(self._next)
        self._slots.append(newest)
        self._next += self._hop
        self._earn(_SLOT_ALLOWANCE)
        self._look(newest)
        self._cancel_all(self._slots[:-1])
        self.slot_count += 1
        self.starved_count += self._budget <= 0
        while self._slots and (len(self._slots) >= DEPTH or self._is_oldest_done()):
            self._close_oldest()
        closed = self._slots[0].first if self._slots else self._next
        yield from self._give(closed / self._ratio - 2 * self._link.guard_bins - _LATE_ARRIVAL)

    def _cancel_all(self, slots: list[_Slot]) -> None:
        """Work on some slots, the cheapest kind of work first, until none yields anything or the budget is spent."""
        if not slots:
            return
        before = slots[-1].first + self._hop
        for _ in range(_MAX_ROUNDS):
            has_retried = self._retry(before)
            has_found = self._look_at(slots, _Look.QUICK)
            if not (has_retried or has_found or self._refit(slots) or self._look_at(slots, _Look.THOROUGH)):
                return

    def _retry(self, before: int) -> bool:
        """Try again the pending bursts that start before a sample, and now stand a chance. False if none does."""
        has_tried = False
        for burst in sorted(self._pending, key=lambda burst: -burst.sinr):
            if self._budget > 0 and burst.anchor < before and self._is_worth_a_retry(burst):
                self._pending.remove(burst)
                self._attempt(burst)
                has_tried = True
        return has_tried

    def _is_worth_a_retry(self, burst: Burst) -> bool:
        """The further a burst was below the code's threshold, the more of its noise must have gone."""
        shortfall = 1 - burst.sinr / self._weakest_snr if self._weakest_snr else 1.0
        share = min(max(shortfall, _WORTH_A_RETRY[0]), _WORTH_A_RETRY[1])
        return burst.attempts < _MAX_ATTEMPTS and (burst.is_mistimed or burst.relief > share * burst.noise)

    def _look_at(self, slots: list[_Slot], kind: _Look) -> bool:
        """Search those of the slots that are due for this kind of look. False if no burst came of it."""
        has_found = False
        for slot in slots:
            if slot.due is kind and self._budget > 0 and not (kind is _Look.THOROUGH and self._can_wait(slot)):
                has_found |= self._look(slot)
        return has_found

    def _can_wait(self, slot: _Slot) -> bool:
        """Whether to put off a thorough look until the next slot has been cleared, since it may then be needless."""
        index = self._slots.index(slot)
        is_next_unclear = index + 1 < len(self._slots) and self._slots[index + 1].due is _Look.QUICK
        holds_up_a_burst = any(abs(burst.anchor - slot.first) < self._hop for burst in self._pending)
        return is_next_unclear and not holds_up_a_burst

    def _look(self, slot: _Slot) -> bool:
        """Search a slot, unless the squelch finds only noise, and try what it holds. False if no burst came of it."""
        is_thorough = slot.due is _Look.THOROUGH
        if (not is_thorough or slot.change) and self._is_squelched(slot):
            return False
        slot.due = _Look.NONE if is_thorough else _Look.THOROUGH
        samples, slices = self._in_view(slot)
        has_found = False
        for match in self._search.find(samples, is_thorough, partial(self._may_be_new, slot.first), slices):
            match = match._replace(start=slot.first + match.start)
            if self._budget > 0 and self._echoes.is_new(match):
                burst = Burst(self._link, self._ratio, match, self._is_shared, self._echoes.known_payload(match))
                self._echoes.add(burst)
                self._attempt(burst)
                has_found |= burst.is_there
        if has_found and slot.due is _Look.NONE:  # in a crowd, one look does not find them all
            slot.due = _Look.THOROUGH
        return has_found

    def _in_view(self, slot: _Slot) -> tuple[np.ndarray, np.ndarray]:
        """The two frame times that a look at a slot takes, and the covariances of their slices."""
        slices = np.concatenate([self._residual.slices(slot.first), self._residual.slices(slot.first + self._hop)])
        return self._residual.read(slot.first, self._search.length), slices

    def _may_be_new(self, first: int, pilot: int, start: float) -> bool:
        return self._echoes.may_be_new(pilot, first + start)

    def _is_squelched(self, slot: _Slot) -> bool:
        """Measure a slot afresh. If it holds only noise, it is due for no look."""
        samples, slices = self._in_view(slot)
        slot.power = float(mean_covariance(slices).trace().real)
        slot.change = 0.0
        slot.is_quiet = self._search.is_quiet(samples, slices)
        if slot.is_quiet:
            slot.due = _Look.NONE
        return slot.is_quiet

    def _attempt(self, burst: Burst) -> None:
        """Demodulate a burst that is in neither list, file it, and settle the budget."""
        signature = burst.signature
        change = burst.attempt(self.residual(burst))
        self._note_change(burst, change, burst.signature if burst.is_there else signature)
        if burst.is_there and burst.payload is not None:
            self._decoded.append(burst)
            self._earn(0 if burst.is_echo else _REWARD)
            return
        self._budget -= 1
        if burst.is_there:
            self._pending.append(burst)
        else:
            self._echoes.remove(burst)

    def _earn(self, attempts: int) -> None:
        self._budget = min(self._budget + attempts, _MAX_BUDGET)

    def _refit(self, slots: list[_Slot]) -> bool:
        """Refit the decoded bursts whose remains may be what keeps a slot from being quiet. False if there are none."""
        has_refitted = False
        for slot in slots:
            for burst in [] if slot.is_quiet else self._decoded:
                remains = max(burst.background, burst.noise) * _FIT_UNKNOWNS / self._link.frame_samples
                is_near = slot.first - self._hop < burst.anchor < slot.first + 2 * self._hop
                if is_near and remains > _WORTH_A_REFIT * slot.power and burst.attempts < _MAX_ATTEMPTS:
                    residual = self.residual(burst)
                    if remains > _WORTH_A_REFIT * mean_power(residual):
                        self._note_change(burst, burst.refit(residual), burst.signature)
                        has_refitted = True
        return has_refitted

    def _note_change(self, burst: Burst, change: float, signature: np.ndarray) -> None:
        """Tell the pending bursts and the slots that a burst overlaps of a `change` in power along a `signature`.

        Even from an unlike direction it is some relief, since a beam that need not null it can do better elsewhere.
        """
        if not change:
            return
        near = [other for other in self._pending if abs(other.anchor - burst.anchor) < self._hop]
        if near:
            shares = np.maximum(
                likeness(np.array([other.signature for other in near]), signature), 0.5 / len(signature)
            )
            for other, share in zip(near, shares.tolist(), strict=True):
                other.relief += change * share * (1 - abs(other.anchor - burst.anchor) / self._hop)
        for slot in self._slots:
            slot.change += change * _mean_overlap((burst.anchor - slot.first) / self._hop)
            if slot.change > _WORTH_A_QUICK_LOOK * slot.power:
                slot.due = _Look.QUICK
            elif slot.change > _WORTH_A_THOROUGH_LOOK * slot.power and slot.due is _Look.NONE:
                slot.due = _Look.THOROUGH

    def _is_oldest_done(self) -> bool:
        """Whether the oldest slot has been searched, and all that overlaps its bursts has been cancelled."""
        slot = self._slots[0]
        if len(self._slots) == 1:
            is_searched = slot.is_quiet if slot.due is _Look.NONE else slot.change > 0 and self._is_squelched(slot)
        else:
            is_next_searched = self._slots[1].due is not _Look.QUICK
            is_searched = slot.due is _Look.NONE and (slot.is_quiet or is_next_searched)
        reach = slot.first + (1 if slot.is_quiet else 2) * self._hop
        return is_searched and all(burst.anchor >= reach for burst in self._pending)

    def _close_oldest(self) -> None:
        """What is left in a slot whose bursts are all cancelled is noise, for the squelch to learn."""
        first = self._slots[0].first
        if first >= self._hop and self._is_oldest_done():
            self._search.learn_noise(self._residual.read(first, self._hop), self._residual.slices(first))
        del self._slots[0]

    def _give(self, before: float) -> Iterator[list[Burst]]:
        """The groups whose first burst arrives before this time."""
        reach = self._link.guard_bins + 2  # of the arrivals in one frame, allowing for a sample's error in each
        bursts = sorted(self._decoded + self._pending, key=lambda burst: burst.arrival)
        while bursts and bursts[0].arrival < before:
            count = sum(burst.arrival <= bursts[0].arrival + reach for burst in bursts) if self._link.slotted else 1
            group = sorted(bursts[:count], key=lambda burst: -burst.sinr)
            del bursts[:count]
            news = [burst for burst in group if self._echoes.report(burst)]
            if news and self._is_wanted(news[0]):
                for burst in news:
                    if burst.payload is not None:
                        self._improve_estimates(burst)
                yield news
        self._decoded = [burst for burst in bursts if burst.payload is not None]
        self._pending = [burst for burst in bursts if burst.payload is None]
        self._echoes.forget(self._next - (DEPTH + 2) * self._hop)
        self.settled = before

    def _is_wanted(self, burst: Burst) -> bool:
        return self._wanted[0] <= burst.arrival < self._wanted[1]

    def _improve_estimates(self, burst: Burst) -> None:
        """Before a decoded burst is given, fit it again if that was hard, and the bursts around it have gone since."""
        residual = self.residual(burst)
        background = mean_power(residual)
        least_noise = background / self._link.antennas / self._ratio  # in a beam, if the background is white
        if burst.sinr < _POOR_SINR and burst.noise > _WORTH_NEW_PATHS * least_noise:
            burst.refit(residual)
        elif burst.background > _WORTH_A_NEW_SIGNATURE * background:
            burst.refit_signature(residual)


def _mean_overlap(start: float) -> float:
    """The share of a burst that another overlaps, on average over its starts in a slot: a quadratic B-spline.

    The other's `start` is in frame times from the slot's.

    >>> [_mean_overlap(start) for start in (-1, 0, 0.5, 1, 2)]
    [0.0, 0.5, 0.75, 0.5, 0.0]
    """
    distance = abs(start - 0.5)
    return 0.75 - distance**2 if distance < 0.5 else max(1.5 - distance, 0) ** 2 / 2
