"""Record any edge."""

import os
import threading

from blocks.recording.writer import RecordingWriter
from blocks.runtime.block import Port, Sink
from blocks.runtime.frame import Domain, Frame


class SigmfSink(Sink):
    """Writes frames of any domain to `base`.sigmf-meta and `base`.sigmf-data, as "cf32_le" or "ci16_le".

    The recording replays even after a kill or a full disk. An existing one is replaced only with `overwrite`.

    Attributes:
        annotator: a second sink. Connect it after a detector, and the recorded frames are annotated with what it found.
    """

    def __init__(
        self,
        base: str | os.PathLike[str],
        *,
        datatype: str = "cf32_le",
        overwrite: bool = False,
        description: str | None = None,
    ) -> None:
        self._writer = RecordingWriter(base, datatype, overwrite, description)
        self._users: set[Sink] = set()
        self._lock = threading.Lock()
        self.annotator: Sink = _Annotator(self)

    def prepare(self) -> None:
        self._writer.check()
        self._users.add(self)

    def consume(self, frame: Frame) -> None:
        self._writer.write(frame)

    def close(self) -> None:
        self._release(self)

    def _release(self, user: Sink) -> None:
        """Whichever of the two sinks closes last completes the recording."""
        with self._lock:
            self._users.discard(user)
            if not self._users:
                self._writer.close()


class _Annotator(Sink):
    input = Port(Domain.DETECTIONS)

    def __init__(self, recorder: SigmfSink) -> None:
        self._recorder = recorder

    @property
    def name(self) -> str:
        return "SigmfSink.annotator"

    def prepare(self) -> None:
        self._recorder._users.add(self)

    def consume(self, frame: Frame) -> None:
        self._recorder._writer.add_detections(frame)

    def close(self) -> None:
        self._recorder._release(self)
