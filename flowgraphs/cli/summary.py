"""Counting what a run receives, and summing it up."""

import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack

from blocks import Frame, ScoringSink, Sink
from blocks.runtime.composite import Wrapper
from blocks.runtime.execution import BlockStats
from blocks.runtime.frame import is_missed_burst
from flowgraphs.cli.signals import hang_up_at
from flowgraphs.cli.terminal import counted, progress, say


class Meter(Wrapper):
    """Stands in for a `printer`, and counts, times and scores its frames. One sink does both, to save an edge.

    `unit` is "frame" or "burst", and `total` is how many will come, if that is known.

    Attributes:
        frames: how many have come, without those that only stand for a missed burst.
        devices: how many detections they held.
    """

    def __init__(self, printer: Sink, unit: str, total: int | None, shows_progress: bool) -> None:
        super().__init__(printer)
        self.unit = unit
        self.frames = 0
        self.devices = 0
        self._scoring = ScoringSink()
        self._prints_to_terminal = sys.stdout is not None and sys.stdout.isatty()
        self._total = total
        self._shows_progress = shows_progress
        self._first_s = 0.0  # when the first frame came
        self._last_s = 0.0
        self._stack = ExitStack()
        self._advance: Callable[[int], None] | None = None

    @property
    def rate(self) -> float:
        """Frames a second, from the first to the last."""
        return (self.frames - 1) / (self._last_s - self._first_s)

    def start(self) -> None:
        super().start()
        self._stack.callback(super().close)
        if self._shows_progress:
            self._advance = self._stack.enter_context(progress(f"{self.unit}s", self._total))

    def work(self, frame: Frame) -> Iterable[Frame]:
        try:
            super().work(frame)
        except OSError as error:
            if not (self._prints_to_terminal and hang_up_at(error)):
                raise
        self._scoring.consume(frame)
        if is_missed_burst(frame):
            return ()
        devices = frame.detection.devices if frame.detection else ()
        self._last_s = time.perf_counter()
        self._first_s = self._first_s or self._last_s
        self.frames += 1
        self.devices += len(devices)
        if self._advance:
            self._advance(1)
        return ()

    def close(self) -> None:
        self._stack.close()

    def summary(self, decoded: bool, unheard: int) -> str:
        """The counts, and the score if there was a truth. It leaves out the `unheard`, who never reached the array."""
        text = f"{counted(self.frames, self.unit)}, {counted(self.devices, 'detection')}."
        score = self._scoring.score
        below = f" Also sent, from below the horizon mask: {counted(unheard, 'burst')}." if unheard else ""
        if not score.frames:
            return text + below
        facts = [f"{score.misses} missed", f"{score.false_alarms} false"]
        if score.nmse_db is not None:
            facts.append(f"NMSE {score.nmse_db:.1f} dB")
        if decoded and score.packets_sent:
            facts.append(f"{score.packets_received} of {score.packets_sent} packets")
        if score.wrong_payloads:
            facts.append(counted(score.wrong_payloads, "wrong payload"))
        return f"{text} Against the truth: {', '.join(facts)}.{below}"


def show_stats(
    choices: Mapping[str, str], rows: Sequence[BlockStats], meter: Meter, is_live: bool, is_apart: bool
) -> None:
    """The receiver's `choices`, each block's time and queue, and the rate. A live source is never the busiest."""
    for what, words in choices.items():
        say(f"{what}: {words}")
    places = (
        "a process each, but for sinks and the receiver's two ends" if is_apart else "a thread each, in this process"
    )
    say(f"the rows below: {places}")
    width = max(len(row.name) for row in rows)
    busiest = max(rows[1:] if is_live else rows, key=lambda row: row.busy_s)
    say(f"{'block':<{width}}  inputs  ms/input  queue")
    for row in rows:
        figures = f"{row.frames:>6}  {1e3 * row.busy_s / max(row.frames, 1):>8.2f}  {row.queue:>5.1f}"
        say(f"{row.name:<{width}}  {figures}{'  <- busiest' if row is busiest else ''}")
    if meter.frames > 1:
        say(f"{meter.rate:.1f} {meter.unit}s/s after the first")
