"""Interference, taken out of a stream."""

import math
from collections.abc import Iterator

import numpy as np

from blocks.notices.interference_log import InterferenceLog
from blocks.runtime.block import Port
from blocks.runtime.frame import Domain, Frame
from blocks.stream.base import Run, StreamBlock
from blocks.stream.buffer import SampleBuffer
from otfs_dsp import Link
from otfs_dsp.frontend.cleaning import check_calibration, clean, dc_offset
from otfs_dsp.frontend.levels import slice_length
from otfs_dsp.resample import check_coverage

# A window is about one frame long, within these bounds in samples at the link's rate. Both are judgements: a shorter
# window resolves tones poorly, and a longer one delays the packets.
_MIN_WINDOW = 1024
_MAX_WINDOW = 4096
_MARGIN_SLICES = 1.5  # on each side of a window, where an impulse cannot be told and a notch rings; a judgement
_MIN_MARGINS = 8  # in a window's length, so that only about a quarter of the samples are cleaned twice


class Cleaner(StreamBlock):
    """Takes DC, impulses, tones and other narrow signals out of a stream, and names interference in a warning.

    The stream is at `sample_rate` and centred on `frequency_hz`, by default the link's. Put this before any resampling,
    which smears impulses. A `calibration` is not applied; it only corrects the directions in the warnings.

    Clean samples pass unchanged, and the size of the chunks makes no difference. It holds back about one frame time.
    """

    def __init__(
        self,
        link: Link,
        sample_rate: float | None = None,
        frequency_hz: float | None = None,
        calibration: np.ndarray | None = None,
    ) -> None:
        self.link = link
        self._rate = sample_rate or link.sample_rate
        check_coverage(link, self._rate, frequency_hz)
        self.input = self.output = Port(Domain.STREAM, link, sample_rate)
        self._oversampling = self._rate / link.sample_rate
        self._centre = (link.carrier_hz - (frequency_hz or link.carrier_hz)) / self._rate
        self._gains = None if calibration is None else check_calibration(link, calibration)
        self._margin = round(_MARGIN_SLICES * slice_length(link, self._oversampling))
        about_a_frame = np.clip(link.frame_samples, _MIN_WINDOW, _MAX_WINDOW) * self._oversampling
        wanted = max(about_a_frame, _MIN_MARGINS * self._margin)
        self._window = 2 ** round(math.log2(wanted))
        self.start()

    def start(self) -> None:
        super().start()
        self._log = InterferenceLog(self.link, self._rate, self._centre, self._gains)
        self._dc: np.ndarray | None = None

    def begin_run(self, run: Run) -> None:
        self._buffer = SampleBuffer(run.origin, self.link.antennas)
        self._given = run.origin  # the position of the next output sample

    def extend_run(self, run: Run, chunk: Frame) -> Iterator[Frame]:
        self._buffer.append(chunk.samples)
        return self._release(run, ended=False)

    def end_run(self, run: Run) -> Iterator[Frame]:
        return self._release(run, ended=True)

    def held_from(self, run: Run) -> float:
        return self._given

    def _release(self, run: Run, ended: bool) -> Iterator[Frame]:
        pieces = list(self._cleaned_windows(run, ended))
        if pieces:
            samples = np.concatenate(pieces) if len(pieces) > 1 else pieces[0]
            yield from self.chunks(run, samples, self._given)
            self._given += len(samples)
            self._buffer.discard(self._given - self._window)

    def _cleaned_windows(self, run: Run, ended: bool) -> Iterator[np.ndarray]:
        """The middle of each window that is complete. A run's last window ends with it, and overlaps the one before."""
        done = self._given
        while done < run.end:
            first = max(done - self._margin, run.origin)
            if first + self._window <= run.end:
                end = first + self._window - self._margin
            elif ended:
                first = max(run.end - self._window, run.origin)
                end = run.end
            else:
                return
            window = self._buffer.read(first, min(self._window, run.end - first))
            yield self._clean(window, first)[done - first : end - first]
            done = end

    def _clean(self, samples: np.ndarray, first: int) -> np.ndarray:
        with np.errstate(invalid="ignore", over="ignore"):  # the detector reports a frame that is not finite
            samples, impulses, narrow = clean(self.link, self._without_dc(samples), self._oversampling, self._centre)
            self._log.note(samples, impulses, narrow, first)
        return samples

    def _without_dc(self, samples: np.ndarray) -> np.ndarray:
        """Subtract the DC that is known, and then any that is left, which is known from now on."""
        if self._dc is not None:
            samples = samples - self._dc
        residual = dc_offset(samples, self._oversampling)
        if residual is None:
            return samples
        self._dc = residual if self._dc is None else self._dc + residual
        return samples - residual
