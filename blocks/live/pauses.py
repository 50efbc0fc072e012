"""Giving the last frame before a pause.

A block that takes a stream holds its end back, to see what follows. When the input pauses, nobody knows whether it was
cut in the middle of a frame. So the blocks keep their state, and copies of them are run to an end instead. What the
copies find is given at once, and is left out when the blocks themselves come to it.
"""

import io
import logging
import pickle
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from blocks.runtime.block import Block
from blocks.runtime.frame import Domain, Frame
from otfs_dsp import Link

PAUSE_S = 0.2
_PREVIEW = "otfs:preview"  # the tag of a copy's chunks; an empty one is the last


def through_pauses(blocks: Sequence[Block], source_rate: float) -> list[Block]:
    """A chain from a stream at `source_rate`, changed to give what it holds once its input has paused for PAUSE_S."""
    return [
        _Previewed(block, source_rate, is_first=index == 0) if _takes_stream(block) else block
        for index, block in enumerate(blocks)
    ]


@contextmanager
def unheard() -> Iterator[None]:
    """Meanwhile, this thread's warnings are not logged."""
    thread, log = threading.get_ident(), logging.getLogger("otfs")

    def is_another_threads(_: logging.LogRecord) -> bool:
        return threading.get_ident() != thread

    log.addFilter(is_another_threads)
    try:
        yield
    finally:
        log.removeFilter(is_another_threads)


class _Previewed(Block):
    """A block that takes a stream. The first of a chain notices a pause, and the others follow."""

    def __init__(self, block: Block, source_rate: float, is_first: bool) -> None:
        self.input, self.output, self.takes_turns = block.input, block.output, block.takes_turns
        self._block, self._source_rate, self._is_first = block, source_rate, is_first
        self._gives_stream = block.output is not None and block.output.domain is Domain.STREAM

    @property
    def name(self) -> str:
        return self._block.name

    def prepare(self) -> None:
        self._block.prepare()

    def start(self) -> None:
        self._block.start()
        self._latest: tuple[float, Frame] | None = None  # the last chunk, if no preview has followed, and when it came
        self._ahead: list[Frame] = []  # the chunks of the copy before this one
        self._shown: list[Frame] = []  # what previews have given, and the block has yet to
        self._count, self._end = 0, 0.0

    def work(self, frame: Frame) -> Iterator[Frame | None]:
        if len(frame.samples):
            rate = frame.sample_rate or frame.link.sample_rate
            self._end = (frame.sample_start + len(frame.samples)) * self._source_rate / rate
        if _PREVIEW not in frame.tags:
            yield from self._unshown(self._block.work(frame))
            self._latest = time.monotonic(), frame
        elif len(frame.samples):
            self._ahead.append(frame.replace(tags={key: frame.tags[key] for key in frame.tags if key != _PREVIEW}))
        else:
            yield from self._preview(frame.link)

    def idle(self) -> Iterator[Frame | None]:
        yield from self._unshown(self._block.idle())
        if self._is_first and self._latest and time.monotonic() - self._latest[0] > PAUSE_S:
            link, self._latest = self._latest[1].link, None
            yield from self._preview(link)

    def finish(self) -> Iterator[Frame | None]:
        return self._unshown(self._block.finish())

    def close(self) -> None:
        self._block.close()

    def _preview(self, link: Link) -> Iterator[Frame]:
        copy, ahead, self._ahead = _copy_of(self._block), self._ahead, []
        with unheard():
            given = [frame for chunk in ahead for frame in copy.work(chunk) if frame]
            given.extend(filter(None, copy.finish()))
        if self._gives_stream:
            assert self.output
            last = Frame(link, Domain.STREAM, np.zeros((0, link.antennas)), sample_rate=self.output.sample_rate)
            chunks = [*(chunk for chunk in given if len(chunk.samples)), last]
            yield from (chunk.replace(tags={**chunk.tags, _PREVIEW: True}) for chunk in chunks)
            return
        for frame in given:
            arrived = (self._end - frame.sample_start) / self._length(frame) + 1 / link.doppler_bins  # frame times
            if arrived < (2 if _has_failed(frame) else 1):
                return  # its own end has yet to come; or that of what overlaps it, whose cancelling may rescue it
            if not self._was_shown(frame):
                self._shown.append(frame)
                yield self._numbered(frame)

    def _unshown(self, frames: Iterable[Frame | None]) -> Iterator[Frame | None]:
        for frame in frames:
            if frame is None or self._gives_stream:
                yield frame
                continue
            self._shown = [old for old in self._shown if old.sample_start + self._length(old) > frame.sample_start]
            if not self._was_shown(frame):
                yield self._numbered(frame)

    def _was_shown(self, frame: Frame) -> bool:
        near = (old for old in self._shown if abs(old.sample_start - frame.sample_start) < self._length(frame) / 4)
        return any(_ids(frame) <= _ids(old) for old in near)

    def _numbered(self, frame: Frame) -> Frame:
        self._count += 1
        return frame.replace(number=self._count - 1)

    def _length(self, frame: Frame) -> float:
        return frame.link.frame_samples * self._source_rate / frame.link.sample_rate


def _takes_stream(block: Block) -> bool:
    return block.input is not None and block.input.domain is Domain.STREAM


def _ids(frame: Frame) -> set[int]:
    return set(frame.detection.ids) if frame.detection else set()


def _has_failed(frame: Frame) -> bool:
    devices = frame.detection.devices if frame.detection else ()
    return any(device.packet and device.packet.payload is None for device in devices)


def _copy_of(block: Block) -> Block:
    """A deep copy that shares what cannot change. A read-only table must stay one, or its kernels compile again."""
    shared: list[Any] = []

    class Writer(pickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            if isinstance(value, Link) or (isinstance(value, np.ndarray) and not value.flags.writeable):
                shared.append(value)
                return len(shared) - 1
            return None

    class Reader(pickle.Unpickler):
        def persistent_load(self, index: int) -> Any:
            return shared[index]

    file = io.BytesIO()
    Writer(file).dump(block)
    file.seek(0)
    return Reader(file).load()
