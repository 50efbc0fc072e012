"""Several recordings in turn. Those that follow on, as the parts of a long capture do, are one stream."""

import logging
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from blocks.notices.log import notify
from blocks.recording.clock import resolutions_ns
from blocks.recording.reader import Playback
from blocks.runtime.frame import Domain, Frame
from blocks.stream.clock import MAX_JITTER_NS, SECOND_NS, duration_ns, time_after

log = logging.getLogger("otfs")

_WOBBLE_SAMPLES = 2  # between two stamps that are each off by one sample
_COARSEST_PROOF_NS = 10**6  # stamps must agree to within this, to show unasked that two parts follow on; a judgement


class _Joint(NamedTuple):
    """How a part goes on from the last: after `lost` samples, or after a break; and whether it has its own clock."""

    lost: int = 0
    is_break: bool = False
    has_own_clock: bool = True


def in_turn(parts: Sequence[Playback], is_joined: bool, has_one_start: bool) -> Iterator[Frame]:
    """The frames of each part, numbered on.

    A stream's positions count on too, if its metadata shows that a part follows the last, or if the user has said that
    it `is_joined`. With `has_one_start`, all are dated from the first.
    """
    last = None
    for last in parts[0].frames():
        yield last
    for before, part in pairwise(parts):
        frames = part.frames()
        if last and part.domain is Domain.STREAM:
            joint = _vouched_joint(before, part) if is_joined else _proven_joint(before, part)
            if joint and has_one_start:
                joint = joint._replace(has_own_clock=False)
            frames = _going_on(frames, last, joint) if joint else frames
        for frame in frames:
            last = frame.replace(number=last.number + 1 if last else 0)
            yield last


def _proven_joint(before: Playback, part: Playback) -> _Joint | None:
    """None unless the indices, or else the stamps, show that no sample lies between two parts."""
    gap = _gap_by_index(before, part)
    late_ns = _late_ns(before, part)
    if gap is None and late_ns is not None:
        written_ns, _ = _resolutions_ns(before, part)
        gap = abs(late_ns) > min(written_ns, _COARSEST_PROOF_NS) + duration_ns(_WOBBLE_SAMPLES, part.sample_rate)
    return _Joint(has_own_clock=late_ns is not None) if gap == 0 else None


def _vouched_joint(before: Playback, part: Playback) -> _Joint:
    """Two parts follow on, unless their metadata clearly says otherwise. Whatever it says otherwise is named."""
    gap = _gap_by_index(before, part)
    late_ns = _late_ns(before, part) or 0
    _, padded_ns = _resolutions_ns(before, part)
    is_rounding = abs(late_ns) <= padded_ns + duration_ns(_WOBBLE_SAMPLES, part.sample_rate)
    if gap is None and not is_rounding:
        if abs(late_ns) < MAX_JITTER_NS:
            text = f"{part.name} is stamped {late_ns / 1e6:+.3g} ms from the end of {before.name}"
            notify("steps of the clock", f"{text}, and is taken to follow it")
        else:
            gap = round(late_ns * part.sample_rate / SECOND_NS)
    if gap and gap < 0:
        log.warning("%s starts %d samples before %s ends; are the parts in order?", part.name, -gap, before.name)
        return _Joint(is_break=True)
    if gap:
        notify("lost samples", f"{gap} samples are missing between {before.name} and {part.name}", count=gap)
    return _Joint(gap or 0, has_own_clock=not is_rounding)


def _gap_by_index(before: Playback, part: Playback) -> int | None:
    """The samples between two parts, if the second says where in the radio's stream it starts."""
    last = before.alignment.spans[-1]
    index = part.alignment.spans[0].index
    return index - last.index - last.count if index else None


def _late_ns(before: Playback, part: Playback) -> int | None:
    """How long after the end of one part the next is stamped, if both have a clock."""
    last = before.alignment.spans[-1]
    end_ns = time_after(last.time_ns, last.count, before.sample_rate)
    start_ns = part.alignment.spans[0].time_ns
    return None if end_ns is None or start_ns is None else start_ns - end_ns


def _resolutions_ns(*parts: Playback) -> tuple[int, int]:
    return resolutions_ns(
        [capture.get("core:datetime") for p in parts for capture in p.recording.datasets[0].captures[:1]]
    )


def _going_on(chunks: Iterator[Frame], last: Frame, joint: _Joint) -> Iterator[Frame]:
    """A part's chunks, with their positions counted on from the `last` before it; and their times, if need be."""
    rate = last.sample_rate or last.link.sample_rate
    position = last.sample_start + len(last.samples)
    time_ns = time_after(last.time_ns, len(last.samples) + joint.lost, rate)
    first = None
    for chunk in chunks:
        if first is None:
            first = chunk
            chunk = chunk.replace(lost=chunk.lost + joint.lost, after_break=chunk.after_break or joint.is_break)
        passed = chunk.sample_start - first.sample_start
        if not joint.has_own_clock and time_ns is not None:
            is_stamped = chunk.time_ns is not None and first.time_ns is not None
            passed_ns = (chunk.time_ns or 0) - (first.time_ns or 0) if is_stamped else duration_ns(passed, rate)
            chunk = chunk.replace(time_ns=time_ns + passed_ns)
        yield chunk.replace(sample_start=position + passed)
