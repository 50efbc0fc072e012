"""Record any edge."""

import logging
import os
from collections.abc import Mapping
from typing import Any

from blocks.recording import description as described
from blocks.recording.datatypes import SampleType
from blocks.recording.writer import RecordingWriter
from blocks.runtime.block import Port, Sink
from blocks.runtime.composite import SharedOutput, SideSink
from blocks.runtime.frame import MISSED, Domain, Frame
from blocks.stream.source_setup import SourceSetup
from otfs_dsp import InputError
from otfs_dsp.errors import check_number

log = logging.getLogger("otfs")


class SigmfSink(Sink):
    """Writes frames of any domain to `base`.sigmf-meta and `base`.sigmf-data, in any complex `datatype`.

    The recording replays even after a kill or a full disk. An existing one is replaced only with `overwrite`, and only
    once a frame has come. Four arguments say what the frames cannot about the capture that they are from:

    - `provenance`, a SigmfSource's: SigMF's fields for its description, author, licence, hardware and place.
    - `frequency_hz`: the centre of a stream, if it is not the link's carrier.
    - `source_rate`: the rate at which the `sample_start` of frames counts, if they were cut from a resampled stream.
    - `setup`, a source's: where its rate, centre and clock came from, so that what was assumed is recorded as assumed.

    Attributes:
        annotator: a second sink. Connect it after a detector, and the recording is annotated with what it found: frames
            by their numbers, and a stream by `sample_start`.
    """

    def __init__(
        self,
        base: str | os.PathLike[str],
        *,
        datatype: str = "cf32_le",
        overwrite: bool = False,
        description: str | None = None,
        provenance: Mapping[str, Any] | None = None,
        frequency_hz: float | None = None,
        source_rate: float | None = None,
        setup: SourceSetup | None = None,
    ) -> None:
        try:
            datatype = SampleType.iq(str(datatype)).name
        except InputError:
            raise InputError(
                f"unknown datatype {datatype!r:.60}; choose a complex one, as cf32_le or ci16_le"
            ) from None
        own = described.provenance({"core:description": description})
        self._writer = RecordingWriter(base, described.Description(datatype, own), overwrite)
        self.describe(provenance or {}, frequency_hz, source_rate, setup)
        self._file = SharedOutput(self._writer.close)
        self._awaits_frame = False
        self.annotator: Sink = SideSink(
            "SigmfSink.annotator", Port(Domain.DETECTIONS), self._writer.add_detections, self._file
        )

    def describe(
        self,
        provenance: Mapping[str, Any],
        frequency_hz: float | None,
        source_rate: float | None,
        setup: SourceSetup | None,
    ) -> None:
        """Say these four things of the capture, where the sink was not told already. A Receiver does so for its own."""
        known = self._writer.description
        frequency_hz = None if frequency_hz is None else check_number("frequency_hz", frequency_hz, 0, 1e12)
        source_rate = None if source_rate is None else check_number("source_rate", source_rate, 1e-3)
        self._writer.description = described.Description(
            known.datatype,
            described.provenance(provenance) | known.provenance,
            known.frequency_hz or frequency_hz,
            known.source_rate or source_rate,
            known.setup or setup,
        )

    def prepare(self) -> None:
        self._writer.check()
        self._file.hold(self)

    def start(self) -> None:
        self._awaits_frame = True

    def consume(self, frame: Frame) -> None:
        if MISSED in frame.tags and frame.domain is not Domain.DETECTIONS:  # it stands for samples that were not found
            return
        self._awaits_frame = False
        self._writer.write(frame)

    def close(self) -> None:
        if self._awaits_frame:
            self._awaits_frame = False
            meta = self._writer.meta
            if os.path.lexists(meta):
                log.warning("no frame came, so nothing was recorded or overwritten: %s is still the old one", meta)
            else:
                log.warning("no frame came, so nothing was recorded in %s", meta)
        self._file.release(self)
