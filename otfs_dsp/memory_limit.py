"""Refuse work that cannot fit in memory, before it starts and by the name of its cause."""

import os
import resource

from otfs_dsp.errors import InputError
from otfs_dsp.kernels import cgroup
from otfs_dsp.link import Link

_BYTES_PER_SAMPLE = 8  # complex64
_FRAMES_IN_FLIGHT = 12  # a judgement: the queues and working copies of a typical flowgraph


class TooLargeError(InputError):
    """The input is valid, but this process has too little memory for it."""


def memory_limit() -> int:
    """The most bytes that this process may use: the least of the machine's memory, its container's and its ulimits."""
    ulimits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return int(min(machine, cgroup.memory_bytes(), *(limit for limit in ulimits if limit != resource.RLIM_INFINITY)))


def check_memory(needed_bytes: float, cause: str, remedy: str = "") -> None:
    """Refuse work that needs more than `memory_limit`. `cause` names the setting, such as "devices = 50000"."""
    limit = memory_limit()
    if needed_bytes > limit:
        raise TooLargeError(
            f"{cause} is too large: it needs about {needed_bytes / 1e9:.3g} GB of memory, "
            f"and this process may use {limit / 1e9:.3g} GB" + (f"; {remedy}" if remedy else "")
        )


def check_frames_fit(link: Link) -> None:
    """Refuse a link whose frames a flowgraph could not hold, naming the key that is furthest above its default."""
    pilots = link.air.devices
    needed_bytes = _BYTES_PER_SAMPLE * _FRAMES_IN_FLIGHT * link.frame_samples * (link.antennas + pilots)
    if needed_bytes <= memory_limit():
        return
    usual = Link()
    growth = {key: getattr(link, key) / getattr(usual, key) for key in ("delay_bins", "doppler_bins", "cyclic_prefix")}
    growth["shared_pilots" if link.shared_pilots else "devices"] = pilots / usual.devices
    growth["array"] = link.antennas / usual.antennas
    key = max(growth, key=growth.__getitem__)
    remedy = "with shared_pilots, ids cost nothing" if key == "devices" else ""
    check_memory(needed_bytes, f"{key} = {link.to_dict()[key]}", remedy)
