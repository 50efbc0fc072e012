"""The mathematics of leo-otfs: arrays in, arrays out. No files, sockets or printing."""

from otfs_dsp import moved  # noqa: F401 (it keeps the released module paths importing)
from otfs_dsp.angle import from_angle, steering, to_angle
from otfs_dsp.channel import propagate
from otfs_dsp.devices import Detection, Device, Packet, Path, Position
from otfs_dsp.errors import InputError
from otfs_dsp.frontend.calibration import Calibration
from otfs_dsp.link import Link
from otfs_dsp.metrics import Score, score
from otfs_dsp.modem import demodulate, device_grid, modulate
from otfs_dsp.multipath import Multipath
from otfs_dsp.packets.packet import decode_packet, encode_packet, payload_limit
from otfs_dsp.pilots import pilot_grids
from otfs_dsp.world.budget import LinkBudget
from otfs_dsp.world.impairments import Impairments
from otfs_dsp.world.satellite_pass import SatellitePass

__all__ = [
    "Calibration",
    "Detection",
    "Device",
    "Impairments",
    "InputError",
    "Link",
    "LinkBudget",
    "Multipath",
    "Packet",
    "Path",
    "Position",
    "SatellitePass",
    "Score",
    "decode_packet",
    "demodulate",
    "device_grid",
    "encode_packet",
    "from_angle",
    "modulate",
    "payload_limit",
    "pilot_grids",
    "propagate",
    "score",
    "steering",
    "to_angle",
]
