"""Flowgraph scripts, link files, the experiments, and the `otfs` command."""

from flowgraphs.cluster import ClusterReplicas
from flowgraphs.scenario import Scenario, load_scenario

__all__ = ["ClusterReplicas", "Scenario", "load_scenario"]
