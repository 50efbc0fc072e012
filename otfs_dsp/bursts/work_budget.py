"""A bound on the attempts that yield nothing.

Each failed attempt is paid for, and each slot and each decoded burst tops the budget up. So a crowd that can be decoded
gets all the attempts that it needs, and one that cannot costs a bounded time. While it is spent, looks wait too.
"""

# In failed attempts. All are judgements, whose effect shows in tests/benchmarks/bursts.py and fleet.py.
_FIRST = 100
_MOST = 600
_FOR_A_SLOT = 24
_FOR_A_PACKET = 6


class WorkBudget:
    """The attempts that may still fail.

    Attributes:
        slots: how many have been opened.
        starved: how many of those were opened with the budget spent, so that some work may have been left undone.
    """

    def __init__(self) -> None:
        self._left = _FIRST
        self.slots = 0
        self.starved = 0

    @property
    def is_spent(self) -> bool:
        """Whether no attempt may be made."""
        return self._left <= 0

    def note_slot(self) -> None:
        """A slot has been opened."""
        self.slots += 1
        self.starved += self.is_spent
        self._left = min(self._left + _FOR_A_SLOT, _MOST)

    def note_packet(self) -> None:
        """An attempt has given a new packet."""
        self._left = min(self._left + _FOR_A_PACKET, _MOST)

    def note_failure(self) -> None:
        """An attempt has failed."""
        self._left -= 1
