"""The schedule of the search: which frame times are open, and what look each is due for.

A *slot* is the bursts that start within one frame time. It gets a quick look and then a thorough one, and is looked at
again whenever enough of what lay over it has been cancelled.
"""

from dataclasses import dataclass
from enum import Enum

# The shares of a slot's power that must have been cancelled since its last look. Both are judgements.
_WORTH_A_QUICK_LOOK = 0.2
_WORTH_A_THOROUGH_LOOK = 0.08


class Due(Enum):
    """The look that a slot is due for."""

    QUICK = 1
    THOROUGH = 2
    NONE = 3


@dataclass
class Slot:
    """One frame time of starts.

    Attributes:
        first: its first sample in the stream.
        due: the next look at it.
        power: of the residual in it and the next frame time, at the latest look.
        change: the power that has been cancelled since, as a burst that starts in it would see that on average.
        is_quiet: the squelch found only noise at the latest look.
    """

    first: int
    due: Due = Due.QUICK
    power: float = 0.0
    change: float = 0.0
    is_quiet: bool = False

    def note_measure(self, power: float, is_quiet: bool) -> None:
        """Its residual has been measured afresh."""
        self.power = power
        self.change = 0.0
        self.is_quiet = is_quiet
        if is_quiet:
            self.due = Due.NONE

    def note_look(self, kind: Due, has_found: bool) -> None:
        """It has had a look. In a crowd one look does not find them all, so success earns another."""
        self.due = Due.THOROUGH if has_found or kind is Due.QUICK else Due.NONE
        self.note_change(0.0, 0.0)

    def note_change(self, power: float, start: float) -> None:
        """This much power has been cancelled, of a burst that starts so many frame times after the slot does."""
        if -1 < start < 2:  # it then overlaps some of the slot's bursts, by about a half on average
            self.change += power / 2
        if self.change > _WORTH_A_QUICK_LOOK * self.power:
            self.due = Due.QUICK
        elif self.change > _WORTH_A_THOROUGH_LOOK * self.power and self.due is Due.NONE:
            self.due = Due.THOROUGH
