"""Replay a recording."""

import os
from collections.abc import Iterator
from pathlib import Path

from blocks.recording.dataset import DATA, base_name
from blocks.recording.locate import open_recordings
from blocks.runtime.block import Port, Source
from blocks.runtime.frame import Domain, Frame
from otfs_dsp import InputError, Link
from otfs_dsp.errors import check_number


class SigmfSource(Source):
    """Gives the frames of a SigMF recording, collection or archive, named by any of its files.

    A recording made by SigmfSink comes back in the domain that it was made in, and needs no `link`. Anything else is a
    stream of antenna IQ. An archive of several recordings plays them in turn, unless `member` names one. With a
    `datatype` such as "cf32_le", the file is raw IQ, its antennas interleaved, at `sample_rate` or else the link's.

    Attributes:
        link: the link given, or the recording's own.
        frequency_hz: the centre frequency, if the recording names one.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        link: Link | None = None,
        *,
        member: str | None = None,
        datatype: str | None = None,
        sample_rate: float | None = None,
    ) -> None:
        self._recordings = open_recordings(path, member=member, datatype=datatype, link=link)
        for recording in self._recordings:
            recording.sample_rate = (
                recording.sample_rate if sample_rate is None else check_number("sample_rate", sample_rate, 1e-3)
            )
        kinds = {(recording.port(link), recording.frequency_hz) for recording in self._recordings}
        if len(kinds) > 1:
            names = ", ".join(recording.name for recording in self._recordings)
            raise InputError(f"{path} holds recordings of different kinds; pick one as the member: {names:.300}")
        port, self.frequency_hz = kinds.pop()
        assert port.link and port.domain
        self.output: Port = port
        self.link: Link = port.link
        self.domain: Domain = port.domain
        if self.domain is not Domain.DETECTIONS:
            self.length = sum(recording.frame_count(self.link, self.domain) for recording in self._recordings)

    def reads(self, base: str | os.PathLike[str]) -> bool:
        """Whether writing a recording under this name would replace data that this source reads."""
        target = Path(base_name(base) + DATA).resolve()
        return any(d.data and d.data.path.resolve() == target for held in self._recordings for d in held.datasets)

    def frames(self) -> Iterator[Frame]:
        number = 0
        for index, recording in enumerate(self._recordings):
            for frame in recording.frames(self.link, self.domain, self.output.sample_rate):
                frame = frame.replace(number=number) if index else frame
                number = frame.number + 1
                yield frame
