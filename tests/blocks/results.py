import io
from dataclasses import replace

from blocks import PacketDecoder
from otfs_dsp import Packet
from tests.support import SMALL, detections


def decoded(message=None, frames=2):
    return list(PacketDecoder(SMALL).process(detections(frames=frames, message=message)))


def with_packets(frame, *payloads):
    devices = tuple(replace(d, packet=Packet(p)) for d, p in zip(frame.detection.devices, payloads, strict=True))
    return frame.replace(detection=replace(frame.detection, devices=devices))


def printed(sink, frames):
    file = io.StringIO()
    sink(file).drain(frames)
    return file.getvalue().splitlines()
