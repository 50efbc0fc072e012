"""A warning as data, which can travel with the result that it is about, and be dropped with it."""

import math
from dataclasses import dataclass

Subject = tuple[float, ...]
"""Which lasting condition is meant, such as a tone's frequency. It is scaled so that two within 1 are the same."""

_FORGOTTEN_S = 600  # after this long away, the same condition is news again; a judgement


@dataclass(frozen=True)
class Notice:
    """An event, which is counted each time; or, if it has a `subject`, a lasting condition, which is named once.

    Attributes:
        kind: what it counts, in the plural, such as "cut bursts". Anything after a colon only tells kinds apart.
        text: the warning.
        place: the source's sample that it is about, if there is one.
        count: how many of its kind it stands for.
    """

    kind: str
    text: str
    place: float | None = None
    count: int = 1
    subject: Subject | None = None


class Conditions:
    """The lasting conditions that have been seen lately."""

    def __init__(self) -> None:
        self._seen_s: dict[tuple[str, Subject], float] = {}

    def is_news(self, kind: str, subject: Subject, now_s: float) -> bool:
        """Note that a condition is there at this time, and say whether it is new."""
        self._seen_s = {key: seen_s for key, seen_s in self._seen_s.items() if now_s - seen_s <= _FORGOTTEN_S}
        same = (key for key in self._seen_s if key[0] == kind and _is_same(key[1], subject))
        known = next(same, None)
        self._seen_s[known or (kind, subject)] = now_s
        return known is None


def _is_same(one: Subject, other: Subject) -> bool:
    return len(one) == len(other) and math.dist(one, other) < 1
