"""Writes a recording so that it replays at every moment.

The metadata is written first, marked unfinished. Each frame then appends its samples to the data file and its
annotations to a journal. Closing folds the journal into new metadata, which replaces the old in one step. A lock on
the journal keeps a second run out meanwhile.
"""

import fcntl
import hashlib
import json
import logging
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from blocks.recording.dataset import DATA, JOURNAL, META, base_name
from blocks.recording.datatypes import SampleType
from blocks.recording.description import Description
from blocks.recording.saving import refuse_existing, to_json, write_metadata
from blocks.runtime import metadata
from blocks.runtime.frame import Domain, Frame
from blocks.runtime.metadata import Json
from blocks.stream.continuity import Heading
from otfs_dsp import InputError

log = logging.getLogger("otfs")

PLAIN_CHUNKS = 10_000
"""Past this many chunks of a stream, one that only continues the last gets no annotation: days would fill gigabytes."""


class RecordingWriter:
    """The recording `base`.sigmf-meta and `base`.sigmf-data. Nothing is touched until the first frame comes."""

    def __init__(self, base: str | os.PathLike[str], description: Description, overwrite: bool) -> None:
        stem = base_name(base)
        self.meta, self.data, self.journal = (Path(stem + suffix) for suffix in (META, DATA, JOURNAL))
        self.description = description
        self._overwrite = overwrite
        self._type = SampleType.iq(description.datatype)
        self._first: Frame | None = None
        self._detections: IO[str] | None = None
        self._files = ExitStack()
        self._reset()
        self.check()

    def _reset(self) -> None:
        self._hash = hashlib.sha512()
        self._data_bytes = 0  # after the last whole frame
        self._journal_bytes = 0
        self._position = 0
        self._clipped = 0
        self._frames = 0
        self._annotated = 0
        self._heading: Heading | None = None  # of the last frame that was annotated
        self._has_truth = False
        self._unannotated = 0  # samples from that frame's first on

    def check(self) -> None:
        """Refuse to replace a recording unless that was asked for, and one that another run is writing."""
        self._check_absent()
        with suppress(FileNotFoundError, NotADirectoryError), self.journal.open("rb") as journal:
            self._lock(journal, fcntl.LOCK_SH)

    def write(self, frame: Frame) -> None:
        """Append one frame."""
        if frame.is_compact:
            raise InputError("a recording of detections needs their grids, and this frame was made without one")
        if self._first is None:
            self._open(frame)
        arrays = [frame.samples, frame.detection.channel] if frame.detection else [frame.samples]
        notes = None if self._only_continues(frame) else metadata.annotate(frame, self._position)
        try:
            hashed = self._hash.copy()
            if notes:  # first, so that after a kill no samples seem to continue a chunk that they do not
                _write_all(self._journal_file, (to_json(notes) + "\n").encode())
            for array in map(self._encode, arrays):
                _write_all(self._data_file, array)
                hashed.update(array)
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self.data)) from None
        self._hash = hashed
        self._data_bytes = self._data_file.tell()
        self._journal_bytes = self._journal_file.tell()
        self._position += sum(array.size for array in arrays) // metadata.channels(frame.link, frame.domain)
        self._frames += 1
        if notes:
            self._heading = Heading.of(frame)
            self._has_truth = frame.truth is not None
            self._unannotated = 0
            self._annotated += 1
        self._unannotated += len(frame.samples)

    def add_detections(self, frame: Frame) -> None:
        """Annotate the recording with this frame's detections. Frames must come in order."""
        if frame.detection and frame.detection.devices:
            self._detections = self._detections or self._scratch()
            devices = [metadata.describe_device(device, "detection") for device in frame.detection.devices]
            self._detections.write(to_json([int(frame.number), int(frame.sample_start), devices]) + "\n")

    def close(self) -> None:
        """Drop any half-written frame, and complete the metadata."""
        first = self._first
        detections = self._detections
        self._first = None
        self._detections = None
        with self._files:
            if detections:
                self._files.enter_context(detections).seek(0)
            if first is None:
                return
            self._data_file.truncate(self._data_bytes)
            self._journal_file.truncate(self._journal_bytes)
            fields: Json = self.description.fields(first) | {"core:sha512": self._hash.hexdigest()}
            if self._annotated < self._frames:  # a reader of version 1 would pass over the samples between annotations
                fields["core:extensions"][0]["version"] = metadata.VERSIONS[max(first.link.format_version, 2)]
            found = map(json.loads, detections or ())
            annotations = self.description.annotations(first, self._journal(), found, self._position)
            write_metadata(self.meta, fields, self.description.captures(first, self._journal()), annotations)
            self.journal.unlink()
            if self._clipped:
                log.warning("%s: %d values were past full scale, and were clipped", self.data, self._clipped)

    def _check_absent(self) -> None:
        for path in (self.meta, self.data):
            refuse_existing(path, self._overwrite)

    def _lock(self, journal: IO[bytes], mode: int) -> None:
        try:
            fcntl.flock(journal, mode | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another run is writing {self.data}; let it finish, or choose another name") from None
        except OSError:
            log.warning("%s cannot be locked on this file system; let no other run write it", self.data)

    def _claim_journal(self) -> IO[bytes]:
        """The journal, locked and empty. A run that has just finished may have removed the one that was opened."""
        while True:
            with ExitStack() as stack, suppress(FileNotFoundError):
                journal = stack.enter_context(self.journal.open("ab", buffering=0))
                self._lock(journal, fcntl.LOCK_EX)
                if os.path.samestat(os.fstat(journal.fileno()), self.journal.stat()):
                    journal.truncate(0)
                    journal.seek(0)
                    self._files.push(stack.pop_all())
                    return journal
            self.meta.parent.stat()  # unless it is the folder that has gone

    def _open(self, frame: Frame) -> None:
        if self._type.component.kind != "f" and frame.domain is Domain.DETECTIONS:
            raise InputError("channel estimates do not fit an integer's full scale; record detections as cf32_le")
        self._check_absent()
        self.meta.parent.mkdir(parents=True, exist_ok=True)
        self._journal_file = self._claim_journal()
        if self._overwrite:  # new files, so that whoever is reading the old ones can finish
            self.meta.unlink(missing_ok=True)
            self.data.unlink(missing_ok=True)
        self._data_file = self._files.enter_context(self.data.open("xb", buffering=0))
        self._reset()
        fields = self.description.fields(frame) | {"otfs:unfinished": True}
        write_metadata(self.meta, fields, self.description.captures(frame, []), [])
        self._first = frame

    def _scratch(self) -> IO[str]:
        """A nameless file beside the recording, since the folder for temporary files may be in memory."""
        self.meta.parent.mkdir(parents=True, exist_ok=True)
        return tempfile.TemporaryFile("w+", dir=self.meta.parent)

    def _only_continues(self, chunk: Frame) -> bool:
        """Whether a chunk needs no annotation, since all about it follows from the last that had one."""
        if chunk.domain is not Domain.STREAM or self._frames < PLAIN_CHUNKS or not self._heading:
            return False
        is_truth_alike = not chunk.truth and self._has_truth == (chunk.truth is not None)
        return is_truth_alike and self._heading.covers(chunk, self._unannotated)

    def _encode(self, values: np.ndarray) -> Any:
        data, clipped = self._type.encode(values)
        self._clipped += clipped
        return data

    def _journal(self) -> Iterator[list[Json]]:
        with self.journal.open() as file:
            yield from map(json.loads, file)


def _write_all(file: IO[bytes], data: Any) -> None:
    view = memoryview(data)
    while view.nbytes:
        view = view[file.write(view) :]
