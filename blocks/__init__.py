"""The blocks of leo-otfs, and the flowgraph that joins them."""

from blocks.add import Add
from blocks.angle_transform import AngleTransform
from blocks.array_source import ArraySource
from blocks.burst_receiver import BurstReceiver
from blocks.calibrator import Calibrator
from blocks.cleaner import Cleaner
from blocks.collecting_sink import CollectingSink
from blocks.console_sink import ConsoleSink
from blocks.detector import Detector
from blocks.device_transmitter import DeviceTransmitter
from blocks.estimates_sink import EstimatesSink
from blocks.frame_synchroniser import FrameSynchroniser
from blocks.framer import Framer
from blocks.front_end import FrontEnd
from blocks.gnuradio_sink import GnuRadioSink
from blocks.gnuradio_source import GnuRadioSource
from blocks.json_sink import JsonSink
from blocks.leo_channel import LeoChannel
from blocks.locator import Locator
from blocks.network_sink import NetworkSink
from blocks.network_source import NetworkSource
from blocks.packet_decoder import PacketDecoder
from blocks.pipe_source import PipeSource
from blocks.receiver.receiver import Receiver
from blocks.receiver.receiving import listen, receive
from blocks.report import plots
from blocks.report_sink import ReportSink
from blocks.resampler import Resampler
from blocks.runtime.block import Block, Port, Sink, Source
from blocks.runtime.failure import BlockError
from blocks.runtime.flowgraph import Flowgraph
from blocks.runtime.frame import Domain, Frame
from blocks.runtime.junction import Junction
from blocks.runtime.replicas import Replicas
from blocks.scoring_sink import ScoringSink
from blocks.sfft_receiver import SfftReceiver
from blocks.sigmf_sink import SigmfSink
from blocks.sigmf_source import SigmfSource
from blocks.stream.base import StreamBlock
from blocks.transmitter.transmitting import transmit, transmit_bits

__all__ = [
    "Add",
    "AngleTransform",
    "ArraySource",
    "Block",
    "BlockError",
    "BurstReceiver",
    "Calibrator",
    "Cleaner",
    "CollectingSink",
    "ConsoleSink",
    "Detector",
    "DeviceTransmitter",
    "Domain",
    "EstimatesSink",
    "Flowgraph",
    "Frame",
    "FrameSynchroniser",
    "Framer",
    "FrontEnd",
    "GnuRadioSink",
    "GnuRadioSource",
    "JsonSink",
    "Junction",
    "LeoChannel",
    "Locator",
    "NetworkSink",
    "NetworkSource",
    "PacketDecoder",
    "PipeSource",
    "Port",
    "Receiver",
    "Replicas",
    "ReportSink",
    "Resampler",
    "ScoringSink",
    "SfftReceiver",
    "SigmfSink",
    "SigmfSource",
    "Sink",
    "Source",
    "StreamBlock",
    "listen",
    "plots",
    "receive",
    "transmit",
    "transmit_bits",
]
