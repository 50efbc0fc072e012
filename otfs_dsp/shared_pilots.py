"""Ids that cost nothing: on a link with `shared_pilots`, a device's id travels in its packet.

For each burst a device draws one of P pilots at random, and sends the burst of "device" p of `link.air`. The payload
of that burst is the device's id, as 4 bytes big-endian, and then its message. An id is not authenticated.

On a link without shared pilots a device's pilot is its id, and both functions here change nothing.
"""

from dataclasses import replace

from otfs_dsp.devices import Device, Packet
from otfs_dsp.link import Link


def to_air(link: Link, device: Device) -> Device:
    """From (id, message) to (pilot, payload): a device as a receiver of `link.air` would report it.

    >>> link = Link(slotted=False, devices=1000, shared_pilots=16)
    >>> sent = to_air(link, Device(258, packet=Packet(b"A"), pilot=5))
    >>> sent.id, sent.packet.payload.hex()
    (5, '0000010241')
    """
    if not link.shared_pilots:
        return device
    packet = device.packet
    if packet and packet.payload is not None:
        packet = Packet(device.id.to_bytes(link.id_bytes, "big") + packet.payload)
    return Device(device.pilot, device.paths, packet)


def from_air(link: Link, device: Device) -> Device:
    """From (pilot, payload) to (id, message): a device that was found on `link.air`, as it is reported on `link`.

    The id is None if the CRC failed, or if the payload is too short to hold one.

    >>> link = Link(slotted=False, devices=1000, shared_pilots=16)
    >>> from_air(link, Device(5, packet=Packet(bytes.fromhex("0000010241"))))
    Device(id=258, paths=(), packet=Packet(payload=b'A'), pilot=5, position=None)
    >>> from_air(link, Device(5, packet=Packet(None)))
    Device(id=None, paths=(), packet=Packet(payload=None), pilot=5, position=None)
    """
    if not link.shared_pilots:
        return device
    payload = device.packet.payload if device.packet else None
    if payload is None or len(payload) < link.id_bytes:
        return replace(device, id=None, pilot=device.id)
    sender = int.from_bytes(payload[: link.id_bytes], "big")
    return Device(sender, device.paths, Packet(payload[link.id_bytes :]), pilot=device.id)


def id_warning(link: Link, device: Device) -> str | None:
    """The words for a packet that passed its CRC and comes from none of the link's devices; otherwise None."""
    if device.id is not None and device.id >= link.devices:
        return f"a packet has the id {device.id}, which is beyond the link's {link.devices} devices"
    if device.id is None and device.packet and device.packet.payload is not None:
        return f"a packet on pilot {device.pilot} is too short to hold an id; does its sender set shared_pilots?"
    return None
