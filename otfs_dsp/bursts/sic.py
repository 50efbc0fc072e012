"""Successive interference cancellation (SIC): find the bursts in a stream, cancel each, and retry what it overlapped.

The stream is taken a frame time, or *slot*, at a time, so the size of its chunks makes no difference. The *residual* is
the stream less the bursts that have been cancelled. A slot stays open while a later cancellation could still uncover or
free a burst in it, but for no more than DEPTH frame times.

This is the loop. `slots` says when to look, `work_budget` when to give up, and `arrival_order` when to give a burst.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from otfs_dsp.bursts.arrival_order import settled_time, take_groups
from otfs_dsp.bursts.burst import Burst
from otfs_dsp.bursts.echoes import Echoes, likeness
from otfs_dsp.bursts.leftover import Leftover, find_leftover
from otfs_dsp.bursts.residual import Residual
from otfs_dsp.bursts.slots import Due, Slot
from otfs_dsp.bursts.tuner import margin
from otfs_dsp.bursts.work_budget import WorkBudget
from otfs_dsp.link import Link
from otfs_dsp.spatial.covariance import mean_covariance
from otfs_dsp.sync.burst_search import BurstSearch

DEPTH = 6
"""The most slots that are open at once, which bounds the delay of a burst."""

_MAX_ROUNDS = 12  # of retries and looks, for each new slot; a judgement
_MIN_SHARE = 0.25  # a burst with less of itself in the stream than this is not looked for; a judgement


class SicReceiver:
    """Takes an unbroken stream at `ratio` times the link's rate, and gives its bursts in groups, in order of arrival.

    Times are in samples of the link, from the stream's start. A burst that arrives outside the times that are `wanted`
    is cancelled and not given.

    Attributes:
        settled: the time before which no further burst will arrive.
        budget: of the attempts that may fail.
        leftovers: the power that was left undecoded in closed slots. The caller takes them out.
    """

    def __init__(self, link: Link, ratio: int, wanted: tuple[float, float] = (-math.inf, math.inf)) -> None:
        self._link = link.air
        self._is_shared = link.shared_pilots > 0
        self._ratio = ratio
        self._wanted = wanted
        self._search = BurstSearch(self._link, ratio)
        self._echoes = Echoes(self._link, ratio, self._is_shared)
        self._hop = ratio * link.frame_samples
        self._margin = ratio * margin(link)

        self._residual = Residual(link.antennas, self._hop, (DEPTH + 3) * self._hop + 2 * self._margin)
        self._next = -self._hop  # the next slot; the first is for bursts that the stream's start may have cut
        self._end = math.inf  # of the stream, once that is known
        self._slots: list[Slot] = []
        self._bursts: list[Burst] = []  # found, and not yet given
        self._pending: list[Burst] = []  # those of them that are not decoded
        self.settled = -math.inf
        self.budget = WorkBudget()
        self.leftovers: list[Leftover] = []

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
        self._end = self._residual.end
        while self._next + _MIN_SHARE * self._hop < self._end and self.settled < self._wanted[1]:
            yield from self.push(silence[: self._lacking()])
        if self.settled < self._wanted[1]:
            self._cancel_all(self._slots)
            for slot in self._slots:
                self._note_leftover(slot)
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
        self._slots.append(Slot(self._next))
        self._next += self._hop
        self.budget.note_slot()
        self._look(self._slots[-1])
        self._cancel_all(self._slots[:-1])
        while self._slots and (len(self._slots) >= DEPTH or self._is_oldest_done()):
            self._close_oldest()
        first_open = self._slots[0].first if self._slots else self._next
        yield from self._give(settled_time(self._link, first_open / self._ratio))

    def _cancel_all(self, slots: list[Slot]) -> None:
        """Work on some slots, the cheapest kind of work first, until none yields anything or the budget is spent."""
        for _ in range(_MAX_ROUNDS if slots else 0):
            has_retried = self._retry(before=slots[-1].first + self._hop)
            has_found = self._look_at(slots, Due.QUICK)
            if not (has_retried or has_found or self._look_at(slots, Due.THOROUGH)):
                return

    def _retry(self, before: int) -> bool:
        """Try again the pending bursts that start before a sample, and now stand a chance. False if none does."""
        has_tried = False
        for burst in sorted(self._pending, key=lambda burst: -burst.sinr):
            if not self.budget.is_spent and burst.anchor < before and burst.is_worth_a_retry:
                self._pending.remove(burst)
                self._bursts.remove(burst)
                self._attempt(burst)
                has_tried = True
        return has_tried

    def _look_at(self, slots: list[Slot], kind: Due) -> bool:
        """Search those of the slots that are due for this kind of look. False if no burst came of it."""
        has_found = False
        for slot in slots:
            if slot.due is kind and not self.budget.is_spent:
                has_found |= self._look(slot)
        return has_found

    def _look(self, slot: Slot) -> bool:
        """Search a slot, unless the squelch finds only noise, and try what it holds. False if no burst came of it."""
        look = self._search.look(*self._in_view(slot))
        slot.note_measure(look.power, self._search.is_quiet(look))
        if slot.is_quiet:
            return False
        kind = slot.due
        has_found = False
        for match in self._search.find(look, kind is Due.THOROUGH, partial(self._may_be_new, slot.first)):
            match = match._replace(start=slot.first + match.start)
            if not self.budget.is_spent and self._echoes.is_new(match):
                burst = Burst(self._link, self._ratio, match, self._is_shared, self._echoes.known_payload(match))
                self._echoes.add(burst)
                self._attempt(burst)
                has_found |= burst.is_there
        slot.note_look(kind, has_found)
        return has_found

    def _in_view(self, slot: Slot) -> tuple[np.ndarray, np.ndarray]:
        """The two frame times that a look at a slot takes, and the covariances of their slices."""
        slices = np.concatenate([self._residual.slices(slot.first), self._residual.slices(slot.first + self._hop)])
        return self._residual.read(slot.first, self._search.length), slices

    def _may_be_new(self, first: int, pilot: int, start: float) -> bool:
        return self._echoes.may_be_new(pilot, first + start)

    def _attempt(self, burst: Burst) -> None:
        """Demodulate a burst that is in neither list, file it, and tell the budget."""
        signature = burst.signature
        change = burst.attempt(self.residual(burst))
        self._note_change(burst, change, burst.signature if burst.is_there else signature)
        if not burst.is_there:
            self._echoes.remove(burst)
            self.budget.note_failure()
            return
        self._bursts.append(burst)
        if burst.payload is None:
            self._pending.append(burst)
            self.budget.note_failure()
        elif not burst.is_echo:
            self.budget.note_packet()

    def _note_change(self, burst: Burst, change: float, signature: np.ndarray) -> None:
        """Tell the pending bursts and the slots that a burst overlaps of a `change` in power along a `signature`.

        Even from an unlike direction it helps a little, since a beam that need not null it can do better elsewhere.
        """
        near = [other for other in self._pending if abs(other.anchor - burst.anchor) < self._hop]
        if near:
            alike = likeness(np.array([other.signature for other in near]), signature)
            for other, share in zip(near, np.maximum(alike, 0.5 / len(signature)).tolist(), strict=True):
                other.noise_cancelled += change * share * (1 - abs(other.anchor - burst.anchor) / self._hop)
        for slot in self._slots:
            slot.note_change(change, (burst.anchor - slot.first) / self._hop)

    def _is_oldest_done(self) -> bool:
        """Whether the oldest slot has been searched, and all that overlaps its bursts has been cancelled."""
        slot, *later = self._slots
        if not later and slot.due is not Due.NONE and slot.change:  # what has been cancelled may be all that it held
            look = self._search.look(*self._in_view(slot))
            slot.note_measure(look.power, self._search.is_quiet(look))
        is_next_searched = bool(later) and later[0].due is not Due.QUICK
        is_searched = slot.due is Due.NONE and (slot.is_quiet or is_next_searched)
        reach = slot.first + (1 if slot.is_quiet else 2) * self._hop
        return is_searched and all(burst.anchor >= reach for burst in self._pending)

    def _close_oldest(self) -> None:
        """What is left in a slot whose bursts are all cancelled is noise, for the squelch to learn."""
        first = self._slots[0].first
        self._note_leftover(self._slots[0])
        if first >= self._hop and self._is_oldest_done():
            self._search.learn_noise(self._residual.read(first, self._hop), self._residual.slices(first))
        del self._slots[0]

    def _note_leftover(self, slot: Slot) -> None:
        """Measure what is left in a slot's frame time, unless bursts that the stream's end has cut may lie there."""
        noise = None if slot.is_quiet or slot.first + 2 * self._hop > self._end else self._search.noise
        if noise is not None:
            measured = mean_covariance(self._residual.slices(slot.first))
            bursts = self._echoes.between(slot.first - self._hop, slot.first + self._hop)
            self.leftovers += filter(
                None, [find_leftover(self._link, self._ratio, slot.first, measured, noise, bursts)]
            )

    def _give(self, before: float) -> Iterator[list[Burst]]:
        """The groups whose first burst arrives before this time."""
        for group in take_groups(self._link, self._bursts, before):
            news = [burst for burst in group if self._echoes.report(burst)]
            if news and self._wanted[0] <= news[0].arrival < self._wanted[1]:
                for burst in news:
                    burst.polish(self.residual(burst))
                yield news
        self._pending = [burst for burst in self._bursts if burst.payload is None]
        self._echoes.forget(self._next - (DEPTH + 2) * self._hop)
        self.settled = before
