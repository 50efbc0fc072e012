"""Telling work that is slow from work that has stopped."""

import time

# Judgements.
_STEP_S = 1.0  # between two looks
_BUSY = 0.1  # of a core; waiting on sockets takes a few hundredths


class Watchdog:
    """Counts how long something has been waited for, and how long it has been idle.

    Only the time that the watcher was there to see counts, so a computer that was paused has no hung work on waking.
    """

    def __init__(self) -> None:
        self.waited_s = 0.0
        self.idle_s = 0.0
        self._looked_at = time.monotonic()
        self._processor_s: float | None = None

    def is_due(self) -> bool:
        """Whether it is time for another `look`."""
        return time.monotonic() - self._looked_at >= _STEP_S

    def look(self, processor_s: float, is_active: bool) -> None:
        """It has used this much processor time in all. It is idle if that has hardly grown, unless it `is_active`."""
        now = time.monotonic()
        elapsed_s = now - self._looked_at
        is_busy = self._processor_s is not None and processor_s - self._processor_s > _BUSY * elapsed_s
        seen_s = min(elapsed_s, 2 * _STEP_S)
        self.waited_s += seen_s
        self.idle_s = 0.0 if is_busy or is_active else self.idle_s + seen_s
        self._looked_at = now
        self._processor_s = processor_s
