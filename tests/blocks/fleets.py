import numpy as np

from blocks import (
    Domain,
    Frame,
)
from blocks.runtime.frame import no_grid
from otfs_dsp import (
    Link,
    Path,
    SatellitePass,
    steering,
)
from otfs_dsp.compact import CompactDetection

GRID = {"delay_bins": 32, "doppler_bins": 15, "cyclic_prefix": 3, "pilot_bins": 10, "guard_bins": 3}


RADIO = {"subcarrier_spacing_hz": 3750, "max_doppler_hz": 48e3, "rolloff": 0.2, "wideband": True, "array": (2, 2)}


FLEET = Link(**GRID, **RADIO, slotted=False, devices=2**32, shared_pilots=4)


PATH = Path(1e-6, 300.0, 0.5j, (0.3, -0.2))


SKY = SatellitePass(altitude_km=600, footprint=True, min_elevation_deg=30, multipath="ntn-tdl-d", interval_s=1)


def compact_frame(link, devices, truth=None):
    signatures = np.array([steering(link, d.paths[0].direction).ravel() for d in devices], np.complex64)
    detection = CompactDetection(devices, 0.01, link=link, signatures=signatures.reshape(-1, link.antennas))
    return Frame(link, Domain.DETECTIONS, no_grid(link), truth=truth, detection=detection)
