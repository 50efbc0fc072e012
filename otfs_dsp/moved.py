"""The released paths of modules that have moved. Importing one gives the module itself."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "blocks.chain": "blocks.receiver.chain",
    "blocks.compile_ahead": "blocks.receiver.rehearsal",
    "blocks.interference_log": "blocks.notices.interference_log",
    "blocks.link_file": "blocks.files.link_file",
    "blocks.live.pauses": "blocks.receiver.pauses",
    "blocks.live.previews": "blocks.receiver.previews",
    "blocks.live.recent": "blocks.receiver.in_hand",
    "blocks.live.shown": "blocks.receiver.previews",
    "blocks.live.warm_up": "blocks.receiver.rehearsal",
    "blocks.network.radio_tags": "blocks.live.radio_tags",
    "blocks.notices.rate_limit": "blocks.notices.log",
    "blocks.plots": "blocks.report.plots",
    "blocks.receiving": "blocks.receiver.receiving",
    "blocks.recording.utc": "blocks.stream.utc",
    "blocks.runtime.abreast": "blocks.runtime.pools",
    "blocks.runtime.endpoint": "blocks.network.endpoint",
    "blocks.runtime.gnuradio_wire": "blocks.network.gnuradio_wire",
    "blocks.runtime.held_warnings": "blocks.notices.log",
    "blocks.runtime.in_step": "blocks.runtime.input_aligner",
    "blocks.runtime.stream": "blocks.stream.base",
    "blocks.runtime.timeline": "blocks.stream.timeline",
    "blocks.runtime.turns": "blocks.runtime.runner",
    "blocks.shipped": "blocks.files.shipped",
    "blocks.slot_watch": "blocks.notices.slot_watch",
    "blocks.text_files": "blocks.files.text_files",
    "flowgraphs.calibration_file": "blocks.files.calibration_file",
    "flowgraphs.experiments.project_code": "blocks.runtime.project_code",
    "flowgraphs.experiments.user_code": "blocks.runtime.user_code",
    "otfs_dsp.acquisition": "otfs_dsp.sync",
    "otfs_dsp.acquisition.burst": "otfs_dsp.bursts.burst",
    "otfs_dsp.acquisition.burst_beam": "otfs_dsp.spatial.mvdr",
    "otfs_dsp.acquisition.burst_search": "otfs_dsp.sync.burst_search",
    "otfs_dsp.acquisition.burst_tracker": "otfs_dsp.bursts.sic",
    "otfs_dsp.acquisition.calibration": "otfs_dsp.frontend.calibration",
    "otfs_dsp.acquisition.cleaning": "otfs_dsp.frontend.cleaning",
    "otfs_dsp.acquisition.diagnosis": "otfs_dsp.diagnostics.diagnosis",
    "otfs_dsp.acquisition.emission": "otfs_dsp.transmit",
    "otfs_dsp.acquisition.gate": "otfs_dsp.sync.squelch",
    "otfs_dsp.acquisition.levels": "otfs_dsp.frontend.levels",
    "otfs_dsp.acquisition.misreading": "otfs_dsp.diagnostics.misreading",
    "otfs_dsp.acquisition.pilot_scan": "otfs_dsp.sync.pilot_scan",
    "otfs_dsp.acquisition.pulse": "otfs_dsp.pulse",
    "otfs_dsp.acquisition.resample": "otfs_dsp.resample",
    "otfs_dsp.acquisition.strangers": "otfs_dsp.diagnostics.wideband_interferer",
    "otfs_dsp.acquisition.timing": "otfs_dsp.sync.frame_sync",
    "otfs_dsp.acquisition.tones": "otfs_dsp.frontend.notch",
    "otfs_dsp.convolutional": "otfs_dsp.packets.convolutional",
    "otfs_dsp.correlation": "otfs_dsp.spatial.correlation",
    "otfs_dsp.decoding": "otfs_dsp.packets.decoding",
    "otfs_dsp.detectors.arrival_fit": "otfs_dsp.detectors.pursuit.arrival_fit",
    "otfs_dsp.detectors.coupled_prior": "otfs_dsp.detectors.paper.coupled_prior",
    "otfs_dsp.detectors.covariance_free": "otfs_dsp.detectors.paper.covariance_free",
    "otfs_dsp.detectors.gamp": "otfs_dsp.detectors.paper.gamp",
    "otfs_dsp.detectors.gamp_kernel": "otfs_dsp.detectors.paper.gamp_kernel",
    "otfs_dsp.detectors.gmmv_amp": "otfs_dsp.detectors.paper.gmmv_amp",
    "otfs_dsp.detectors.path_fit": "otfs_dsp.detectors.pursuit.path_fit",
    "otfs_dsp.detectors.pursuit.colour": "otfs_dsp.detectors.pursuit.noise_covariance",
    "otfs_dsp.detectors.rows": "otfs_dsp.detectors.paper.rows",
    "otfs_dsp.detectors.sbl_gamp": "otfs_dsp.detectors.paper.sbl_gamp",
    "otfs_dsp.detectors.tdsbl_cf": "otfs_dsp.detectors.paper.tdsbl_cf",
    "otfs_dsp.dft": "otfs_dsp.kernels.dft",
    "otfs_dsp.direction": "otfs_dsp.spatial.direction",
    "otfs_dsp.equaliser": "otfs_dsp.packets.equaliser",
    "otfs_dsp.impairments": "otfs_dsp.world.impairments",
    "otfs_dsp.jit": "otfs_dsp.kernels.jit",
    "otfs_dsp.kernels.compiling": "otfs_dsp.kernels.jit",
    "otfs_dsp.kernels.covariance": "otfs_dsp.spatial.covariance",
    "otfs_dsp.kernels.eigen": "otfs_dsp.spatial.covariance",
    "otfs_dsp.kernels.lanes": "otfs_dsp.kernels.interleaved_simd",
    "otfs_dsp.kernels.parts": "otfs_dsp.kernels.jit",
    "otfs_dsp.kernels.planes": "otfs_dsp.kernels.split_simd",
    "otfs_dsp.kernels.simd": "otfs_dsp.kernels.products",
    "otfs_dsp.lanes": "otfs_dsp.kernels.interleaved_simd",
    "otfs_dsp.memory": "otfs_dsp.kernels.memory",
    "otfs_dsp.ntn": "otfs_dsp.world.ntn",
    "otfs_dsp.orbit": "otfs_dsp.geometry.orbit",
    "otfs_dsp.packet": "otfs_dsp.packets.packet",
    "otfs_dsp.row_groups": "otfs_dsp.detectors.row_groups",
    "otfs_dsp.satellite_pass": "otfs_dsp.world.satellite_pass",
    "otfs_dsp.sensing": "otfs_dsp.detectors.sensing",
    "otfs_dsp.simd": "otfs_dsp.kernels.products",
    "otfs_dsp.stockham": "otfs_dsp.kernels.stockham",
    "otfs_dsp.thresholds": "otfs_dsp.spatial.cfar",
    "otfs_dsp.timing": "otfs_dsp.sync.frame_sync",
    "otfs_dsp.world.elements": "otfs_dsp.geometry.elements",
    "otfs_dsp.world.omm": "otfs_dsp.geometry.omm",
    "otfs_dsp.world.orbit": "otfs_dsp.geometry.orbit",
    "otfs_dsp.world.tle": "otfs_dsp.geometry.tle",
}


class _Forwarder(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])


sys.meta_path.insert(0, _Forwarder())  # first, in case an upgrade has left an old file behind
