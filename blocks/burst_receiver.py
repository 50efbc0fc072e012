"""Devices with no common clock, at any Doppler."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from blocks.notices.log import notify
from blocks.runtime.block import Port
from blocks.runtime.frame import MISSED, Domain, Frame, no_grid
from blocks.stream.base import Run, StreamBlock
from blocks.stream.cut_bursts import CutBursts
from blocks.stream.nan_blanker import NanBlanker
from otfs_dsp import Detection, Device, InputError, Link, Packet
from otfs_dsp.angle import to_angle
from otfs_dsp.bursts.burst import Burst
from otfs_dsp.bursts.sic import DEPTH, SicReceiver
from otfs_dsp.compact import CompactDetection
from otfs_dsp.diagnostics.diagnosis import UNEXPLAINED
from otfs_dsp.frontend.cleaning import check_calibration
from otfs_dsp.metrics import decibels
from otfs_dsp.modem import demodulate
from otfs_dsp.resample import oversampling
from otfs_dsp.shared_pilots import from_air, id_warning
from otfs_dsp.sync.search_effort import lacks_its_beams, search_cost_db

log = logging.getLogger("otfs")

_LEEWAY = 2  # samples that a whole burst may seem to stick out of a capture, by an error in its timing
_BATCH = 16  # frames; as many as an edge queues at its sending end
_CROWDED = (
    "too many bursts fail to decode, as in a crowd or with the wrong code_rate; "
    "some were left untried in {:.0%} of the latest frame times"
)


class BurstReceiver(StreamBlock):
    """From a stream to packets: finds each burst's device, time and Doppler, decodes it, and cancels it.

    It gives a frame of detections for each burst, in order of arrival, at most 7 frame times after the burst has
    ended. `sample_start` is the centre of its first pulse. The size of the chunks makes no difference. On a slotted
    link, bursts that share a frame come together.

    If the stream carries its truth, a burst that was missed gives a frame with that truth and no device, for scoring.

    Args:
        link: with `shared_pilots`, each device is reported with the id that its packet carries.
        sample_rate: the stream's, a whole multiple of the link's. By default it is the least that covers the band.
        source_rate: if the stream was resampled, this makes `sample_start` count the samples of the original.
        aligned: on a slotted link, frames start at multiples of their length.
        calibration: each antenna's complex gain, by which its samples are divided.
        decode: if false, packets are left out of the results. They are still decoded, since cancelling needs them.
        grids: if false, a frame has no samples, and its channel estimate is made only when asked for. That is
            cheaper to make, and far cheaper to send.

    Attributes:
        warns: say so if the stream ends with nothing found.
        wanted: the range of `sample_start` for which frames are given. Other bursts are only cancelled.
    """

    warns = True
    wanted: tuple[float, float] = (-math.inf, math.inf)
    _memory_frame_times = DEPTH + 4  # how far back its input is still needed: the delay, a burst, and two to lead in

    def __init__(
        self,
        link: Link,
        sample_rate: float | None = None,
        *,
        source_rate: float | None = None,
        aligned: bool = False,
        calibration: np.ndarray | None = None,
        decode: bool = True,
        grids: bool = True,
    ) -> None:
        sample_rate = sample_rate or oversampling(link) * link.sample_rate
        self._ratio = max(round(sample_rate / link.sample_rate), 1)
        if not math.isclose(sample_rate, self._ratio * link.sample_rate):
            raise InputError("bursts are received at a whole multiple of the link's rate: put a Resampler before")
        if link.doppler_bins < 2:
            raise InputError("the search for bursts compares their symbols, so doppler_bins must be at least 2")
        if aligned and not link.slotted:
            raise InputError("the bursts of an unslotted link are not aligned")
        self.input = Port(Domain.STREAM, link, None if self._ratio == 1 else sample_rate)
        self.output = Port(Domain.DETECTIONS, link)
        self.link = link
        self.aligned = aligned
        self.decode = decode
        self.grids = grids
        self._correction = None if calibration is None else 1 / check_calibration(link, calibration)
        self._to_source = (source_rate or sample_rate) / sample_rate
        self.start()

    def start(self) -> None:
        super().start()
        self.count = 0
        self._blanker = NanBlanker(self._to_source)
        self._cuts = CutBursts(self._ratio * self.link.frame_samples, self._to_source)

    def begin_run(self, run: Run) -> None:
        first, last = (self._time(run, edge / self._to_source) for edge in self.wanted)
        self._sic = SicReceiver(self.link, self._ratio, (first, last))
        self._cuts.begin_run(run)
        if lacks_its_beams(self.link):
            cost = f"so bursts need up to {search_cost_db(self.link):g} dB more"
            notify("arrays too wide to scan", f"the array has too many beams to search, {cost}", subject=())

    def extend_run(self, run: Run, chunk: Frame) -> Iterator[Frame]:
        samples = self._blanker.blank(chunk)
        if self._correction is not None:
            samples = samples * self._correction
        starved_before = self._sic.budget.starved
        yield from _in_batches(self._frames(run, self._sic.push(samples)))
        starved = self._sic.budget.starved - starved_before
        if starved:
            text = _CROWDED.format(self._sic.budget.starved / self._sic.budget.slots)
            notify("crowded frame times", text, place=self._place(run, self._sic.settled), count=starved)
        self._name_leftovers(run)
        self._cuts.settle(self._position(run, self._sic.settled))

    def end_run(self, run: Run) -> Iterator[Frame]:
        yield from self._frames(run, self._sic.finish())
        self._name_leftovers(run)
        del self._sic  # it holds many frame times of samples

    def finish(self) -> Iterator[Frame | None]:
        yield from super().finish()
        self._cuts.finish()
        if self.warns and not self.count:
            log.warning("no burst was found; %s", UNEXPLAINED)

    def _name_leftovers(self, run: Run) -> None:
        while self._sic.leftovers:
            first, snr, (oy, oz) = self._sic.leftovers.pop(0)
            place = self._place(run, first / self._ratio)
            whence = f" in its beam, from the direction {oy:+.2f} {oz:+.2f}," if self.link.antennas > 1 else ""
            text = f"near sample {place}, power {decibels(snr):.0f} dB over the noise{whence} is left undecoded"
            notify("frame times with undecoded power", text, place=place)

    def _frames(self, run: Run, groups: Iterator[list[Burst]]) -> Iterator[Frame]:
        """The frames of some groups of bursts, with those of the true bursts that were missed in their places."""
        for group in groups:
            arrival = min(burst.arrival for burst in group)
            if self._is_cut(run, arrival):
                position = self._position(run, arrival)
                group = [burst for burst in group if self._cuts.admit(burst.pilot, position, burst.payload)]
            if group:
                yield from self._missed(run, arrival - self.link.symbol_samples)
                yield self._frame(run, group, arrival)
                self.count += 1
        yield from self._missed(run, self._sic.settled - self.link.symbol_samples)

    def _is_cut(self, run: Run, arrival: float) -> bool:
        """Whether a burst sticks out of its run, at either end."""
        end = arrival + self.link.frame_samples - self.link.guard_bins
        return max(-arrival, end - self._time(run, run.end)) > _LEEWAY

    def _frame(self, run: Run, group: list[Burst], arrival: float) -> Frame:
        """The frame of the bursts that share one. The first of them arrives at the time `arrival`."""
        link = self.link
        start = round(arrival / link.frame_samples) * link.frame_samples if self.aligned else arrival
        sample_start = self._place(run, start)
        position = sample_start / self._to_source
        origin = self._time(run, position)

        found = [self._device(burst, origin, sample_start) for burst in sorted(group, key=lambda burst: burst.pilot)]
        devices = [device for device, _ in found]
        noise_variance = group[0].noise_variance(self._sic.residual(group[0]), origin)
        return Frame(
            link,
            Domain.DETECTIONS,
            self._grid(group, origin) if self.grids else no_grid(link),
            self.count,
            sample_start,
            truth=run.timeline.take(position, self._true_bursts(run, devices[0], arrival)),
            detection=self._detection(devices, [signature for _, signature in found], noise_variance),
            tags=run.timeline.tags(position, position + self._ratio * link.frame_samples),
            time_ns=run.timeline.time_ns(position),
        )

    def _device(self, burst: Burst, origin: float, place: int) -> tuple[Device, np.ndarray]:
        """A burst as it is reported in the frame at `origin`, and what multiplies its paths at each antenna."""
        device, signature = burst.device(origin)
        device = from_air(self.link, Device(device.id, device.paths, Packet(burst.payload)))
        warning = id_warning(self.link, device)
        if warning:
            notify("ids beyond the fleet", warning, place=place)
        return device if self.decode else replace(device, packet=None), signature

    def _detection(
        self, devices: list[Device], signatures: list[np.ndarray], noise_variance: float | None
    ) -> Detection:
        stacked = np.array(signatures, np.complex64).reshape(len(devices), self.link.antennas)
        compact = CompactDetection(tuple(devices), noise_variance, link=self.link, signatures=stacked)
        return Detection(compact.devices, compact.channel, noise_variance) if self.grids else compact

    def _grid(self, group: list[Burst], origin: float) -> np.ndarray:
        """The frame at `origin` with every other burst cancelled: [l, k, ay, az]."""
        samples = group[0].frame(origin, self._sic.residual(group[0]))
        for burst in group[1:]:
            samples += burst.frame(origin)
        return to_angle(demodulate(self.link, samples.reshape(-1, *self.link.array)))

    def _true_bursts(self, run: Run, device: Device, arrival: float) -> list[tuple[float, int]]:
        """The arrivals in the stream's truth that a frame stands for, given its first device."""
        link = self.link
        before = self._position(run, arrival + link.symbol_samples)
        near = run.timeline.arrivals(before)
        if link.slotted:
            return near
        if device.id is not None:
            return [burst for burst in near if burst[1] == device.id][:1]
        on_pilot = run.timeline.arrivals(before, device.pilot)
        return sorted(on_pilot, key=lambda burst: abs(burst[0] - self._position(run, arrival)))[:1]

    def _missed(self, run: Run, before: float) -> Iterator[Frame]:
        """A frame for each true burst that arrived before this time, and was not found."""
        link = self.link
        for position, device in run.timeline.arrivals(self._position(run, before)):
            truth = run.timeline.take(position, [(position, device)])
            if self.wanted[0] <= position * self._to_source < self.wanted[1]:
                yield Frame(
                    link,
                    Domain.DETECTIONS,
                    np.zeros(Domain.DETECTIONS.shape(link)) if self.grids else no_grid(link),
                    self.count,
                    max(round(position * self._to_source), 0),
                    truth=truth,
                    detection=self._detection([], [], None),
                    tags={MISSED: True},
                    time_ns=run.timeline.time_ns(position),
                )

    def _position(self, run: Run, time: float) -> float:
        """From samples of the link since a run began, to the stream's own count."""
        return run.origin + time * self._ratio

    def _place(self, run: Run, time: float) -> int:
        """From samples of the link since a run began, to the source's count."""
        return max(round(self._position(run, time) * self._to_source), 0)

    def _time(self, run: Run, position: float) -> float:
        """The inverse of `_position`."""
        return (position - run.origin) / self._ratio


def _in_batches(frames: Iterator[Frame]) -> Iterator[Frame]:
    """The same frames, several at a time, so that the code that takes them stays in the cache."""
    while batch := list(islice(frames, _BATCH)):
        yield from batch
