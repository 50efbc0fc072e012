"""The input aligner of a Junction: frames from several inputs, matched by number or by sample."""

import logging
from collections import deque
from collections.abc import Callable, Iterator, Sequence

from blocks.notices.log import notify
from blocks.runtime.frame import Domain, Frame
from blocks.runtime.ports import Port
from otfs_dsp import Device, InputError
from otfs_dsp.channel import delayed

log = logging.getLogger("otfs")

MAX_HELD_BYTES = 1 << 30  # a judgement: some 400 of the paper's frames


class InputAligner:
    """Holds each input's frames until the others have theirs: of the same number, or in a stream the same samples.

    `check` is shown each set of frames, and raises if they do not belong together.
    """

    def __init__(self, block: str, ports: Sequence[Port], check: Callable[[Sequence[Frame]], object]) -> None:
        self.held: list[deque[Frame]] = [deque() for _ in ports]
        self.ended = [False] * len(ports)
        self._block = block
        self._ports = ports
        self._check = check
        self._bytes = 0  # held
        self._chunks = 0  # given
        self._position: int | None = None  # where the last chunk of a stream ended

    def add(self, index: int, frame: Frame | None) -> None:
        """Take the next frame of an input, or None at its end."""
        if frame is None:
            self.ended[index] = True
        elif len(frame.samples):
            self.held[index].append(frame)
            self._bytes += frame.samples.nbytes
            while self._bytes > MAX_HELD_BYTES and len(self.held[index]) > 1:
                reason = f"it has waited behind {MAX_HELD_BYTES >> 20} MiB, which is the limit"
                self._skip(f"frame {self._pop(index).number}", index, reason)

    def awaited(self) -> int | None:
        """The input to read next. None once one has run out, and it is known whether the others had more."""
        empty = [index for index, frames in enumerate(self.held) if not frames]
        waiting = [index for index in empty if not self.ended[index]]
        return waiting[0] if waiting else None

    def steps(self) -> Iterator[Sequence[Frame]]:
        """Each complete set that is held."""
        while all(self.held):
            heads = [frames[0] for frames in self.held]
            self._check(heads)
            step = self._by_sample(heads) if self._are_streams(heads) else self._by_number(heads)
            if step:
                yield step

    def close(self) -> None:
        """Report what is left over."""
        shortest = next(index for index, frames in enumerate(self.held) if not frames)
        for index, frames in enumerate(self.held):
            if frames:
                head = frames[0]
                place = f"sample {head.sample_start}" if head.domain is Domain.STREAM else f"frame {head.number}"
                message = "input %d of %s has ended, so input %d is left out from %s on"
                log.warning(message, shortest + 1, self._block, index + 1, place)

    def _are_streams(self, heads: Sequence[Frame]) -> bool:
        """Whether one is a stream, and the others are too, or are frames of antenna IQ that may be taken as one."""
        kinds = {
            frame.domain
            for frame, port in zip(heads, self._ports, strict=True)
            if frame.domain is not Domain.ANTENNA_IQ or port.domain is Domain.ANTENNA_IQ
        }
        return kinds == {Domain.STREAM}

    def _by_number(self, heads: Sequence[Frame]) -> Sequence[Frame]:
        latest = max(frame.number for frame in heads)
        behind = [index for index, frame in enumerate(heads) if frame.number < latest]
        for index in behind:
            self._skip(f"frame {self._pop(index).number}", index, "another input lacks it")
        return () if behind else [self._pop(index) for index in range(len(heads))]

    def _by_sample(self, heads: Sequence[Frame]) -> Sequence[Frame]:
        if len({_rate(frame) for frame in heads}) > 1:
            raise InputError(f"the streams into {self._block} are at different rates; put a Resampler before it")
        start = max(frame.sample_start for frame in heads)
        behind = [index for index, frame in enumerate(heads) if frame.sample_start < start]
        for index in behind:
            chunk = self._cut(index, start - heads[index].sample_start)
            span = f"samples {chunk.sample_start} to {chunk.sample_start + len(chunk.samples) - 1}"
            self._skip(span, index, "another input lacks them")
        if behind:
            return ()
        count = min(len(frame.samples) for frame in heads)
        lost = max(0 if self._position is None else start - self._position, *(frame.lost for frame in heads))
        place = {"number": self._chunks, "lost": lost, "after_break": any(frame.after_break for frame in heads)}
        step = [self._cut(index, count).replace(**place) for index in range(len(heads))]
        self._position = start + count
        self._chunks += 1
        return step

    def _cut(self, index: int, count: int) -> Frame:
        """Remove up to `count` samples from the front of an input, as a chunk."""
        chunk = self._pop(index).replace(domain=Domain.STREAM)
        if count < len(chunk.samples):
            chunk, rest = split_chunk(chunk, count)
            self.held[index].appendleft(rest)
            self._bytes += rest.samples.nbytes
        return chunk

    def _pop(self, index: int) -> Frame:
        frame = self.held[index].popleft()
        self._bytes -= frame.samples.nbytes
        return frame

    def _skip(self, what: str, index: int, reason: str) -> None:
        notify("inputs without a partner", f"{self._block} skips {what} of input {index + 1}: {reason}")


def _rate(chunk: Frame) -> float:
    return chunk.sample_rate or chunk.link.sample_rate


def _arrival_s(device: Device) -> float:
    return min((path.delay_s for path in device.paths), default=0)


def split_chunk(chunk: Frame, count: int) -> tuple[Frame, Frame]:
    """The first `count` samples of a chunk and the rest, each with its time and the bursts that start in it."""
    seconds = count / _rate(chunk)
    early = late = chunk.truth
    if chunk.truth:
        early = tuple(device for device in chunk.truth if _arrival_s(device) < seconds)
        late = tuple(delayed(device, -seconds) for device in chunk.truth if _arrival_s(device) >= seconds)
    rest = chunk.replace(
        samples=chunk.samples[count:],
        sample_start=chunk.sample_start + count,
        lost=0,
        after_break=False,
        truth=late,
        time_ns=None if chunk.time_ns is None else chunk.time_ns + round(seconds * 1e9),
    )
    return chunk.replace(samples=chunk.samples[:count], truth=early), rest
