"""The time of a stream's samples, for files and live sources alike.

The count of samples says how much time has passed, and a *stamp* says what the time is. Where the two disagree, one of
three things has happened:

- The stamp is a little off, by rounding, jitter or drift. Nothing is lost.
- The stamp is later than that allows, by a time for which the stream could have been away. Samples are lost.
- The stamp is earlier, or too much later. It is wild, or the clock has been set. Nothing is lost.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

SECOND_NS = 10**9
YEAR_2000_NS = 946_684_800 * SECOND_NS
"""A radio's clock that reads earlier than this is counting from when it was switched on, and is not UTC."""
YEAR_2100_NS = 4_102_444_800 * SECOND_NS
"""A stamp that is later than this is damaged."""
MAX_JITTER_NS = SECOND_NS // 10
"""A longer step back is not jitter. A judgement: a busy computer stamps a buffer some milliseconds late."""

_MAX_LAG_NS = SECOND_NS  # of an ArrivalClock; a judgement: longer than a radio's program keeps a buffer


def time_after(time_ns: int | None, samples: int, sample_rate: float) -> int | None:
    """The time `samples` later, to the nanosecond however many they are; None if there is no clock."""
    return None if time_ns is None else time_ns + duration_ns(samples, sample_rate)


def duration_ns(samples: int, sample_rate: float) -> int:
    """How long some samples last, to the nanosecond however many they are."""
    cycles, seconds = float(sample_rate).as_integer_ratio()
    return (2 * int(samples) * seconds * SECOND_NS + cycles) // (2 * cycles)


def is_utc(time_ns: int) -> bool:
    """Whether a stamp can be a true date."""
    return YEAR_2000_NS <= time_ns < YEAR_2100_NS


def whole_samples(late_ns: int, resolution_ns: int, sample_rate: float) -> int | None:
    """A time as a count of samples, if it is a whole number of them and the clock is fine enough to tell."""
    count = late_ns * sample_rate / SECOND_NS
    error = (resolution_ns + 1) * sample_rate / SECOND_NS
    return round(count) if error < 0.5 and abs(count - round(count)) <= error else None


@dataclass(frozen=True)
class Accuracy:
    """How far a source's stamps may be from the truth.

    Attributes:
        resolution_ns: the step to which they are rounded.
        jitter_ns: how far they wobble.
        drift: the share by which their clock may run fast against the samples.
        counts_samples: they are derived from the count of samples, so a whole number of samples late is a gap.
    """

    resolution_ns: int
    jitter_ns: float
    drift: float
    counts_samples: bool = False


class Verdict(NamedTuple):
    """What a stamp shows: the samples `lost` just before it, and a `remark` for the user if the clock has jumped."""

    lost: int = 0
    remark: str | None = None


class _Anchor(NamedTuple):
    """A sample whose time is known."""

    sample: int
    time_ns: int


class Clock:
    """Follows a source's stamps in order. An index counts the source's samples, without those that only stamps miss."""

    def __init__(self, sample_rate: float, accuracy: Accuracy) -> None:
        self._rate = sample_rate
        self._accuracy = accuracy
        self._anchor: _Anchor | None = None  # the last stamp that was believed
        self._rival: _Anchor | None = None  # the other side of the last jump, which the next stamp may bear out
        self._last_stamp: int | None = None

    def time_ns(self, index: int) -> int | None:
        """The time of a sample, or None before the first stamp."""
        return None if self._anchor is None else self._count_on(self._anchor, index)

    def change_rate(self, index: int, sample_rate: float) -> None:
        """From this sample on, the source has another rate."""
        if self._anchor is not None:
            self._anchor = _Anchor(index, self._count_on(self._anchor, index))
        self._rival = None
        self._rate = sample_rate

    def take(self, index: int, stamp: int, longest_gap_s: float, is_vetted: bool = False) -> Verdict:
        """Weigh the stamp of a sample. The stream cannot have been away for more than `longest_gap_s` before it.

        After a jump, times follow the new stamps once a second one agrees; or at once if this one `is_vetted`.
        """
        if stamp >= YEAR_2100_NS:
            return Verdict(remark="a time stamp is after the year 2100, and is ignored")
        is_stuck = stamp == self._last_stamp
        self._last_stamp = stamp
        stamped = _Anchor(index, stamp)
        if self._anchor is None:
            self._anchor = stamped
            return Verdict()
        late_ns = stamp - self._count_on(self._anchor, index)
        resolution_ns = self._accuracy.resolution_ns
        is_rounding = abs(late_ns) <= resolution_ns and resolution_ns * self._rate > SECOND_NS
        if is_stuck or is_rounding:
            return Verdict()
        lost = self._lost(late_ns, duration_ns(index - self._anchor.sample, self._rate))
        is_ahead = lost > longest_gap_s * self._rate
        if is_ahead or late_ns < -(MAX_JITTER_NS + resolution_ns):
            return self._jump(self._anchor, stamped, late_ns, is_vetted)
        if -2 * late_ns > self._accuracy.jitter_ns:  # a step back cannot be a loss, so it shows how stamps wobble
            self._accuracy = replace(self._accuracy, jitter_ns=-2 * late_ns)
        self._rival = self._anchor if lost else None
        self._anchor = stamped
        return Verdict(lost)

    def _count_on(self, anchor: _Anchor, index: int) -> int:
        return anchor.time_ns + duration_ns(index - anchor.sample, self._rate)

    def _lost(self, late_ns: int, elapsed_ns: int) -> int:
        """The samples that must be missing for a stamp to be this late, `elapsed_ns` after the last."""
        accuracy = self._accuracy
        count = whole_samples(late_ns, accuracy.resolution_ns, self._rate) if accuracy.counts_samples else None
        if count is not None:
            return max(count, 0)
        if late_ns > accuracy.resolution_ns + accuracy.jitter_ns + accuracy.drift * elapsed_ns:
            return round(late_ns * self._rate / SECOND_NS)
        return 0

    def _jump(self, before: _Anchor, stamped: _Anchor, late_ns: int, is_vetted: bool) -> Verdict:
        """A stamp that no loss explains: decide whether the clock has been set."""
        jump = f"the time stamps jump by {late_ns / SECOND_NS:+.6g} s, which is not a loss of samples"
        by_rival_ns = math.inf if self._rival is None else self._count_on(self._rival, stamped.sample)
        is_borne_out = abs(stamped.time_ns - by_rival_ns) < MAX_JITTER_NS
        is_first_date = is_utc(stamped.time_ns) and not is_utc(before.time_ns)
        if is_vetted or is_borne_out or is_first_date:
            self._anchor = stamped
            self._rival = before
            return Verdict(remark=f"{jump}; times follow them from here")
        self._rival = stamped
        return Verdict(remark=f"{jump}; times keep to the earlier stamps, unless the next one agrees")


class ArrivalClock:
    """Dates samples that have no stamps by when they arrive at this computer.

    Time is counted on from the first sample. If samples come more than a second later than that, the source has
    stalled or is slow, and time steps forward. If it then catches up, the step is taken back. A radio that is fast
    makes time step back too; but a file that is only read quickly does not.
    """

    def __init__(self, sample_rate: float) -> None:
        self._rate = sample_rate
        self._start_ns: int | None = None
        self._lag_ns = 0

    def take(self, index: int, count: int, arrival_ns: int, is_radio: bool = False) -> tuple[int, str | None]:
        """The time of sample `index`, the first of `count` that came together; and a remark for each second gone."""
        latest_start_ns = arrival_ns - duration_ns(index + count, self._rate)
        if self._start_ns is None:
            self._start_ns = latest_start_ns
        lag_ns = latest_start_ns - self._start_ns
        if not is_radio:
            lag_ns = max(lag_ns, min(self._lag_ns, 0))
        step_ns = lag_ns - self._lag_ns
        remark = None
        if step_ns > _MAX_LAG_NS:
            remark = f"the input has fallen {step_ns / SECOND_NS:.1f} s behind the clock, so times step forward"
            self._lag_ns = lag_ns
        elif step_ns < -MAX_JITTER_NS:
            if -lag_ns // _MAX_LAG_NS > max(-self._lag_ns // _MAX_LAG_NS, 0):
                remark = f"the input has run {-lag_ns / SECOND_NS:.1f} s ahead of the clock, so times step back"
            self._lag_ns = lag_ns
        return self._start_ns + self._lag_ns + duration_ns(index, self._rate), remark
