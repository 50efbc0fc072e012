"""SigMF's `spatial` extension: where the antennas are, and which channel is which.

Its points are [x, y, z] in metres, with x along the boresight. A link's places are (y, z) in wavelengths.
"""

from blocks.runtime.metadata import Json
from otfs_dsp import Link
from otfs_dsp.link import SPEED_OF_LIGHT


def element_geometry(link: Link) -> list[Json]:
    """The link's antennas, as `spatial:element_geometry`."""
    return [{"point": [0, y, z]} for y, z in (link.places * SPEED_OF_LIGHT / link.carrier_hz).tolist()]
