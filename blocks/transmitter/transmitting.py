"""From a message to what a radio takes, in one call."""

import os

import numpy as np

from blocks.files.link_file import load_link
from otfs_dsp import Link
from otfs_dsp.errors import check_id
from otfs_dsp.gmsk import radio_bytes
from otfs_dsp.packets.sending import as_payload, frame_waveform
from otfs_dsp.transmit import USUAL_LEVEL, at_level, burst, check_sending_rate


def transmit(
    link: Link | str | os.PathLike[str],
    device: int,
    payload: bytes | str,
    sample_rate: float | None = None,
    *,
    pilot: int | None = None,
) -> np.ndarray:
    """One device's burst, as `otfs transmit` writes it: complex64 [time], whose largest I or Q is 0.9.

    Args:
        link: what the devices and the receiver agree on, or the path of a link file.
        device: the sender's id.
        payload: its message. Text goes as UTF-8.
        sample_rate: the radio's. The burst is then pulse-shaped, and has both tails of its pulse. By default it is the
            link's, as for `receive`: those are the frame's bare samples, as they are after the matched filter.
        pilot: on a link with shared pilots, the one to use. By default each call draws one at random.

    >>> transmit(Link(), 7, b"\\x00\\xff").shape
    (5115,)
    """
    link = link if isinstance(link, Link) else load_link(link)
    if sample_rate is None:
        sample_rate = link.sample_rate
    elif sample_rate != link.sample_rate:
        check_sending_rate(link, sample_rate)
    samples, _ = burst(link, _waveform(link, device, payload, pilot), sample_rate)
    return at_level(samples, USUAL_LEVEL).astype(np.complex64)


def transmit_bits(
    link: Link | str | os.PathLike[str], device: int, payload: bytes | str, *, pilot: int | None = None
) -> bytes:
    """The bytes that make a GMSK radio send one device's burst. The arguments are those of `transmit`."""
    link = link if isinstance(link, Link) else load_link(link)
    return radio_bytes(link, _waveform(link, device, payload, pilot))


def _waveform(link: Link, device: int, payload: bytes | str, pilot: int | None) -> np.ndarray:
    device = check_id("device", device, link.devices)
    return frame_waveform(link, device, as_payload(link, payload), pilot)
