"""Which devices spoke, and through what channel."""

import logging
from collections.abc import Iterator
from typing import Any

from blocks.notices.log import notify
from blocks.runtime.block import Block, Port
from blocks.runtime.frame import MISSED, Domain, Frame
from otfs_dsp import Detection, InputError, Link
from otfs_dsp.channel import delay_taps
from otfs_dsp.detectors import DETECTORS, Algorithm, make_detector
from otfs_dsp.detectors.loop import GreedyDetector
from otfs_dsp.devices import no_detection
from otfs_dsp.metrics import are_finite

log = logging.getLogger("otfs")


class Detector(Block):
    """Runs a detector on each frame's pilot window. A frame with NaN or infinity is reported and skipped.

    `algorithm` is a name, a subclass of one of our detectors, or your own function from (link, window [l < Mt, k, ay,
    az]) to a Detection; `options` go to it. It never sees the ground truth, except that with `known_phase` (the
    paper's "FULL" experiment) it is also given `ramps`, the true Doppler of each (device, tap).
    """

    stateless = True

    def __init__(
        self, link: Link, algorithm: str | Algorithm = DETECTORS[0], *, known_phase: bool = False, **options: Any
    ) -> None:
        self.input = Port(Domain.ANGLE, link)
        self.output = Port(Domain.DETECTIONS, link)
        self.link = link
        self.known_phase = known_phase
        self._detect = make_detector(algorithm, **options)
        if isinstance(self._detect, GreedyDetector):
            name = algorithm if isinstance(algorithm, str) else type(self._detect).__name__
            _check_doppler(link, name, self._detect.most_doppler_hz(link))

    def work(self, frame: Frame) -> Iterator[Frame]:
        if MISSED in frame.tags:  # it stands for a frame that the synchroniser did not find, and is only to be scored
            yield frame.replace(domain=Domain.DETECTIONS, detection=no_detection(self.link))
            return
        if not are_finite(frame.samples):
            notify("frames of NaN", f"frame {frame.number} holds NaN or infinity, and is skipped")
            return
        known = {"ramps": self._ramps(frame)} if self.known_phase else {}
        detection = self._detect(self.link, frame.samples[: self.link.pilot_bins].copy(), **known)
        if not isinstance(detection, Detection):
            raise TypeError(f"a detector must return a Detection, not {type(detection).__name__}")
        yield frame.replace(domain=Domain.DETECTIONS, detection=detection)

    def _ramps(self, frame: Frame) -> dict[tuple[int, int], float]:
        """The true Doppler of the strongest path on each (device, tap)."""
        if frame.truth is None:
            raise InputError("known_phase needs frames that carry their ground truth")
        paths = sorted(((d.id, path) for d in frame.truth for path in d.paths), key=lambda pair: abs(pair[1].gain))
        return {(device, round(delay_taps(self.link, path))): path.doppler_hz for device, path in paths}


def _check_doppler(link: Link, name: str, max_hz: float) -> None:
    """Refuse a link whose Dopplers would alias. One that may never have meant them gets a warning instead."""
    if link.max_doppler_hz <= max_hz * (1 + 1e-9):
        return
    message = f"{name} tells Dopplers only up to {max_hz:.0f} Hz on this link, and max_doppler_hz is "
    message += f"{link.max_doppler_hz:.0f}: " + ("lower it" if name == "pursuit" else "use pursuit, or lower it")
    if name == "pursuit" or link.doppler_bins == 1 or link.max_doppler_hz == Link.max_doppler_hz:
        log.warning("%s", message)
    else:
        raise InputError(message)
