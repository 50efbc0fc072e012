"""What the `core:datetime` of a dataset's captures says: when each began, and whether samples were lost before it.

A stamp that is later than the count of samples explains marks a gap. But stamps may be rounded to the second, may stand
still, or may come from a computer's clock that jitters and drifts against the radio's. So a gap counts only if it is a
whole number of samples on a clock fine enough to show that, or if it is more than such a clock could be wrong by.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any

from blocks.recording.utc import SECOND_NS, parse_utc, time_after
from otfs_dsp import InputError

_DRIFT = 1e-4  # of a computer's clock against a radio's
_MOST_JITTER_NS = SECOND_NS // 10  # a longer step back is a clock that was set, or has stopped


def read_stamp(text: Any) -> int | None:
    """A capture's time, if it has one that can be read."""
    with suppress(InputError):
        return parse_utc(text) if isinstance(text, str) else None
    return None


def resolution_ns(texts: Sequence[Any]) -> int:
    """How coarse these stamps may be: by the digits written, and by the zeros that all of them end in."""
    fractions = [match[1] for text in texts if (match := re.search(r"[.,](\d+)", str(text)))]
    written = max(map(len, fractions), default=0)
    used = max((len(fraction.rstrip("0")) for fraction in fractions), default=0)
    return 10 ** (9 - min(written, 3 * -(-used // 3), 9))


def whole_samples(late_ns: int, resolution: int, sample_rate: float) -> int | None:
    """A time as a count of samples, if it is a whole number of them and the clock is fine enough to tell."""
    count, error = late_ns * sample_rate / SECOND_NS, (resolution + 1) * sample_rate / SECOND_NS
    return round(count) if error < 0.5 and abs(count - round(count)) <= error else None


class Clock:
    """Follows one dataset's captures in order.

    `indices` are their first samples' numbers in the stream, as far as those are known without a clock. `doubt` is the
    share by which `sample_rate` may be wrong.
    """

    def __init__(self, texts: Sequence[Any], indices: Sequence[int], sample_rate: float, doubt: float = 0) -> None:
        self._rate, self._doubt = sample_rate, doubt
        self.stamps = [read_stamp(text) for text in texts]
        self._resolution = resolution_ns(texts)
        known = [(stamp, index) for stamp, index in zip(self.stamps, indices, strict=True) if stamp is not None]
        steps_back = [(j - i) * SECOND_NS / sample_rate - (b - a) for (a, i), (b, j) in pairwise(known)]
        self._jitter_ns = 2 * max((step for step in steps_back if 0 < step < _MOST_JITTER_NS), default=0)
        self._anchor: tuple[int, int] | None = None  # the time and index of the last stamp that was believed
        self._last_stamp: int | None = None

    def take(self, stamp: int | None, index: int, is_counted: bool) -> tuple[int, int | None]:
        """The next capture's lost samples and time. If its gap `is_counted` in `index` already, none more are lost."""
        if self._anchor is None:
            self._anchor, self._last_stamp = None if stamp is None else (stamp, index), stamp
            return 0, stamp
        expected = time_after(self._anchor[0], index - self._anchor[1], self._rate)
        assert expected is not None
        if stamp is None or stamp == self._last_stamp:
            return 0, expected
        self._last_stamp, late = stamp, stamp - expected
        is_coarse = self._resolution * self._rate > SECOND_NS
        if is_coarse and abs(late) <= self._resolution:
            return 0, expected
        lost = 0 if is_counted else self._lost(late, expected - self._anchor[0])
        self._anchor = stamp, index + lost
        return lost, stamp

    def _lost(self, late_ns: int, elapsed_ns: int) -> int:
        is_steady = not self._doubt and self._jitter_ns * self._rate < SECOND_NS
        if is_steady and (count := whole_samples(late_ns, self._resolution, self._rate)) is not None:
            return max(count, 0)
        if late_ns > self._resolution + self._jitter_ns + (_DRIFT + self._doubt) * elapsed_ns:
            return round(late_ns * self._rate / SECOND_NS)
        return 0
