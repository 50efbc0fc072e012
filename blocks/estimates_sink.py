"""Channel estimates for further study."""

import os
from pathlib import Path

import numpy as np

from blocks.runtime.block import Port, Sink
from blocks.runtime.frame import Domain, Frame, is_missed_burst
from otfs_dsp import InputError

FORMAT_VERSION = 1


class EstimatesSink(Sink):
    """Writes `folder`/frame-000000.npz and so on: `devices`, and `channel` as complex64 [device, l < Mt, k, ay, az].

    A folder that already holds such files is refused; with `overwrite`, they are removed.
    """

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
        draft = self.folder / "frame.tmp"
        with draft.open("wb") as file:
            devices = np.array(frame.detection.ids, np.int64)
            np.savez(file, version=FORMAT_VERSION, devices=devices, channel=frame.detection.channel)
        draft.replace(self.folder / f"frame-{frame.number:06d}.npz")
