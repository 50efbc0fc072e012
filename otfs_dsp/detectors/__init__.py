"""Detectors: from a frame's pilot window to the active devices and their channels."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

from otfs_dsp.detectors.covariance_ml import CovarianceMl
from otfs_dsp.detectors.loop import GreedyDetector
from otfs_dsp.detectors.paper.coupled_prior import CoupledPrior
from otfs_dsp.detectors.paper.gmmv_amp import GmmvAmp
from otfs_dsp.detectors.paper.plain import PlainConvSblGamp, PlainTdsblCf
from otfs_dsp.detectors.paper.sbl_gamp import ConvSblGamp, SblGamp
from otfs_dsp.detectors.paper.tdsbl_cf import TdsblCf
from otfs_dsp.detectors.parameters import detection_from_channel
from otfs_dsp.detectors.pursuit import Pursuit
from otfs_dsp.devices import Detection
from otfs_dsp.errors import InputError, check_names
from otfs_dsp.naming import call, check_options, import_name

__all__ = ["DETECTORS", "ConvSblGamp", "CoupledPrior", "TdsblCf", "detection_from_channel", "make_detector"]

Algorithm = Callable[..., Detection]
"""(link, pilot window [l < Mt, k, ay, az]) to a Detection. A known-phase experiment also passes `ramps`."""

_FAST: dict[str, type[GreedyDetector]] = {
    "convsbl-gamp": ConvSblGamp,
    "tdsbl-cf": TdsblCf,
    "sbl-gamp": SblGamp,
    "gmmv-amp": GmmvAmp,
    "pursuit": Pursuit,
    "covariance-ml": CovarianceMl,
}
_CLASSES = _FAST | {"convsbl-gamp-plain": PlainConvSblGamp, "tdsbl-cf-plain": PlainTdsblCf}

DETECTORS = tuple(_FAST)
"""The names of the built-in detectors; the first is the default. The first two also run with "-plain" added."""

_PRINTED = {"screen": False, "energy_threshold": 0.5, "printed": True, "shape": 1.0, "rate": 1e-4, "coupling": 1.0}


def make_detector(
    algorithm: str | Algorithm | type = DETECTORS[0], *, preset: str = "tuned", **options: Any
) -> Algorithm:
    """The detector of this name, with these options on top of the preset's.

    A detector of your own is a function or a class, or the name of either as "module:name". A function gets the
    options as keywords at each call. A class, such as a subclass of ConvSblGamp, is built with them.
    """
    name = algorithm if isinstance(algorithm, str) else getattr(algorithm, "__name__", type(algorithm).__name__)
    found = _find(algorithm)
    presets = {"tuned": {}, "every-tap": getattr(found, "every_tap", {}), "paper": _PRINTED}
    check_names("preset", [preset], presets)
    if isinstance(found, type):
        return _build(found, name, presets[preset], options)
    if isinstance(found, GreedyDetector):
        known = [field.name for field in fields(found)]
        changes = _chosen(name, known, presets[preset], options)
        return replace(found, **changes) if changes else found
    check_options(name, found, options)
    return partial(found, **options) if options else found


def _find(algorithm: str | Algorithm | type) -> Any:
    if callable(algorithm):
        return algorithm
    if isinstance(algorithm, str) and ":" in algorithm:
        return import_name("detector", algorithm)
    check_names("detector", [algorithm], _CLASSES)
    return _CLASSES[algorithm]


def _build(kind: Any, name: str, preset: Mapping[str, Any], options: Mapping[str, Any]) -> Algorithm:
    """An instance of a detector's class. A subclass of ours works with or without `@dataclass` and annotations."""
    if issubclass(kind, CoupledPrior):
        raise InputError(f"{name} is a prior, not a detector: set it as `prior` in a subclass of ConvSblGamp")
    if not issubclass(kind, GreedyDetector):
        return call(name, kind, (), options, {})
    if inspect.get_annotations(kind) and "__init__" not in vars(kind):
        dataclass(frozen=True, kw_only=True)(kind)
    parameters = inspect.signature(kind).parameters
    known = [key for key, parameter in parameters.items() if parameter.kind is not parameter.VAR_KEYWORD]
    if len(known) < len(parameters):  # its own __init__ passes the rest on
        known += [field.name for field in fields(kind)]
    # A dataclass would ignore a default that a subclass changed with no annotation, as in `shape = 2.0`.
    changed = [field.name for field in fields(kind) if getattr(kind, field.name, field.default) is not field.default]
    defaults = {key: getattr(kind, key) for key in changed}
    return kind(**_chosen(name, known, defaults | dict(preset), options))


def _chosen(name: str, known: list[str], preset: Mapping[str, Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the preset's options that a detector has, and then the given ones, which it must have."""
    check_names(f"{name} option", options, known)
    return {key: value for key, value in preset.items() if key in known} | dict(options)
