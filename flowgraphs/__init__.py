"""Flowgraph scripts, link files, the experiments, and the `otfs` command."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from flowgraphs.cluster import ClusterReplicas
    from flowgraphs.scenario import Scenario, load_scenario

__all__ = ["ClusterReplicas", "Scenario", "load_scenario"]

_HOMES = {"ClusterReplicas": "cluster", "Scenario": "scenario", "load_scenario": "scenario"}


def __getattr__(name: str) -> Any:
    """The names are imported when first used, so that `otfs --help` does not wait for NumPy and Numba."""
    if name in _HOMES:
        return getattr(import_module(f"flowgraphs.{_HOMES[name]}"), name)
    if name in _HOMES.values():
        return import_module(f"flowgraphs.{name}")
    raise AttributeError(f"module 'flowgraphs' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
