"""The blocks of leo-otfs, and the flowgraph that joins them."""

from blocks.angle_transform import AngleTransform
from blocks.device_transmitter import DeviceTransmitter
from blocks.leo_channel import LeoChannel
from blocks.runtime.block import Block, Port, Sink, Source
from blocks.runtime.frame import Domain, Frame
from blocks.scoring_sink import ScoringSink
from blocks.sfft_receiver import SfftReceiver

__all__ = [
    "AngleTransform",
    "Block",
    "DeviceTransmitter",
    "Domain",
    "Frame",
    "LeoChannel",
    "Port",
    "ScoringSink",
    "SfftReceiver",
    "Sink",
    "Source",
]
