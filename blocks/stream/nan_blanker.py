"""Samples that are not numbers."""

import numpy as np

from blocks.notices.log import notify
from blocks.runtime.frame import Frame
from otfs_dsp.metrics import are_finite


class NanBlanker:
    """Replaces NaN and infinity by zero, with a warning for each stretch of chunks that has some.

    `to_source` is the number of the source's samples to one of this stream's, for the place that the warning names.
    """

    def __init__(self, to_source: float = 1) -> None:
        self._to_source = to_source
        self._was_finite = True

    def blank(self, chunk: Frame) -> np.ndarray:
        """A chunk's samples [time, antenna], all finite."""
        if are_finite(chunk.samples):
            self._was_finite = True
            return chunk.samples
        is_finite = np.isfinite(chunk.samples)
        if self._was_finite:
            place = round((chunk.sample_start + int(is_finite.all(axis=1).argmin())) * self._to_source)
            text = f"the stream holds NaN or infinity near sample {place}, which is taken as silence"
            notify("stretches of NaN", text, place=place)
        self._was_finite = False
        return np.where(is_finite, chunk.samples, 0)
