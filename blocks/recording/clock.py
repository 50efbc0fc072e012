"""What the `core:datetime` of a dataset's captures says: when each began, and whether samples were lost before it.

Stamps may be rounded to the second, may stand still, or may come from a computer's clock that jitters and drifts
against the radio's. A file shows all its stamps at once, so their accuracy is found first. Then they go through the
Clock that a live source also uses.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple

from blocks.stream.clock import MAX_JITTER_NS, SECOND_NS, Accuracy, Clock, Verdict, duration_ns
from blocks.stream.utc import parse_utc
from otfs_dsp import InputError

_DRIFT = 1e-4  # of a computer's clock against a radio's: two crystals of 50 ppm
_LONGEST_GAP_S = 30 * 86_400  # between two captures of one file; a judgement. A longer jump is a clock that was set.


class CaptureTime(NamedTuple):
    """The samples that a capture's stamp shows to be `lost` before it, its time, and any `remark` for the user."""

    lost: int
    time_ns: int | None
    remark: str | None


def read_stamp(text: Any) -> int | None:
    """A capture's time, if it has one that can be read."""
    with suppress(InputError):
        return parse_utc(text) if isinstance(text, str) else None
    return None


def resolutions_ns(texts: Sequence[Any]) -> tuple[int, int]:
    """How coarse these stamps are by the digits written, and how coarse they may be by the zeros that all end in.

    A zero or two may be chance, unless a stamp also repeats; a whole group of three is taken as padding.
    """
    matches = (re.search(r"[.,](\d+)", str(text)) for text in texts)
    fractions = [match[1] for match in matches if match]
    written = min(max(map(len, fractions), default=0), 9)
    used = max((len(fraction.rstrip("0")) for fraction in fractions), default=0)
    if not any(one and one == other for one, other in pairwise(texts)):
        used += -used % 3
    return 10 ** (9 - written), 10 ** (9 - min(written, used))


def date_captures(
    texts: Sequence[Any], spans: Sequence[tuple[int, int]], sample_rate: float, doubt: float = 0
) -> Iterator[CaptureTime]:
    """Each capture's time, from its `core:datetime` and its span: the index of its first sample, and its length.

    The indices are those that are known without a clock. `doubt` is the share by which `sample_rate` may be wrong.
    """
    stamps = {number: stamp for number, stamp in enumerate(map(read_stamp, texts)) if stamp is not None}
    starts = {number: stamp - duration_ns(spans[number][0], sample_rate) for number, stamp in stamps.items()}
    resolution_ns = resolutions_ns(texts)[1]
    wild = _wild(starts, MAX_JITTER_NS + resolution_ns)
    believed = [(stamps[number], starts[number]) for number in stamps if number not in wild]
    clock = Clock(sample_rate, _accuracy(believed, resolution_ns, sample_rate, doubt))
    end = None
    for number, (index, count) in enumerate(spans):
        verdict = Verdict()
        if number in wild:
            verdict = Verdict(remark="a time stamp is far from those on both sides of it, and is ignored")
        elif number in stamps:
            verdict = clock.take(index, stamps[number], _LONGEST_GAP_S, is_vetted=True)
        is_counted = index != end  # the metadata gives the gap's length, which overrides the clock
        yield CaptureTime(0 if is_counted else verdict.lost, clock.time_ns(index), verdict.remark)
        end = index + count


def _wild(starts: dict[int, int], tolerance_ns: int) -> set[int]:
    """The captures that disagree with both neighbours, which agree better. Each gives the time of the first sample."""
    wild = set()
    numbers = list(starts)
    for before, number, after in zip(numbers, numbers[1:], numbers[2:], strict=False):
        distance_ns = min(abs(starts[number] - starts[before]), abs(starts[number] - starts[after]))
        if distance_ns > tolerance_ns and distance_ns > 2 * abs(starts[after] - starts[before]):
            wild.add(number)
    return wild


def _accuracy(stamps: Sequence[tuple[int, int]], resolution_ns: int, sample_rate: float, doubt: float) -> Accuracy:
    """From each stamp and the time that it gives the first sample. No loss steps that back, so such steps are error."""
    jitter_ns = 0
    counts_samples = not doubt
    for (stamp, start), (next_stamp, next_start) in pairwise(stamps):
        back_ns = start - next_start
        if 0 < back_ns < MAX_JITTER_NS:
            jitter_ns = max(jitter_ns, 2 * back_ns)
            if next_stamp != stamp and back_ns * sample_rate > SECOND_NS / 2:
                counts_samples = False
    return Accuracy(resolution_ns, jitter_ns, _DRIFT + doubt, counts_samples)
