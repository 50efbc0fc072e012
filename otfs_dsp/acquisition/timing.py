"""Where a frame starts in a stream."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from otfs_dsp.acquisition.burst_search import BurstSearch
from otfs_dsp.acquisition.gate import relative_extremes, scatter
from otfs_dsp.acquisition.pilot_scan import DRIFT, Reader, Scan, templates_of
from otfs_dsp.kernels.memory import empty
from otfs_dsp.link import Link

_WITNESSES = 3  # devices asked whether a frame is whole
_SURE = 1.5  # the evidence for naming a device
_WATCHED = 4  # antennas, for a signal that joins a frame
_MOST_PROPOSALS = 8
LEEWAY = 2
"""The samples by which a path may seem to be out of its place, since arrivals between taps are rounded outwards."""


@dataclass(frozen=True)
class Found:
    """A frame's earliest arrival, whether its pilots are in every symbol, and who is near it but outside its guard.

    Each of the `strays` is a device, and the sample at which its own frame starts.
    """

    start: int
    whole: bool
    strays: tuple[tuple[int, int], ...] = ()


class FrameSearch:
    """Looks for a frame among `lags` starts at a time.

    Attributes:
        slack: how far before the place where a frame is expected a look should begin.
        lookback: how many samples before its first lag a look may read.
        lookahead: and how many after.
        is_wide: the link has so many Dopplers that it pays to ask `next_likely` where to look.
    """

    def __init__(self, link: Link) -> None:
        self._link, known = link, templates_of(link)
        self.slack = link.guard_bins + DRIFT
        self.lags = known.lags
        self.lookback = 2 * link.delay_bins + self.lags
        self.lookahead = link.frame_samples + 2 * link.delay_bins + self.lags + known.size
        self.is_wide = len(known.ramps) > 2
        self._rivals = np.append([-1, 1], known.ghosts)

    def look(self, read: Reader, first: int) -> Found | None:
        """The frame that has a path, or a ghost of one, among the `lags` starts from sample `first`."""
        read = self._normalised(read, first)
        scan = Scan(self._link, read, first)
        device, lag = divmod(int(scan.evidence.argmax()), self.lags)
        if not scan.evidence[device, lag] > 1:
            return None
        found, members = self._frame_of(read, scan, scan.locate(device, lag))
        if not found.strays:
            return found
        # The device that stood out most may itself be the stray. The most devices win, and then the earliest.
        places = sorted(place for _, place in found.strays)
        counts = [sum(not self._is_stray(other - place) for other in places) for place in places]
        place = places[counts.index(max(counts))]
        is_better = (max(counts), -place) > (members, -found.start) and first <= place < first + self.lags
        return self._frame_of(read, scan, place)[0] if is_better else found

    def next_likely(self, read: Reader, first: int) -> tuple[int, bool]:
        """Where to look for the next frame, with no search over Doppler; and whether there is one.

        It reads no further than a look does, and so sees enough of the frames that start within a quarter of one.
        """
        link = self._link
        samples = np.pad(read(first, link.frame_samples), ((0, link.frame_samples), (0, 0)))
        proposals = self._bursts.propose(np.nan_to_num(samples, posinf=0, neginf=0), thorough=True)
        places = [at for _, at in proposals[:_MOST_PROPOSALS] if at <= link.frame_samples // 4]
        if places:
            return first + max(min(places) - self.lags // 2, 0), True
        return first + link.frame_samples // 4 + 1, False

    def is_joined(self, read: Reader, start: int) -> bool:
        """Whether the end of the frame at `start` holds a signal that its beginning lacks."""
        link = self._link
        frame, early = read(start, link.frame_samples)[:, :_WATCHED], link.guard_bins + LEEWAY
        quarter = max(link.frame_samples // 4, 1)
        end = scatter(frame[-quarter:]) / quarter
        for count in (self.lags - self.slack - early, quarter // 2):  # what a look did not cover; and a finer test
            chance = max(1 - (math.sqrt(len(end)) + 1) / math.sqrt(max(count, 1)), 0) ** 2
            if chance and relative_extremes(scatter(frame[early : early + count]) / count, end)[0] < 0.8 * chance:
                return True
        return False

    def latecomers(self, read: Reader, start: int) -> tuple[tuple[int, int], ...]:
        """Each device whose own frame starts within the one at `start` but past its guard, and where."""
        link, found = self._link, []
        samples = np.nan_to_num(read(start, 2 * link.frame_samples), posinf=0, neginf=0)
        delays = range(link.guard_bins + LEEWAY + 1, link.frame_samples - self.slack - LEEWAY)
        proposals = self._bursts.propose(samples, thorough=False) if link.doppler_bins > 1 else []
        for device, delay in [proposal for proposal in proposals if proposal[1] in delays][:_MOST_PROPOSALS]:
            first = start + delay - self.lags // 2
            scan = Scan(link, self._normalised(read, first), first, only=device)
            lag = int(scan.evidence[device].argmax())
            if scan.evidence[device, lag] > _SURE and (place := scan.locate(device, lag)) - start in delays:
                found.append((device, place))
        return tuple(found)

    def _frame_of(self, read: Reader, scan: Scan, anchor: int) -> tuple[Found, int]:
        """The frame that has a path at sample `anchor`, and how many devices are in it."""
        guard = self._link.guard_bins
        if not guard < anchor - scan.first < self.lags - guard:
            scan = Scan(self._link, read, anchor - self.lags // 2)
        heard = np.flatnonzero((scan.evidence > 1).any(axis=1))
        evidence = scan.evidence[heard]
        lag = self._earliest(evidence, anchor - scan.first)
        # Lost samples break every device's pilots, whereas a fade within the frame is one device's own.
        inside = scan.evidence[:, lag : lag + guard + 1]
        strengths, start = inside.max(axis=1), scan.first + lag
        witnesses = (u for u in np.argsort(-strengths)[:_WITNESSES] if strengths[u] >= strengths.max() / 4)
        if not any(scan.is_in_every_symbol(u, lag + inside[u].argmax()) for u in witnesses):
            return Found(start, whole=False), 0
        peaks = zip(heard.tolist(), evidence.argmax(axis=1).tolist(), strict=True)
        places = [
            (u, scan.locate(u, at)) for u, at in peaks if self._is_stray(at - lag) and scan.evidence[u, at] > _SURE
        ]
        strays = tuple((u, place) for u, place in places if self._is_stray(place - start))
        return Found(start, True, strays), len(heard) - len(strays)

    @cached_property
    def _bursts(self) -> BurstSearch:
        return BurstSearch(self._link, 1)

    def _is_stray(self, delay: int) -> bool:
        return not -LEEWAY <= delay <= self._link.guard_bins + LEEWAY

    def _normalised(self, read: Reader, first: int) -> Reader:
        """A reader of all that one look may read, scaled to a peak of 1, with any NaN or infinity as zero."""
        origin = first - self.lookback
        parts = read(origin, self.lookback + self.lookahead).view(np.float32)
        if not np.isfinite(peak := max(parts.max(), -parts.min())):
            parts = np.nan_to_num(parts, posinf=0, neginf=0)
            peak = np.abs(parts).max()
        scaled = np.divide(parts, max(peak, np.float32(1e-30)), out=empty(parts.shape, np.float32))
        return lambda start, length: scaled.view(np.complex64)[start - origin :][:length]

    def _earliest(self, evidence: np.ndarray, anchor: int) -> int:
        """The lag of the earliest path within Mg of the path at `anchor`, from the evidence [device, lag]."""
        guard, edge = self._link.guard_bins, self._link.delay_bins + 1
        padded = np.zeros((len(evidence), self.lags + 2 * edge), np.float32)
        padded[:, edge:-edge] = evidence
        devices, lags = np.nonzero(evidence > 1)
        rivals = padded[devices[:, None], edge + lags[:, None] + self._rivals]
        is_path = (evidence[devices, lags] >= rivals.max(axis=1)) & (lags >= anchor - guard)
        lags, before = lags[is_path], rivals[is_path, 0]
        if not len(lags) or (earliest := int(lags.min())) > anchor:
            return anchor
        # A path between two taps shows on both. The frame starts on the earlier, if the latest path still fits.
        latest = lags[lags <= earliest + guard].max()
        spills = (before[lags == earliest] > 1).any() and latest - earliest < guard
        return earliest - 1 if spills else earliest
