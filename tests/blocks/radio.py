"""A stand-in for a live source."""

import threading

from blocks import Domain, Port
from blocks.live.source import LiveSource
from blocks.stream.source_setup import SourceSetup
from tests.support import SMALL


class Radio(LiveSource):
    """Gives these chunks as they come, and then sets `done`."""

    def __init__(self, chunks, link=SMALL, sample_rate=None, start=None):
        super().__init__(SourceSetup.given(link, sample_rate, None, "cf32_le"), start)
        self.output = Port(Domain.STREAM, link, sample_rate)
        self.done = threading.Event()
        self._given = chunks

    def _chunks(self):
        yield from self._given
        self.done.set()
