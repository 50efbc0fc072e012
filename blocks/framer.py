"""Frames whose places are known."""

from collections.abc import Iterator

from blocks.notices.log import notify
from blocks.notices.slot_watch import SlotWatch
from blocks.runtime.frame import Frame
from blocks.stream.buffer import SampleBuffer
from blocks.stream.frame_cutter import FrameCutter


class Framer(FrameCutter):
    """Cuts a stream whose frames start at its first sample and follow back to back. See also FrameSynchroniser.

    A gap inside a frame drops that frame, and the count of lost samples says where the next one starts. After a gap
    between two frames, the next one starts at once.
    """

    def start(self) -> None:
        super().start()
        advice = "if frames do not follow from the first sample, drop --aligned; "
        self._watch = SlotWatch(self.link, self._to_source, advice)

    def begin(self, chunk: Frame, previous: SampleBuffer | None) -> None:
        into_frame = previous.end - self._next if previous and chunk.lost else 0
        skip = -(into_frame + chunk.lost) % self.link.frame_samples if into_frame else 0
        self._next: int = chunk.sample_start + skip

    def cut(self, buffer: SampleBuffer, ended: bool) -> Iterator[int]:
        while self._next + self.link.frame_samples <= buffer.end:
            yield self._next
            self._watch.note(self._next)
            self._next += self.link.frame_samples
        buffer.discard(min(self._next, self._watch.check(buffer.read, buffer.end, ended)))
        if ended and self._next < buffer.end:
            count = round((buffer.end - self._next) * self._to_source)
            notify("cut frames", f"a frame is cut short after {count} samples, and is skipped")
