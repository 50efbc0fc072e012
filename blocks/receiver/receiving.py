"""The receiver in one call."""

import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from blocks.array_source import ArraySource
from blocks.files.link_file import load_link
from blocks.receiver.receiver import Receiver
from blocks.runtime.block import Block
from blocks.runtime.failure import BlockError
from blocks.runtime.flowgraph import Flowgraph
from blocks.runtime.frame import Frame, is_missed_burst
from blocks.runtime.sockets import WORTH_SHARING
from otfs_dsp import InputError, Link
from otfs_dsp.detectors import Algorithm
from otfs_dsp.frontend.calibration import Calibration


def listen(source: Block, *arguments: Any, **options: Any) -> Iterator[Frame]:
    """The frames in what a source gives, each with its `detection`, as they come. The other arguments are a Receiver's.

    Leaving the loop stops the run. At Ctrl-C the loop gets the last frames, and then KeyboardInterrupt is raised.
    Raises InputError for bad input, whichever block finds it.
    """
    receiver = Receiver(source, *arguments, **options)
    return _found(Flowgraph().connect(source, receiver).frames(receiver))


def receive(
    samples: ArrayLike,
    link: Link | str | os.PathLike[str],
    detector: str | Algorithm = "pursuit",
    aligned: bool = False,
    sample_rate: float | None = None,
    *,
    frequency_hz: float | None = None,
    calibration: str | os.PathLike[str] | np.ndarray | Calibration | None = None,
    options: Mapping[str, Any] | None = None,
    decode: bool = True,
    workers: int | None = None,
    scheduler: str | None = None,
) -> list[Frame]:
    """The frames in an array of IQ, each with its `detection`. The arguments that are not listed are a Receiver's.

    Args:
        samples: complex [time, antenna], or another of the layouts that ArraySource takes.
        link: what the devices and the receiver agree on, or the path of a link file.
        sample_rate: of the samples, if it is not the link's.
        frequency_hz: their centre frequency, if it is not the link's carrier.

    Raises InputError for bad input, whichever block finds it. If nothing is received, a warning says why.
    """
    if isinstance(link, str | os.PathLike):
        link = load_link(link)
    source = ArraySource(samples, link, sample_rate=sample_rate, chunk_samples=_chunk_samples(link))
    frames = listen(
        source,
        detector,
        aligned,
        frequency_hz=frequency_hz,
        calibration=calibration,
        options=options,
        decode=decode,
        workers=workers,
        scheduler=scheduler,
    )
    return list(frames)


def _found(frames: Iterator[Frame]) -> Iterator[Frame]:
    """Without those that only stand for an emulated burst that was missed."""
    try:
        yield from (frame for frame in frames if not is_missed_burst(frame))
    except BlockError as error:
        if error.bad_input:
            raise InputError(error.reason) from None
        raise


def _chunk_samples(link: Link) -> int | None:
    """Small frames go several to a chunk, since each costs a message; but never so many that the chunk is large."""
    if not isinstance(link, Link):
        return None  # for ArraySource to refuse
    frames = (WORTH_SHARING - 1) // (8 * link.frame_samples * link.antennas)
    return max(frames, 1) * link.frame_samples
