"""Merging what a pause brought out early with what the receiver gives in its own time."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace

from blocks.runtime.frame import MISSED, Frame
from otfs_dsp import Detection, Device, Link
from otfs_dsp.compact import CompactDetection

_SAME_PLACE = 0.25  # of a frame's length: two estimates of one start differ by far less, and two bursts by far more


class Previews:
    """Gives each frame once, and numbers them. A frame is `frame_length` of the samples that `sample_start` counts.

    Attributes:
        latest_start: that of the receiver's own latest frame.
    """

    def __init__(self, link: Link, frame_length: float) -> None:
        self.latest_start = 0
        self._link = link
        self._frame_length = frame_length
        self._reach = _SAME_PLACE * frame_length
        self._early: list[Frame] = []  # which the receiver has not yet passed
        self._latest: deque[Frame] = deque()  # of its own, within reach of the last
        self._count = 0

    def early(self, frames: Iterable[Frame], end: float) -> Iterator[Frame]:
        """Of the frames from input that paused at sample `end`, the new ones that more input could not change."""
        for frame in frames:
            if MISSED in frame.tags or frame.sample_start < self.latest_start - self._reach / 2:
                continue
            if not self._has_arrived(frame, end):
                return
            news = self._news(frame, [*self._latest, *self._early])
            if news is not None:
                self._early.append(news)
                yield self._numbered(news)

    def final(self, frames: Iterable[Frame | None] | None) -> Iterator[Frame | None]:
        """The receiver's own frames, less what was given early."""
        for frame in frames or ():
            if frame is None:
                yield None
            elif MISSED in frame.tags:
                yield frame.replace(number=self._count)
            else:
                self._pass(frame)
                news = self._news(frame, self._early)
                if news is not None:
                    yield self._numbered(news)

    def _pass(self, frame: Frame) -> None:
        """The receiver has come to this frame."""
        self.latest_start = frame.sample_start
        self._latest.append(frame)
        while self._latest[0].sample_start < frame.sample_start - 2 * self._reach:
            self._latest.popleft()
        self._early = [old for old in self._early if old.sample_start + self._frame_length > frame.sample_start]

    def _has_arrived(self, frame: Frame, end: float) -> bool:
        """Whether a frame is all here, give or take a symbol.

        One whose CRC failed also waits for whatever overlaps it, since cancelling that may rescue it.
        """
        devices = frame.detection.devices if frame.detection else ()
        has_failed = any(device.packet and device.packet.payload is None for device in devices)
        frame_times = (end - frame.sample_start) / self._frame_length + 1 / self._link.doppler_bins
        return frame_times >= (2 if has_failed else 1)

    def _news(self, frame: Frame, given: list[Frame]) -> Frame | None:
        """A frame without the devices that were `given` already; or None if nothing in it is new.

        A device that was given with a failed CRC is new again once it decodes.
        """
        near = [old for old in given if abs(old.sample_start - frame.sample_start) < self._reach]
        if not near:
            return frame
        if frame.detection is None:
            return None
        known = [device for old in near if old.detection for device in old.detection.devices]
        devices = frame.detection.devices
        fresh = [index for index, device in enumerate(devices) if not any(_repeats(device, old) for old in known)]
        if not fresh:
            return None
        return frame if len(fresh) == len(devices) else frame.replace(detection=_only(frame.detection, fresh))

    def _numbered(self, frame: Frame) -> Frame:
        self._count += 1
        return frame if frame.number == self._count - 1 else frame.replace(number=self._count - 1)


def _repeats(device: Device, old: Device) -> bool:
    """Whether a device says nothing that an earlier one at the same place did not."""
    is_same_pilot = device.id == old.id if device.pilot is None else device.pilot == old.pilot
    has_payload = device.packet is not None and device.packet.payload is not None
    return is_same_pilot and (not has_payload or (device.id, device.packet) == (old.id, old.packet))


def _only(detection: Detection, indices: list[int]) -> Detection:
    devices = tuple(detection.devices[index] for index in indices)
    if isinstance(detection, CompactDetection):
        return replace(detection, devices=devices, signatures=detection.signatures[indices])
    return replace(detection, devices=devices, channel=detection.channel[indices])
