"""Naming the devices that do not keep to a slotted link's frames."""

from collections import deque
from collections.abc import Sequence

from blocks.notices.log import notify
from otfs_dsp import Link
from otfs_dsp.sync.frame_sync import FrameSearch
from otfs_dsp.sync.pilot_scan import Reader

# Judgements, which trade how soon a device is named against the cost of looking and the length of the log.
_ROUTINE_FRAMES = 64  # between two checks with no cause
_EARLY_FRAMES = 1, 4, 16  # these are checked as well
_MAX_NAMES = 4  # in one warning


class SlotWatch:
    """Warns, once for each, of the devices that start outside a frame's guard.

    Searching a whole frame for them costs more than finding it did. So that is done when some signal joins the frame
    after its start, and otherwise only now and then. `to_source` converts the link's samples to the source's, and
    `advice` goes into the warning.
    """

    def __init__(self, link: Link, to_source: float, advice: str = "") -> None:
        self._link = link
        self._to_source = to_source
        self._advice = advice
        self._search = FrameSearch(link)
        self._unchecked: deque[int] = deque()  # the starts of frames
        self._named: set[int] = set()
        self._count = 0

    def note(self, start: int, out_of_slot: Sequence[tuple[int, int]] = ()) -> None:
        """A frame starts at this sample; and these (device, start) are already known to be outside its guard."""
        self._unchecked.append(start)
        self._warn(start, out_of_slot)

    def check(self, read: Reader, end: int, ended: bool) -> int:
        """Look into each frame whose overlappers are over by sample `end`. Returns the first sample still needed."""
        needed = self._link.frame_samples + self._search.lookahead
        while self._unchecked and (ended or self._unchecked[0] + needed <= end):
            start = self._unchecked.popleft()
            is_routine = self._count % _ROUTINE_FRAMES == 0 or self._count in _EARLY_FRAMES
            self._count += 1
            if is_routine or self._search.is_joined(read, start):
                self._warn(start, self._search.latecomers(read, start))
        return self._unchecked[0] - self._search.lookback if self._unchecked else end

    def _warn(self, start: int, out_of_slot: Sequence[tuple[int, int]]) -> None:
        delays = [(device, own_start - start) for device, own_start in out_of_slot if device not in self._named]
        if not delays:
            return
        self._named.update(device for device, _ in delays)
        names = ", ".join(
            f"device {device} starts {self._duration(abs(delay))} {'late' if delay > 0 else 'early'}"
            for device, delay in delays[:_MAX_NAMES]
        )
        if len(delays) > _MAX_NAMES:
            names += f" (and {len(delays) - _MAX_NAMES} more)"
        place = max(round(start * self._to_source), 0)
        guard = self._duration(self._link.guard_bins)
        text = (
            f"frames overlap near sample {place}: {names}, beyond the guard of {guard}, "
            f"and will not be received; {self._advice}if devices share no frame clock, set slotted = false in [link]"
        )
        notify("devices out of their slot", text, place=place, count=len(delays))

    def _duration(self, samples: int) -> str:
        seconds = samples / self._link.sample_rate
        return f"{seconds * 1e6:.3g} us" if seconds < 999e-6 else f"{seconds * 1e3:.4g} ms"
