"""Frames kept for the caller."""

from blocks.runtime.block import Sink
from blocks.runtime.frame import Frame


class CollectingSink(Sink):
    """Keeps every frame of a run in `frames`, samples and all: for a stream that fits in memory."""

    def __init__(self) -> None:
        self.frames: list[Frame] = []

    def start(self) -> None:
        self.frames = []

    def consume(self, frame: Frame) -> None:
        self.frames.append(frame)
