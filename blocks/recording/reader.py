"""A recording as frames."""

import json
import logging
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from blocks.recording.dataset import DATA, Dataset, Segment
from blocks.runtime import metadata
from blocks.runtime.block import Port
from blocks.runtime.frame import Domain, Frame
from otfs_dsp import InputError, Link
from otfs_dsp.acquisition.resample import check_coverage

log = logging.getLogger("otfs")


class Recording:
    """One dataset, or those of a collection side by side.

    Attributes:
        name: for messages.
        channels: of all the datasets together.
        sample_rate: None if the metadata does not say.
    """

    def __init__(self, datasets: Sequence[Dataset], name: str | None = None) -> None:
        self.datasets = datasets
        self.name = name or datasets[0].name
        self.channels = sum(dataset.channels for dataset in datasets)
        rates = sorted({dataset.sample_rate for dataset in datasets if dataset.sample_rate})
        if len(rates) > 1:
            raise InputError(f"{self.name}: its recordings have different sample rates, {rates[0]:g} to {rates[-1]:g}")
        self.sample_rate = rates[0] if rates else None

    @property
    def is_ours(self) -> bool:
        """Whether it says, in the `otfs` extension, what domain it holds."""
        return len(self.datasets) == 1 and "otfs:domain" in self.datasets[0].fields

    @property
    def segments(self) -> list[Segment]:
        """The captures of the first dataset."""
        return self._segments[0]

    @property
    def length(self) -> int:
        """The number of time steps that every channel has."""
        return min(sum(segment.count for segment in segments) for segments in self._segments)

    @property
    def frequency_hz(self) -> float | None:
        """The centre frequency, if the metadata gives one."""
        return self.datasets[0].frequency_hz

    def port(self, link: Link | None = None) -> Port:
        """The frames that it gives under `link`, or under its own. Refuses a recording that cannot be replayed."""
        for dataset in self.datasets:
            _check_data(dataset)
        fields = self.datasets[0].fields
        domain = metadata.read_domain(fields) if self.is_ours else Domain.STREAM
        if link is None and "otfs:link" not in fields:
            raise InputError(f"{self.name} does not carry its link parameters; give a link file (--config)")
        link = link or metadata.read_link(fields)
        if self.channels != (needed := metadata.channels(link, domain)):
            whose = "devices" if domain is Domain.WAVEFORMS else f"{link.array[0]} x {link.array[1]} antennas"
            raise InputError(f"{self.name} has {self.channels} channels, but the link's {whose} need {needed}")
        if not self.length:
            raise InputError(f"{self.name} holds no samples")
        rate = self.sample_rate or link.sample_rate
        if abs(rate / link.sample_rate - 1) < 1e-9:
            rate = link.sample_rate
        if domain is Domain.STREAM:
            if len({segment.frequency_hz for segment in self.segments} - {None}) > 1:
                raise InputError(f"{self.name} is retuned between its captures; replay needs one centre frequency")
            check_coverage(link, rate, self.frequency_hz)
        elif fields.get("otfs:shape", list(domain.shape(link))) != list(domain.shape(link)) or rate != link.sample_rate:
            raise InputError(
                f"{self.name} was recorded with another link: {metadata.read_link(fields).difference(link)}"
            )
        return Port(domain, link, None if rate == link.sample_rate else rate)

    def frame_count(self, link: Link, domain: Domain) -> int:
        """How many frames' worth of samples there are; an upper limit for detections."""
        return int(self.length * link.sample_rate / (self.sample_rate or link.sample_rate) + 1e-6) // _steps(
            link, domain
        )

    def frames(self, link: Link, domain: Domain, sample_rate: float | None) -> Iterator[Frame]:
        """The annotated frames, and then whatever the annotations do not cover."""
        if any(map(Dataset.is_cut, self.datasets, self._segments)):
            log.warning("%s: the data is cut short, in the middle of a sample", self.name)
        if any(sum(segment.count for segment in segments) > self.length for segments in self._segments):
            log.warning("%s: the channels differ in length; using the first %d samples", self.name, self.length)
        position = number = start = 0
        for notes in self._notes(link, domain) if self.is_ours else ():
            position = notes.position + notes.count + notes.channel_count(link, domain)
            if position > self.length:
                log.warning("%s: the data is cut short; frame %d and any later are missing", self.name, notes.number)
                return
            data = self.read(notes.position, position - notes.position)
            yield notes.frame(link, domain, data[: notes.count], data[notes.count :], sample_rate)
            number, start = notes.number + 1, notes.sample_start + link.frame_samples
        if domain is Domain.STREAM:
            yield from self._chunks(link, sample_rate, position)
            return
        steps = _steps(link, domain)
        while position + steps <= self.length and domain is not Domain.DETECTIONS:
            yield Frame(link, domain, self.read(position, steps).reshape(domain.shape(link)), number, start)
            position, number, start = position + steps, number + 1, start + link.frame_samples
        if position < self.length:
            log.warning("%s: the last %d samples are not a whole frame", self.name, self.length - position)

    def read(self, position: int, count: int) -> np.ndarray:
        """Time steps from this one: complex64 [time, channel]."""
        columns = [_read(*pair, position, count) for pair in zip(self.datasets, self._segments, strict=True)]
        return columns[0] if len(columns) == 1 else np.hstack(columns)

    @cached_property
    def _segments(self) -> list[list[Segment]]:
        return [dataset.segments() for dataset in self.datasets]

    def _chunks(self, link: Link, sample_rate: float | None, first: int) -> Iterator[Frame]:
        number, size, length = 0, link.frame_samples, self.length
        for segment in self.segments:
            stop = min(segment.position + segment.count, length)
            for position in range(max(segment.position, first), stop, size):
                lost = segment.lost if position == segment.position else 0
                if lost:
                    log.warning("%s: %d samples are missing before sample %d", self.name, lost, position)
                samples, start = (
                    self.read(position, min(size, stop - position)),
                    self.datasets[0].first_index + position,
                )
                yield Frame(link, Domain.STREAM, samples, number, start, lost, sample_rate)
                number += 1

    def _notes(self, link: Link, domain: Domain) -> Iterator[metadata.FrameNotes]:
        dataset = self.datasets[0]
        if dataset.fields.get("otfs:unfinished"):
            log.warning("%s was never closed; replaying the frames that were written", self.name)
        groups = (
            _journal(dataset) if dataset.journal else (group for _, group in groupby(dataset.annotations(), _start))
        )
        return filter(None, (metadata.read_notes(group, link, domain) for group in groups))


def _check_data(dataset: Dataset) -> None:
    if dataset.component and not dataset.is_complex:
        raise InputError(f"{dataset.name} is real-valued ({dataset.datatype}); the receiver needs complex IQ")
    if dataset.data is None:
        if dataset.fields.get("core:metadata_only"):
            raise InputError(f"{dataset.name} is metadata only, and has no samples")
        raise InputError(f"the data file {dataset.fields.get('core:dataset') or dataset.name + DATA} is missing")


def _steps(link: Link, domain: Domain) -> int:
    """The time steps in one frame."""
    return link.frame_samples if len(domain.shape(link)) == 2 else link.delay_bins * link.doppler_bins


def _read(dataset: Dataset, segments: list[Segment], position: int, count: int) -> np.ndarray:
    pieces: list[np.ndarray] = []
    index = bisect_right(segments, position, key=lambda segment: segment.position) - 1
    while count or not pieces:
        segment = segments[index]
        taken = min(count, segment.position + segment.count - position)
        pieces.append(dataset.read(segment.byte + (position - segment.position) * dataset.step_bytes, taken))
        position, count, index = position + taken, count - taken, index + 1
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


def _start(annotation: Any) -> Any:
    return annotation.get("core:sample_start") if isinstance(annotation, dict) else None


def _journal(dataset: Dataset) -> Iterator[list[Any]]:
    """Each frame's annotations, up to the line that was being written."""
    assert dataset.journal
    with dataset.journal.open() as file:
        for line in file:
            try:
                yield list(json.loads(line))
            except (ValueError, TypeError, RecursionError):
                return
