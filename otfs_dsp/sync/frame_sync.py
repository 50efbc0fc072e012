"""Where a frame of a slotted link starts in a stream, and which devices are out of its slot.

Where no origin is given, a constant here is a judgement, checked by tests/benchmarks/search.py.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from otfs_dsp.kernels.jit import kernel
from otfs_dsp.link import Link
from otfs_dsp.metrics import zero_if_not_finite
from otfs_dsp.spatial.covariance import covariance, is_below, noise_edges
from otfs_dsp.sync.burst_search import BurstSearch
from otfs_dsp.sync.pilot_scan import DRIFT, Reader, Scan, templates_of

LEEWAY = 2
"""The samples by which a path may seem to be out of its place, since arrivals between taps are rounded outwards."""

_WITNESSES = 3  # devices asked whether a frame is whole
_WEAKEST_WITNESS = 0.25  # of the strongest device's statistic
_SURE = 1.5  # the CFAR statistic for naming a device
_WATCHED = 4  # antennas, for a signal that joins a frame
_JOIN_MARGIN = 0.8  # of the least power that chance would leave at a frame's beginning
_LISTENING = 8  # antennas, for the search of a whole frame
_MAX_PROPOSALS = 8
_PATIENCE = 3  # frame times; the squelch takes two to learn the noise
_FEWEST_SYMBOLS = 8  # for a search that compares each with the next
_FEW_RAMPS = 2  # with more, a look costs too much to slide over noise


@dataclass(frozen=True)
class Found:
    """A frame's earliest arrival, whether its pilots are in every symbol, and who is near it but outside its guard.

    Each of those `out_of_slot` is a device, and the sample at which its own frame starts.
    """

    start: int
    whole: bool
    out_of_slot: tuple[tuple[int, int], ...] = ()


class _Member(NamedTuple):
    """A device's strongest path within a frame's guard."""

    statistic: float
    device: int
    lag: int


class FrameSearch:
    """Looks for a frame among `lags` starts at a time.

    Attributes:
        slack: how far before the place where a frame is expected a look should begin.
        lookback: how many samples before its first lag a look may read.
        lookahead: and how many after.
        patience: how many starts are worth looking at in vain, before `next_likely` is asked instead.
    """

    def __init__(self, link: Link) -> None:
        known = templates_of(link)
        self._link = link
        self.slack = link.guard_bins + DRIFT
        self.lags = known.lags
        self.lookback = 2 * link.delay_bins + self.lags
        self.lookahead = link.frame_samples + 2 * link.delay_bins + self.lags + known.size
        has_few_ramps = len(known.ramps) <= _FEW_RAMPS
        self.patience: float = _PATIENCE * link.frame_samples if has_few_ramps else 0
        if link.doppler_bins < _FEWEST_SYMBOLS or (known.is_sensitive and has_few_ramps):
            self.patience = math.inf
        self._few_antennas = replace(link, array=(min(link.antennas, _LISTENING), 1), positions=None)
        self._rivals = np.append([-1, 1], known.ambiguities)

    def look(self, read: Reader, first: int) -> Found | None:
        """The frame that has a path, or an ambiguity peak of one, among the `lags` starts from sample `first`."""
        scan = Scan(self._link, read, first)
        device, lag = divmod(int(scan.statistics.argmax()), self.lags)
        if not scan.statistics[device, lag] > 1:
            return None
        found, members = self._frame_of(read, scan, scan.locate(device, lag))
        if not found.out_of_slot:
            return found
        # The device that stood out most may itself be out of its slot. The most devices win, and then the earliest.
        places = sorted(place for _, place in found.out_of_slot)
        counts = [sum(self._is_in_slot(other - place) for other in places) for place in places]
        place = places[counts.index(max(counts))]
        is_better = (max(counts), -place) > (members, -found.start) and first <= place < first + self.lags
        return self._frame_of(read, scan, place)[0] if is_better else found

    def next_likely(self, read: Reader, first: int) -> tuple[int, bool]:
        """Where to look for the next frame, and whether there is one; from two frame times of samples.

        It needs no search over Doppler, and costs as much as a few looks, but is less sensitive than they are.
        """
        link = self._link
        search = _burst_search(link)
        matches = search.find(search.look(zero_if_not_finite(read(first, 2 * link.frame_samples))), thorough=True)
        if not matches:
            return first + link.frame_samples, False
        earliest = round(min(match.start for match in matches))
        return first + max(earliest - self.lags // 2, 0), True

    def is_joined(self, read: Reader, start: int) -> bool:
        """Whether the end of the frame at `start` holds a signal that its beginning lacks."""
        link = self._link
        frame = read(start, link.frame_samples)[:, :_WATCHED]
        arrived = link.guard_bins + LEEWAY  # every path has, by this sample
        quarter = link.frame_samples // 4
        end = covariance(frame[link.frame_samples - quarter :].copy())
        for count in (self.lags - self.slack - arrived, quarter // 2):  # up to where a look stops; and a finer test
            # One more than the root of the dimensions allows for a beginning so short that the law's edge is soft.
            lowest, _ = noise_edges((math.sqrt(len(end)) + 1) ** 2, count)
            if lowest:
                beginning = covariance(frame[arrived : arrived + count].copy())
                if not is_below(end, 1 / (_JOIN_MARGIN * lowest), beginning):
                    return True
        return False

    def latecomers(self, read: Reader, start: int) -> tuple[tuple[int, int], ...]:
        """Each device whose own frame starts within the one at `start` but past its guard, and where."""
        link = self._few_antennas

        def read_few(first: int, count: int) -> np.ndarray:
            return zero_if_not_finite(read(first, count)[:, : link.antennas])

        delays = range(link.guard_bins + LEEWAY + 1, link.frame_samples - self.slack - LEEWAY)
        likeliest: dict[int, int] = {}
        for device, delay in _burst_search(link).propose(read_few(start, 2 * link.frame_samples), thorough=False):
            likeliest.setdefault(device, delay)
        late = [(device, delay) for device, delay in likeliest.items() if delay in delays]
        found = []
        for device, delay in late[:_MAX_PROPOSALS]:
            scan = Scan(link, read_few, start + delay - self.lags // 2, only=device)
            lag = int(scan.statistics[device].argmax())
            # What follows lost samples is late too, but has no start.
            if scan.statistics[device, lag] > _SURE and scan.is_in_every_symbol(device, lag, may_be_cut=True):
                found.append((device, scan.locate(device, lag)))
        return tuple((device, place) for device, place in found if place - start in delays)

    def _frame_of(self, read: Reader, scan: Scan, anchor: int) -> tuple[Found, int]:
        """The frame that has a path at sample `anchor`, and how many devices are in it."""
        guard = self._link.guard_bins
        if not guard < anchor - scan.first < self.lags - guard:
            scan = Scan(self._link, read, anchor - self.lags // 2)
        is_on_taps = not templates_of(self._link).is_sensitive
        lag = _earliest(scan.statistics, anchor - scan.first, guard, self._rivals, is_on_taps)
        start = scan.first + lag
        members = []
        out_of_slot = []
        for device in np.flatnonzero(scan.statistics.max(axis=1) > 1).tolist():
            row = scan.statistics[device].tolist()
            in_guard = max(row[lag : lag + guard + 1])
            members.append(_Member(in_guard, device, row.index(in_guard, lag)))
            peak = row.index(max(row))
            if row[peak] > _SURE and not self._is_in_slot(peak - lag):
                place = scan.locate(device, peak)
                if not self._is_in_slot(place - start):
                    out_of_slot.append((device, place))
        if not _is_whole(scan, members):
            return Found(start, whole=False), 0
        return Found(start, True, tuple(out_of_slot)), len(members) - len(out_of_slot)

    def _is_in_slot(self, delay: int) -> bool:
        return -LEEWAY <= delay <= self._link.guard_bins + LEEWAY


def _is_whole(scan: Scan, members: list[_Member]) -> bool:
    """Lost samples break every device's pilots, whereas a fade is one device's own. So one strong witness is enough."""
    witnesses = sorted(members, reverse=True)[:_WITNESSES]
    strong = (one for one in witnesses if one.statistic >= _WEAKEST_WITNESS * witnesses[0].statistic)
    return any(scan.is_in_every_symbol(one.device, one.lag) for one in strong)


@lru_cache(maxsize=2)
def _burst_search(link: Link) -> BurstSearch:
    """It is never told of the noise, so it keeps no state and can be shared."""
    return BurstSearch(link, 1)


@kernel
def _earliest(statistics: np.ndarray, anchor: int, guard: int, rivals: np.ndarray, is_on_taps: bool) -> int:
    """The lag of the earliest path within `guard` of the one at `anchor`, from the statistics [device, lag].

    A path stands above its `rivals`: the lags beside it, and those of which it could be an ambiguity peak. The
    statistics are on taps unless they were also taken between them.
    """
    devices, lags = statistics.shape
    earliest = anchor + 1
    latest = anchor
    spills = False  # the earliest path also shows on the tap before
    for lag in range(max(anchor - guard, 0), lags):
        for device in range(devices):
            is_path = statistics[device, lag] > 1 and lag <= earliest + guard
            for rival in rivals:
                if is_path and 0 <= lag + rival < lags:
                    is_path = statistics[device, lag] >= statistics[device, lag + rival]
            if is_path:
                earliest = min(earliest, lag)
                latest = lag
                spills |= lag == earliest and lag > 0 and statistics[device, lag - 1] > 1
    if earliest > anchor:
        return anchor
    # A path between two taps shows on both. The frame starts on the earlier, if the latest path still fits.
    return earliest - 1 if is_on_taps and spills and latest - earliest < guard else earliest
