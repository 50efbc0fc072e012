"""Undoing the receiver's own faults."""

from collections.abc import Iterator

import numpy as np

from blocks.runtime.block import Block, Port
from blocks.runtime.frame import Domain, Frame
from otfs_dsp import Link
from otfs_dsp.acquisition.cleaning import check_calibration, dc_offset


class FrontEnd(Block):
    """Removes each antenna's DC from a frame that has any, and divides by its `calibration` gain [ny, nz] if given."""

    stateless = True

    def __init__(self, link: Link, calibration: np.ndarray | None = None) -> None:
        self.input = self.output = Port(Domain.ANTENNA_IQ, link)
        self._correction = None if calibration is None else 1 / check_calibration(link, calibration)

    def work(self, frame: Frame) -> Iterator[Frame]:
        samples = frame.samples
        with np.errstate(invalid="ignore", over="ignore"):  # the detector reports a frame that is not finite
            if (offset := dc_offset(samples)) is not None:
                samples = samples - offset
            if self._correction is not None:
                samples = samples * self._correction
        yield frame.replace(samples=samples)
