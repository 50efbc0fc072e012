"""How the console and the report word a frame, a time and a packet."""

from otfs_dsp import Device, Link, Packet

_ELLIPSIS = "..."
_NOT_IN_TEXT = set(range(0x20)) - set(b"\t\n\r\x1b")  # a payload with one of these control bytes is binary


def frame_word(link: Link) -> str:
    """What one transmission on this link is called: a frame if it is slotted, and otherwise a burst."""
    return "frame" if link.slotted else "burst"


def device_name(device: Device) -> str:
    """The id, or a question mark where it was in a packet whose CRC failed."""
    return "?" if device.id is None else str(device.id)


def position_cells(device: Device) -> dict[str, str]:
    """A device's position by the headings of a table, with the longer half-axis of its ellipse; empty without one."""
    position = device.position
    if position is None:
        return dict.fromkeys(("latitude", "longitude", "error km"), "")
    error_km = f"{position.semi_major_m / 1e3:.1f}" if position.semi_major_m else ""
    return {
        "latitude": f"{position.latitude_deg:.3f}",
        "longitude": f"{position.longitude_deg:.3f}",
        "error km": error_km,
    }


def time_of_day(time_ns: int | None) -> str:
    """UTC to the millisecond without the date, or nothing if there is no clock.

    >>> time_of_day(1_740_830_461_250_000_000)
    '12:01:01.250'
    """
    if time_ns is None:
        return ""
    seconds, milliseconds = divmod(time_ns // 10**6, 1000)
    return f"{seconds // 3600 % 24:02}:{seconds // 60 % 60:02}:{seconds % 60:02}.{milliseconds:03}"


def describe_packet(packet: Packet | None, width: int) -> str:
    """A text payload whole, in quotes and safe to print; a binary one as its length and hex, cut to `width`.

    >>> describe_packet(Packet(b"tide ok"), 20), describe_packet(Packet(bytes(24)), 20)
    ("'tide ok'", '24 bytes 00000000...')
    """
    if packet is None:
        return ""
    payload = packet.payload
    if payload is None:
        return "CRC failed"
    if _is_text(payload):
        return repr(payload.decode())
    length = "1 byte" if len(payload) == 1 else f"{len(payload)} bytes"
    hex_room = width - len(length) - 1
    if 2 * len(payload) <= hex_room:
        return f"{length} {payload.hex()}"
    shown = max((hex_room - len(_ELLIPSIS)) // 2, 1)
    return f"{length} {payload[:shown].hex()}{_ELLIPSIS}"


def _is_text(payload: bytes) -> bool:
    try:
        payload.decode()
    except UnicodeDecodeError:
        return False
    return _NOT_IN_TEXT.isdisjoint(payload)
