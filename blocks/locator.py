"""A place on the map for each device."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from blocks.notices.log import notify
from blocks.runtime.block import Block, Port
from blocks.runtime.frame import SATELLITE, Domain, Frame
from blocks.stream.clock import SECOND_NS
from otfs_dsp import Device, InputError, Link, SatellitePass
from otfs_dsp.compact import signature_of
from otfs_dsp.devices import Position
from otfs_dsp.diagnostics.array_check import misfit
from otfs_dsp.geometry import locating
from otfs_dsp.geometry.orbit import Vantage, latitude_longitude, vantage, vertical

NO_CLOCK = "locating needs a clock: give --start, or in a simulation set start in [pass]"


class Locator(Block):
    """Gives each device a `position`, from its direction, the frame's time, and the orbit of a pass: the `sky`.

    The array faces the Earth's centre. Its y axis points along the track over the ground, and its z axis to the right
    of that. A device gets None, with a warning, where the array cannot tell its place. The true devices of a
    simulation get their true places.

    Attributes:
        array_fault: gives the words for what is known to be wrong with the array, if anything is.
    """

    needs_grids = False
    local = True

    def __init__(self, link: Link, sky: SatellitePass) -> None:
        if not isinstance(sky, SatellitePass):
            raise InputError("locating needs an orbit: give a link file with a [pass] table")
        if sky.origin_ns is None:
            raise InputError("locating needs to know when the orbit is where: set start in [pass], or give a tle")
        self.input = self.output = Port(Domain.DETECTIONS, link)
        self.link = link
        self.sky = sky
        self.array_fault: Callable[[], str | None] = lambda: None
        self._origin_ns = sky.origin_ns
        self._is_planar = locating.is_planar(link)

    def work(self, frame: Frame) -> Iterator[Frame]:
        assert frame.detection
        if frame.time_ns is None:
            raise InputError(NO_CLOCK)
        orbit = self.sky.orbit
        satellite = vantage(orbit, (frame.time_ns - self._origin_ns) / SECOND_NS + self.link.frame_s / 2)
        devices = tuple(
            replace(device, position=self._position(frame, index, satellite) if device.paths else None)
            for index, device in enumerate(frame.detection.devices)
        )
        yield frame.replace(
            detection=replace(frame.detection, devices=devices),
            truth=frame.truth and tuple(self._truly_placed(device, satellite) for device in frame.truth),
            tags={**frame.tags, SATELLITE: latitude_longitude(vertical(orbit, satellite.position))},
        )

    def _position(self, frame: Frame, index: int, satellite: Vantage) -> Position | None:
        assert frame.detection
        link = self.link
        device = frame.detection.devices[index]
        direction = device.strongest.direction
        signature = signature_of(frame.detection, index)
        obstacle = self._obstacle(signature, direction, satellite)
        position = None
        if not obstacle:
            ratio = max(self._noise_over_energy(frame, device), locating.misfit_over_energy(link, signature, direction))
            covariance = locating.direction_covariance(link, ratio)
            attitude_error = math.radians(self.sky.attitude_error_deg)
            position = locating.locate(self.sky.orbit, satellite, direction, covariance, attitude_error)
        if position is None:
            why = obstacle or "its direction misses the Earth"
            notify("devices without a position", f"no position near sample {frame.sample_start}: {why}")
        return position

    def _obstacle(self, signature: np.ndarray, direction: tuple[float, float], satellite: Vantage) -> str | None:
        """Why the array cannot give this direction's place, if it cannot."""
        if not self._is_planar:
            return "the antennas lie on one line, which tells only a cone"
        if locating.has_alias(self.link, self.sky.orbit, satellite, direction):
            return "the array has aliases, so another place looks the same"
        return self.array_fault() or misfit(self.link, signature)

    def _noise_over_energy(self, frame: Frame, device: Device) -> float:
        """A burst's direction is measured on all of it, and that in a slotted frame on the pilot alone."""
        snr_db = frame.snr_db(device)
        is_whole = not self.link.slotted and device.packet is not None and device.packet.payload is not None
        samples = self.link.frame_samples if is_whole else self.link.pilot_cells
        return 0.0 if snr_db is None else 10 ** (-snr_db / 10) / (samples * self.link.antennas)

    def _truly_placed(self, device: Device, satellite: Vantage) -> Device:
        if not device.paths:
            return device
        position = locating.locate(self.sky.orbit, satellite, device.strongest.direction, np.zeros((2, 2)))
        return replace(device, position=position)
