"""All that makes a scenario, as JSON. Results state it, and stored trials are found by its hash."""

import hashlib
from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np

from flowgraphs.scenario import Scenario
from otfs_dsp import Impairments, Link, Multipath, SatellitePass

_OURS = Link, Multipath, SatellitePass, Impairments, Scenario


def describe(scenario: Scenario) -> dict[str, Any]:
    """Every parameter, defaults included. A key that the first release lacked is left out unless it is in use."""
    transmitter, channel = scenario.emulator()
    propagation = scenario.propagation
    later = {"load": transmitter.load, "sample_rate": scenario.sample_rate, "ebn0_db": scenario.ebn0_db}
    described = {
        "link": scenario.link.to_dict() | {"pilots_sha256": scenario.link.pilots_sha256},
        "simulation": {"active": transmitter.active, "snr_db": float(scenario.snr_db)}
        | {key: float(value) for key, value in later.items() if value is not None},
        "propagation": _keys_of(propagation),
        "impairments": scenario.impairments.to_dict(),
    }
    if channel.interferer is not None:
        described["interferer"] = vars(channel.interferer)
    if own := own_parts(scenario):
        described["own"] = {name: _state(part) for name, part in own.items()}
    return described


def own_parts(scenario: Scenario) -> dict[str, Any]:
    """Those parts of a scenario that are of a user's classes, by the class's "module:name"."""
    parts = scenario, scenario.link, scenario.propagation, scenario.impairments
    return {_name(type(part)): part for part in parts if type(part) not in _OURS}


def as_json(value: Any) -> Any:
    """What stands for a value that JSON lacks. An array has its hash, since its text leaves most of it out."""
    if hasattr(value, "__array__"):
        array = np.ascontiguousarray(value)
        return f"{array.dtype} {array.shape} {hashlib.sha256(array.tobytes()).hexdigest()}"
    if type(value).__repr__ is object.__repr__ and hasattr(value, "__dict__"):
        return {_name(type(value)): _state(value)}
    return str(value)


def _keys_of(propagation: Any) -> dict[str, Any]:
    if isinstance(propagation, SatellitePass):
        return propagation.to_dict()
    return asdict(propagation) if type(propagation) is Multipath else {}


def _state(part: Any) -> dict[str, Any]:
    """An object's attributes, but for those that it only remembers."""
    attributes = getattr(part, "__dict__", None) or {"text": repr(part) if hasattr(part, "__slots__") else ""}
    return {
        key: value for key, value in attributes.items() if not isinstance(getattr(type(part), key, 0), cached_property)
    }


def _name(kind: type) -> str:
    return f"{kind.__module__}:{kind.__qualname__}"
