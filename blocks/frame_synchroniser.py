"""Frames whose places are not known."""

import logging
from collections.abc import Iterator

from blocks.notices.log import notify
from blocks.notices.slot_watch import SlotWatch
from blocks.runtime.frame import Frame
from blocks.stream.buffer import SampleBuffer
from blocks.stream.frame_cutter import FrameCutter
from otfs_dsp.diagnostics.diagnosis import Diagnosis
from otfs_dsp.sync.frame_tracker import FrameTracker

log = logging.getLogger("otfs")


class FrameSynchroniser(FrameCutter):
    """Finds frames in a stream by their pilots. The size of the chunks makes no difference.

    Pilots cannot tell a late frame from a long delay, so each frame starts at its earliest arrival, which puts every
    path inside the guard. Delays are measured from there. After a frame, the search looks first where the next would
    follow; otherwise it slides on. Frames that are cut, or broken by lost samples, are skipped, and devices outside a
    frame's guard are named in a warning.

    Attributes:
        gated: a squelch passes over stretches that hold no signal strong enough to decode. If false, it searches them
            all, which finds devices some 6 dB weaker still, at many times the cost of an idle channel.
        warns: if the stream ends with no frame found, it says so, and why if it can tell.
    """

    gated = True
    warns = True

    def start(self) -> None:
        super().start()
        self._tracker = FrameTracker(self.link)
        self._watch = SlotWatch(self.link, self._to_source)
        self._diagnosis = Diagnosis(self.link)

    def work(self, frame: Frame) -> Iterator[Frame | None]:
        if self.warns and not self.count and self._to_source == 1:  # resampling hides what was wrong with a capture
            self._diagnosis.feed(frame.samples)
        return super().work(frame)

    def begin(self, chunk: Frame, previous: SampleBuffer | None) -> None:
        self._tracker.begin(chunk.sample_start)

    def cut(self, buffer: SampleBuffer, ended: bool) -> Iterator[int]:
        for found in self._tracker.frames(buffer.read, buffer.end, ended, squelched=self.gated):
            if found.whole:
                yield max(found.start, buffer.origin)
                self._watch.note(found.start, found.out_of_slot)
            else:
                place = max(round(found.start * self._to_source), 0)
                notify(
                    "cut frames", f"a frame near sample {place} is cut or has lost samples, and is skipped", place=place
                )
        needed_by_watch = self._watch.check(buffer.read, buffer.end, ended)
        buffer.discard(min(self._tracker.oldest_needed, needed_by_watch))

    def finish(self) -> Iterator[Frame | None]:
        yield from super().finish()
        if self.warns and not self.count:
            log.warning("%s", self._diagnosis.warning(0))
