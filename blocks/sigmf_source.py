"""Replay a recording."""

import logging
import os
from collections.abc import Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from blocks.recording.dataset import DATA, META, base_name
from blocks.recording.locate import open_recordings
from blocks.recording.parts import in_turn
from blocks.recording.reader import Playback
from blocks.recording.settings import Given
from blocks.runtime.block import Port, Source
from blocks.runtime.frame import Domain, Frame
from otfs_dsp import InputError, Link

log = logging.getLogger("otfs")


class SigmfSource(Source):
    """Gives the frames of a recording: SigMF, named by any of its files; WAV; NumPy; MATLAB; or GNU Radio's.

    A recording made by SigmfSink comes back in the domain that it was made in, and needs no `link`. Anything else is a
    stream of antenna IQ. A list of files is one antenna each, in order. With `join` they are consecutive parts of one
    stream instead. An archive of several recordings plays them in turn, as one stream where they follow on; `member`
    names one of those, or one of a file's arrays. With a `datatype` such as "cf32_le" or "sc16", a file with no header
    is raw IQ, its antennas interleaved.

    `sample_rate`, `frequency_hz` and `start`, the UTC of the first sample, override what the file says. Where neither
    gives them, the rate and the centre are assumed to be the link's, and frames have no time.

    Attributes:
        link: the link given, or the recording's own.
        frequency_hz: the centre frequency, if it is known.
        setup: the rate, centre, clock and sample type that were taken, and where each came from.
        provenance: SigMF's fields for its description, author, licence, hardware and place, to give to a SigmfSink.
    """

    def __init__(
        self,
        path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
        link: Link | None = None,
        *,
        member: str | None = None,
        datatype: str | None = None,
        sample_rate: float | None = None,
        frequency_hz: float | None = None,
        start: str | datetime | None = None,
        join: bool = False,
    ) -> None:
        given = Given.checked(sample_rate, frequency_hz, start)
        recordings = open_recordings(path, member=member, datatype=datatype, link=link, join=join)
        names = f"{', '.join(recording.name for recording in recordings):.300}"
        if start is not None and len(recordings) > 1 and not join:
            raise InputError(f"a start time is for one recording; pick one as the member: {names}")
        self._playbacks = [Playback(recording, link, given) for recording in recordings]
        if len({(playback.port, playback.frequency_hz) for playback in self._playbacks}) > 1:
            if join:
                raise InputError(f"the parts to join differ in their kind, rate or centre: {names}")
            raise InputError(f"{path} holds recordings of different kinds; pick one as the member: {names}")
        self._is_joined = join
        self._has_one_start = start is not None
        first = self._playbacks[0]
        self.output: Port = first.port
        self.link: Link = first.link
        self.domain: Domain = first.domain
        self.frequency_hz = first.frequency_hz
        self.setup = first.setup
        self.provenance: dict[str, Any] = first.recording.provenance
        if self.domain is not Domain.DETECTIONS:
            self.length = sum(playback.frame_count for playback in self._playbacks)
        for playback in self._playbacks:
            for caution in playback.cautions:
                log.warning("%s", caution)

    def reads(self, base: str | os.PathLike[str]) -> bool:
        """Whether writing a recording under this name would replace a file that this source reads."""
        targets = {Path(base_name(base) + suffix).resolve() for suffix in (DATA, META)}
        datasets = (dataset for playback in self._playbacks for dataset in playback.recording.datasets)
        return any(blob and blob.path.resolve() in targets for d in datasets for blob in (d.data, d.meta))

    def samples(self) -> Iterator[np.ndarray]:
        """Reads a stream's samples again, [time, antenna] in pieces, without repeating any warning."""
        for playback in self._playbacks:
            yield from playback.samples()

    def frames(self) -> Iterator[Frame]:
        return in_turn(self._playbacks, self._is_joined, self._has_one_start)
