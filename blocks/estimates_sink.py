"""Channel estimates for further study."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from blocks.files.whole_file import replacing
from blocks.runtime.block import Port, Sink
from blocks.runtime.frame import Domain, Frame, is_missed_burst
from otfs_dsp import Detection, InputError, Link

FORMAT_VERSION = 1
_UNKNOWN_ID = -1


class EstimatesSink(Sink):
    """Writes `folder`/frame-000000.npz and so on: `devices`, and `channel` as complex64 [device, l < Mt, k, ay, az].

    On a link with shared pilots the files also hold `pilots`, and an unknown id is -1.

    A folder that already holds such files is refused; with `overwrite`, they are removed.
    """

    needs_grids = False
    input = Port(Domain.DETECTIONS)

    def __init__(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        self.folder = Path(folder)
        self.overwrite = overwrite
        self.prepare()

    def prepare(self) -> None:
        self._stale = sorted(self.folder.glob("frame-[0-9]*.npz"))
        if self._stale and not self.overwrite:
            raise InputError(f"{self.folder} already holds estimates; choose another folder, or ask to overwrite them")

    def start(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)

    def consume(self, frame: Frame) -> None:
        assert frame.detection
        if is_missed_burst(frame):
            return
        while self._stale:
            self._stale.pop().unlink(missing_ok=True)
        with replacing(self.folder / f"frame-{frame.number:06d}.npz") as file:
            np.savez(file, version=FORMAT_VERSION, **_arrays(frame.link, frame.detection))


def _arrays(link: Link, detection: Detection) -> dict[str, Any]:
    ids = [_UNKNOWN_ID if device is None else device for device in detection.ids]
    arrays = {"devices": np.array(ids, np.int64), "channel": detection.channel}
    if link.shared_pilots:
        arrays["pilots"] = np.array([device.pilot for device in detection.devices], np.int64)
    return arrays
