"""A recording as frames."""

import json
import logging
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from blocks.notices.log import notify
from blocks.recording.dataset import Dataset, Reader
from blocks.recording.fields import number
from blocks.recording.settings import Given, choose_rate, choose_setup
from blocks.recording.spatial import Elements
from blocks.recording.streams import Alignment, Recording, Span
from blocks.runtime import metadata
from blocks.runtime.block import Port
from blocks.runtime.frame import Domain, Frame
from blocks.runtime.metadata import FrameNotes
from blocks.stream.clock import time_after
from otfs_dsp import InputError, Link
from otfs_dsp.resample import check_coverage, coverage_caution

log = logging.getLogger("otfs")

_IN_TIME = (Domain.STREAM, Domain.ANTENNA_IQ)  # the domains whose captures follow the radio's clock
_PHASE = "spatial:phase_offset"
_CHUNK_VALUES = 1 << 17  # a judgement: 1 MiB, beside which the fixed cost of a message is small
_MAX_CHUNK_FRAMES = 16  # as many as an edge between hosts is sure to accept


class Playback:
    """A recording under `link`, or under its own. Refuses one that cannot be replayed.

    Attributes:
        port: the frames that it gives.
        setup: its rate, centre, clock and sample type, and where each came from.
        sample_rate: the rate that it is taken to have.
        frequency_hz: the centre frequency, if it is known.
        cautions: what the user should know about how it is read.
    """

    def __init__(self, recording: Recording, link: Link | None, given: Given) -> None:
        self.recording = recording
        self.name = recording.name
        self._start_ns = given.start_ns
        for dataset in recording.datasets:
            dataset.check()
        self._fields = recording.datasets[0].fields
        self.domain = metadata.read_domain(self._fields) if recording.is_ours else Domain.STREAM
        self.link = self._checked_link(link)
        self.sample_rate = choose_rate(recording, self.link, given).value
        self.port = Port(
            self.domain, self.link, None if self.sample_rate == self.link.sample_rate else self.sample_rate
        )
        self.alignment = self._aligned()
        first_time_ns = next((span.time_ns for span in self.alignment.spans if span.time_ns is not None), None)
        self.setup, doubts = choose_setup(recording, self.link, given, first_time_ns)
        centre = self.setup.frequency_hz
        self.frequency_hz = None if centre.is_assumed and not recording.frequency_hz else centre.value
        self.cautions = [*recording.cautions(), *self.alignment.cautions, *doubts]
        if self.domain is Domain.STREAM:
            self._check_stream(given)
        else:
            self._check_frames(given)
        self._has_antennas = self.domain in (*_IN_TIME, Domain.DELAY_DOPPLER)
        self._order = self._arrange() if self._has_antennas else None

    @property
    def frame_count(self) -> int:
        """How many frames' worth of samples there are; an upper limit for detections."""
        return int(self.alignment.length * self.link.sample_rate / self.sample_rate + 1e-6) // self._steps

    def frames(self) -> Iterator[Frame]:
        """The annotated frames, and whatever the annotations do not cover."""
        with ExitStack() as stack:
            readers = [stack.enter_context(dataset.reader()) for dataset in self.recording.datasets]
            yield from self._frames(readers)

    def samples(self) -> Iterator[np.ndarray]:
        """The time steps alone, a frame's length at a time, with no word of gaps or annotations."""
        length = self.alignment.length
        size = self.link.frame_samples
        with ExitStack() as stack:
            readers = [stack.enter_context(dataset.reader()) for dataset in self.recording.datasets]
            for position in range(0, length, size):
                yield self._read(readers, position, min(size, length - position))

    @property
    def _steps(self) -> int:
        """The time steps in one frame."""
        link = self.link
        return link.frame_samples if len(self.domain.shape(link)) == 2 else link.delay_bins * link.doppler_bins

    @property
    def _chunk_samples(self) -> int:
        """The time steps in a chunk of a stream. Ours goes on in chunks of one frame's length, as it was recorded."""
        length = self.link.frame_samples
        frames = min(_CHUNK_VALUES // (length * self.link.antennas), _MAX_CHUNK_FRAMES)
        return length if self.recording.is_ours else length * max(frames, 1)

    def _checked_link(self, given: Link | None) -> Link:
        if given is None and "otfs:link" not in self._fields:
            raise InputError(f"{self.name} does not carry its link parameters; give a link file (--config)")
        link = given or metadata.read_link(self._fields)
        channels = self.recording.channels
        needed = metadata.channels(link, self.domain)
        if channels != needed:
            whose = "devices" if self.domain is Domain.WAVEFORMS else f"{link.array[0]} x {link.array[1]} antennas"
            raise InputError(f"{self.name} has {channels} channels, but the link's {whose} need {needed}")
        return link

    def _aligned(self) -> Alignment:
        alignment = Alignment(self.recording, self.sample_rate)
        if not alignment.length:
            apart = " that all of its channels have at once" if all(alignment.segments) else ""
            raise InputError(f"{self.name} holds no samples{apart}")
        return alignment

    def _check_stream(self, given: Given) -> None:
        """Refuse a stream that is retuned, or that does not cover the link's band; warn if it barely does."""
        if not given.frequency_hz:
            self.recording.check_tuning(self.alignment.segments)
        try:
            check_coverage(self.link, self.sample_rate, self.frequency_hz)
        except InputError as error:
            raise InputError(f"{error}. {self.setup.sentence()}") from None
        caution = coverage_caution(self.link, self.sample_rate, self.frequency_hz)
        if caution:
            self.cautions.append(f"{self.name}: {caution}")

    def _check_frames(self, given: Given) -> None:
        """Refuse frames that are not this link's: unlike a stream, they cannot be resampled or shifted."""
        shape = list(self.domain.shape(self.link))
        if self._fields.get("otfs:shape", shape) != shape or self.sample_rate != self.link.sample_rate:
            difference = metadata.read_link(self._fields).difference(self.link)
            raise InputError(f"{self.name} was recorded with another link: {difference}")
        if given.frequency_hz and self.frequency_hz != self.link.carrier_hz:
            raise InputError(
                f"{self.name} holds frames of {self.domain}; only a stream can have another centre frequency"
            )

    def _arrange(self) -> np.ndarray | None:
        """The channel that is each of the link's antennas, unless they are in order."""
        recording = self.recording
        for dataset in recording.datasets:
            if len({number(capture, _PHASE) is None for capture in dataset.captures}) > 1:
                self.cautions.append(f"{dataset.name}: only some captures give {_PHASE}; it is 0 in the others")
        elements = Elements(self.name, recording.datasets, recording.shared)
        if recording.is_ours and not elements.are_at(self.link) and _only_repeats_its_link(self._fields, elements):
            self.cautions.append(f"{self.name} was recorded with another array geometry; the given link's is used")
            return None
        order = elements.order(self.link)
        self.cautions += elements.cautions
        return None if (order == np.arange(len(order))).all() else order

    def _frames(self, readers: list[Reader]) -> Iterator[Frame]:
        length = self.alignment.length
        position = 0  # after the last annotated frame
        last = None
        shift_ns = None  # from the recording's own clock to the start that the user gave
        for notes in self._notes():
            if self.domain is Domain.STREAM and last and notes.position > position:
                yield from self._chunks(readers, position, min(notes.position, length), last)
            position = notes.position + notes.count + notes.channel_count(self.link, self.domain)
            if position > length:
                log.warning("%s: the data is cut short; frame %d and any later are missing", self.name, notes.number)
                return
            if notes.time_ns is None:
                notes = replace(notes, time_ns=self._time(notes.position, notes.sample_start, last))
            elif self._start_ns is not None:
                shift_ns = self._start_ns - notes.time_ns if shift_ns is None else shift_ns
                notes = replace(notes, time_ns=notes.time_ns + shift_ns)
            data = self._read(readers, notes.position, position - notes.position)
            yield notes.frame(self.link, self.domain, data[: notes.count], data[notes.count :], self.port.sample_rate)
            last = notes
        if self.domain is Domain.STREAM:
            yield from self._chunks(readers, position, length, last)
        else:
            yield from self._bare_frames(readers, position, last)

    def _bare_frames(self, readers: list[Reader], position: int, last: FrameNotes | None) -> Iterator[Frame]:
        """The whole frames from this step on, which have no annotations. They follow the `last` that had."""
        length = self.alignment.length
        while position + self._steps <= length and self.domain is not Domain.DETECTIONS:
            count = last.number + 1 if last else 0
            start = last.sample_start + self.link.frame_samples if last else 0
            last = FrameNotes(position, self._steps, count, start, time_ns=self._time(position, start, last))
            samples = self._read(readers, position, self._steps)
            yield last.frame(self.link, self.domain, samples, samples[:0], None)
            position += self._steps
        if position < length:
            log.warning("%s: the last %d samples are not a whole frame", self.name, length - position)

    def _chunks(self, readers: list[Reader], first: int, end: int, last: FrameNotes | None) -> Iterator[Frame]:
        """Steps `first` to `end` of a stream, which have no annotations. They continue the `last` chunk that had."""
        count = last.number + 1 if last else 0
        size = self._chunk_samples
        for span in self.alignment.spans[self._span_at(first) : self._span_at(end) + 1]:
            segment, into = span.parts[0]
            stop = min(span.position + span.count, end)
            for position in range(max(span.position, first), stop, size):
                lost = span.lost if position == span.position else 0
                start = self.recording.datasets[0].first_index + segment.position + into + position - span.position
                if lost:
                    text = f"{self.name}: {lost} samples are missing before sample {position}"
                    notify("lost samples", text, count=lost)
                samples = self._read(readers, position, min(size, stop - position))
                known: dict[str, Any] = {"time_ns": self._time(position, start, None)}
                if last:
                    start = last.sample_start + position - last.position
                    known = {"tags": last.tags, "truth": None if last.truth is None else ()}
                    known["time_ns"] = time_after(last.time_ns, position - last.position, self.sample_rate)
                yield Frame(self.link, Domain.STREAM, samples, count, start, lost, self.port.sample_rate, **known)
                count += 1

    def _time(self, position: int, sample_start: int, last: FrameNotes | None) -> int | None:
        """The UTC of a step, by the captures; or in a domain that has none to go by, by the frame before."""
        spans = self.alignment.spans
        if self.domain not in _IN_TIME and last:
            return time_after(last.time_ns, sample_start - last.sample_start, self.sample_rate)
        span = spans[self._span_at(position)]
        if self._start_ns is None:
            return time_after(span.time_ns, position - span.position, self.sample_rate)
        return time_after(self._start_ns, span.index - spans[0].index + position - span.position, self.sample_rate)

    def _span_at(self, position: int) -> int:
        return bisect_right(self.alignment.spans, position, key=lambda span: span.position) - 1

    def _read(self, readers: list[Reader], position: int, count: int) -> np.ndarray:
        """Time steps from this one: complex64 [time, antenna]."""
        pieces: list[np.ndarray] = []
        place = self._span_at(position)
        while count or not pieces:
            span = self.alignment.spans[place]
            taken = min(count, span.position + span.count - position)
            pieces.append(self._read_span(readers, span, position - span.position, taken))
            position += taken
            count -= taken
            place += 1
        samples = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
        return samples if self._order is None else samples[:, self._order]

    def _read_span(self, readers: list[Reader], span: Span, skipped: int, count: int) -> np.ndarray:
        columns = []
        for dataset, read, (segment, into) in zip(self.recording.datasets, readers, span.parts, strict=True):
            samples = read(segment.byte + (into + skipped) * dataset.step_bytes, count)
            degrees = self._has_antennas and (number(segment.capture, _PHASE) or number(dataset.fields, _PHASE))
            if degrees:
                samples = samples * np.complex64(np.exp(-1j * np.radians(float(degrees))))
            columns.append(samples)
        return columns[0] if len(columns) == 1 else np.hstack(columns)

    def _notes(self) -> Iterator[FrameNotes]:
        dataset = self.recording.datasets[0]
        if not self.recording.is_ours:
            return iter(())
        if dataset.fields.get("otfs:unfinished"):
            log.warning("%s was never closed; replaying the frames that were written", self.name)
        groups = _journal(dataset) if dataset.journal else _by_frame(dataset.annotations())
        return filter(None, (metadata.read_notes(group, self.link, self.domain) for group in groups))


def _only_repeats_its_link(fields: metadata.Json, elements: Elements) -> bool:
    """Whether the geometry is just that of the link that it was recorded with, which a user may since have mended."""
    try:
        return elements.are_at(Link.from_dict(dict(fields["otfs:link"])))
    except (KeyError, TypeError, ValueError):
        return False


def _by_frame(annotations: Iterable[Any]) -> Iterator[list[Any]]:
    """The annotations of each frame: those that start together. A frame with no samples shares the next one's start."""
    group: list[Any] = []
    has_frame = False
    for annotation in annotations:
        if not isinstance(annotation, dict):
            continue
        is_frame = annotation.get("otfs:kind") == "frame"
        is_elsewhere = group and annotation.get("core:sample_start") != group[0].get("core:sample_start")
        if is_elsewhere or (is_frame and has_frame and not group[0].get("core:sample_count")):
            yield group
            group = []
            has_frame = False
        group.append(annotation)
        has_frame = has_frame or is_frame
    yield group


def _journal(dataset: Dataset) -> Iterator[list[Any]]:
    """Each frame's annotations, up to the line that was being written."""
    assert dataset.journal
    with dataset.journal.held() as journal, journal.open() as file:
        for line in file:
            try:
                yield list(json.loads(line))
            except (ValueError, TypeError, RecursionError):
                return
