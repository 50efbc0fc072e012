"""A source that does not wait for the receiver, as a radio does not."""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import copy_context

from blocks.live.chunk_queue import ChunkQueue
from blocks.live.source import LiveSource
from blocks.notices.log import notify
from blocks.runtime.block import Source
from blocks.runtime.frame import Frame
from blocks.runtime.sockets import PATIENCE_S
from otfs_dsp.memory_limit import memory_limit

BACKLOG_BYTES = 64 << 20
"""Two seconds of 16 antennas at 240 kS/s: time enough to see whether the sender is a radio."""
BEHIND_S = 3.0
"""How far the receiver may fall behind a radio before it skips. A judgement: longer than a passing crowd takes."""

_MAX_SHARE_OF_MEMORY = 1 / 32  # for the limit, in a small container; a judgement
_ROOM_FOR_RADIO = 4  # times the limit, so that the start of a run loses nothing; a judgement
_MIN_RUN_FRAMES = 64  # between two skips; each costs about three frame times, so this wastes 5%
_CHUNK_FRAMES = 4  # the most that small chunks are joined to; a judgement, between overhead and delay
_GATHER_S = 0.02  # how long a small chunk waits for more; likewise
_HELD_BACK_S = 0.5  # how long the sender may be held back without a warning; a judgement
_LAGS = "lags of the receiver"


class Backlog(Source):
    """Reads a live `source` on a thread of its own, and keeps up to `limit` bytes for a receiver that is busy.

    If the receiver cannot keep up, what happens depends on the sender. A radio cannot wait, so the receiver skips to
    the newest samples, and takes the air in long runs with breaks between. Any other sender is held back, and loses
    nothing. Samples that come in real time may fill four times the limit.

    Attributes:
        queue: what waits, with the counts of the samples that came, were missing and were skipped.
    """

    local = True

    def __init__(self, source: LiveSource, limit: int | None = None) -> None:
        link = source.output.link
        assert link
        self.source = source
        self.output = source.output
        self.sample_rate = source.output.sample_rate or link.sample_rate
        frame_length = link.frame_s * self.sample_rate
        self.queue = ChunkQueue(_MIN_RUN_FRAMES * frame_length)
        self._limit = limit or int(min(BACKLOG_BYTES, _MAX_SHARE_OF_MEMORY * memory_limit()))
        self._chunk_samples = _CHUNK_FRAMES * frame_length
        self._chunk_bytes = self._chunk_samples * link.antennas * 8  # complex64
        self._changed = threading.Condition()  # guards the queue
        self._reader = _Reader(self)
        self._heard_at = time.monotonic()
        self._held_back_s = 0.0
        self._least_behind_s = math.inf

    @property
    def name(self) -> str:
        return self.source.name

    @property
    def behind_s(self) -> float:
        """How long the oldest samples have been waiting."""
        with self._changed:
            return time.monotonic() - self.queue.oldest_arrival if self.queue else 0.0

    @property
    def silent_s(self) -> float:
        """How long the sender has been free to send, and has not."""
        return 0.0 if self._reader.has_ended else time.monotonic() - self._heard_at

    @contextmanager
    def reading_ahead(self) -> Iterator[None]:
        """Read meanwhile, though the run has not begun. Afterwards there is no thread, so the process can fork."""
        self.start()
        try:
            yield
        finally:
            self._reader.suspend()

    def start(self) -> None:
        self._heard_at = time.monotonic()
        self._reader.resume()

    def frames(self) -> Iterator[Frame | None]:
        number = 0
        while not self._reader.has_ended or self.queue:
            chunk = self._take()
            yield chunk and chunk.replace(number=number)
            number += chunk is not None
        if self._reader.failure:
            raise self._reader.failure

    def close(self) -> None:
        self._reader.suspend()
        self.source.close()

    def _end_input(self) -> bool:
        self._reader.is_ending = True
        return False

    # The receiver's side.

    def _take(self) -> Frame | None:
        """The next chunk, or None if none came in time."""
        with self._changed:
            self._changed.wait_for(lambda: self.queue or self._reader.has_ended, PATIENCE_S)
            if not self.queue:
                self._least_behind_s = 0.0
                self._held_back_s = 0.0
                return None
            self._changed.wait_for(self._has_enough, max(_GATHER_S - self.behind_s, 0))
            chunk, skipped = self.queue.take(self._chunk_samples, catch_up=self._is_falling_behind())
            self._changed.notify_all()
        if skipped:
            share = f"{self.queue.skipped_share:.0%} of the air so far"
            text = f"the receiver has fallen behind its input, and is dropping samples: {share}"
            notify("skipped samples", text, count=skipped)
        return chunk

    def _has_enough(self) -> bool:
        return self.queue.size >= self._chunk_bytes or self._reader.has_ended

    def _is_falling_behind(self) -> bool:
        """Whether to skip ahead. The wait is judged from its lowest, since a receiver starts behind and catches up."""
        behind_s = self.behind_s
        self._least_behind_s = min(self._least_behind_s, behind_s)
        if behind_s < self._least_behind_s + BEHIND_S or self._reader.has_ended:
            return False
        is_radio = self.source.pace.is_real_time
        if not is_radio and not self._held_back_s:
            notify(f"{_LAGS}: growing", f"the receiver is falling behind its input, by {behind_s:.1f} s", subject=())
        return is_radio

    # The reading thread's side.

    def _has_room(self) -> bool:
        """Whether to read on. If not, this has held the sender back for a moment."""
        with self._changed:
            if self.queue.size < self._limit or self.source.cannot_wait:
                return True
            began = time.monotonic()
            self._changed.wait(PATIENCE_S)
            self._heard_at = time.monotonic()
            self._held_back_s += self._heard_at - began
        self.source.pace.interrupt()
        if self._held_back_s > _HELD_BACK_S:
            text = "the receiver has fallen behind its input, and is holding it back; a radio would lose samples"
            notify(f"{_LAGS}: holding back", text, subject=())
        return False

    def _keep(self, chunk: Frame) -> None:
        self._heard_at = time.monotonic()
        with self._changed:
            self.queue.put(chunk, self.source.arrived_at or self._heard_at)
            if self.source.cannot_wait:
                self.queue.trim(self._limit * (_ROOM_FOR_RADIO if self.source.pace.is_real_time else 1))
            self._changed.notify_all()


class _Reader:
    """The thread that fills a backlog. It can be suspended and resumed, with nothing lost.

    Attributes:
        is_ending: set it to end the stream after what has been read.
        has_ended: no more will be read.
        failure: what the source raised, if it did.
    """

    def __init__(self, backlog: Backlog) -> None:
        self.is_ending = False
        self.has_ended = False
        self.failure: BaseException | None = None
        self._backlog = backlog
        self._chunks: Iterator[Frame | None] | None = None
        self._thread: threading.Thread | None = None

    def resume(self) -> None:
        source = self._backlog.source
        if self._chunks is None:
            source.start()
            self._chunks = source.frames()
        self._thread = threading.Thread(None, copy_context().run, f"{source.name} reader", (self._read,), daemon=True)
        self._thread.start()

    def suspend(self) -> None:
        thread = self._thread
        self._thread = None
        if thread:
            thread.join()

    def _read(self) -> None:
        assert self._chunks is not None
        try:
            while not self.is_ending:
                if self._thread is None:
                    return
                if self._backlog._has_room() and (chunk := next(self._chunks)):
                    self._backlog._keep(chunk)
        except StopIteration:
            pass
        except BaseException as error:
            self.failure = error
        self.has_ended = True
