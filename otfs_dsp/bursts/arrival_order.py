"""The order of output. Bursts are found strongest first, and are given in order of arrival."""

from otfs_dsp.bursts.burst import Burst
from otfs_dsp.link import Link

_LATE_ARRIVAL = 8  # samples beyond two guards by which a burst may turn out to arrive before its slot; a judgement


def settled_time(link: Link, first_open: float) -> float:
    """The time before which no burst will arrive, if the first slot that is still open begins at `first_open`."""
    return first_open - 2 * link.guard_bins - _LATE_ARRIVAL


def take_groups(link: Link, bursts: list[Burst], before: float) -> list[list[Burst]]:
    """Take out of `bursts` each group whose first arrives `before` a time. The strongest of a group is its first.

    A group shares a frame. On an unslotted link every burst is a group of its own.
    """
    reach = link.guard_bins + 2  # of the arrivals in one frame, allowing for a sample's error in each
    bursts.sort(key=lambda burst: burst.arrival)
    groups = []
    while bursts and bursts[0].arrival < before:
        count = sum(burst.arrival <= bursts[0].arrival + reach for burst in bursts) if link.slotted else 1
        groups.append(sorted(bursts[:count], key=lambda burst: -burst.sinr))
        del bursts[:count]
    return groups
