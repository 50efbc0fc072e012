"""A capture at another rate."""

from collections.abc import Iterator

import numpy as np

from blocks.runtime.block import Block, Port
from blocks.runtime.frame import Domain, Frame
from otfs_dsp import Link
from otfs_dsp.acquisition.resample import RateConverter, check_coverage


class Resampler(Block):
    """Brings a stream at `sample_rate`, centred on `frequency_hz`, to the link's rate and carrier.

    The stream must cover the link's band. The output's `sample_start` counts samples at the link's rate.
    """

    def __init__(self, link: Link, sample_rate: float, frequency_hz: float | None = None) -> None:
        check_coverage(link, sample_rate, frequency_hz)
        self.input = Port(Domain.STREAM, link, sample_rate)
        self.output = Port(Domain.STREAM, link)
        self.link = link
        self.ratio = sample_rate / link.sample_rate
        self.shift = (link.carrier_hz - (frequency_hz or link.carrier_hz)) / sample_rate
        self.start()

    def start(self) -> None:
        self._converter: RateConverter | None = None
        self._expected = self._position = self._lost = self._number = 0

    def work(self, frame: Frame) -> Iterator[Frame]:
        if self._converter is None or frame.lost or frame.sample_start != self._expected:
            yield from self.finish()
            self._converter = RateConverter(self.ratio, self.shift, self.link.antennas)
            self._position = round(frame.sample_start / self.ratio)
            self._lost = max(round(frame.lost / self.ratio), frame.lost > 0)
        self._expected = frame.sample_start + len(frame.samples)
        yield from self._chunks(self._converter.push(frame.samples))

    def finish(self) -> Iterator[Frame]:
        if self._converter:
            yield from self._chunks(self._converter.push(np.zeros((0, self.link.antennas), np.complex64), last=True))

    def _chunks(self, samples: np.ndarray) -> Iterator[Frame]:
        if len(samples):
            yield Frame(self.link, Domain.STREAM, samples, self._number, self._position, self._lost)
            self._number, self._position, self._lost = self._number + 1, self._position + len(samples), 0
