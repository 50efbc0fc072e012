"""The released paths of modules that have moved. Importing one gives the module itself."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "otfs_dsp.dft": "otfs_dsp.kernels.dft",
    "otfs_dsp.jit": "otfs_dsp.kernels.jit",
    "otfs_dsp.lanes": "otfs_dsp.kernels.lanes",
    "otfs_dsp.memory": "otfs_dsp.kernels.memory",
    "otfs_dsp.simd": "otfs_dsp.kernels.simd",
    "otfs_dsp.stockham": "otfs_dsp.kernels.stockham",
    "otfs_dsp.impairments": "otfs_dsp.world.impairments",
    "otfs_dsp.ntn": "otfs_dsp.world.ntn",
    "otfs_dsp.orbit": "otfs_dsp.world.orbit",
    "otfs_dsp.satellite_pass": "otfs_dsp.world.satellite_pass",
    "otfs_dsp.resample": "otfs_dsp.acquisition.resample",
    "otfs_dsp.timing": "otfs_dsp.acquisition.timing",
    "otfs_dsp.convolutional": "otfs_dsp.packets.convolutional",
    "otfs_dsp.decoding": "otfs_dsp.packets.decoding",
    "otfs_dsp.equaliser": "otfs_dsp.packets.equaliser",
    "otfs_dsp.packet": "otfs_dsp.packets.packet",
    "otfs_dsp.detectors.arrival_fit": "otfs_dsp.detectors.pursuit.arrival_fit",
    "otfs_dsp.detectors.path_fit": "otfs_dsp.detectors.pursuit.path_fit",
    "blocks.runtime.endpoint": "blocks.network.endpoint",
    "blocks.runtime.gnuradio_wire": "blocks.network.gnuradio_wire",
}


class _Forwarder(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])


sys.meta_path.insert(0, _Forwarder())  # first, in case an upgrade has left an old file behind
