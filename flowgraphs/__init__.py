"""Flowgraph scripts, link files, the experiments, and the `otfs` command."""

from flowgraphs.scenario import Scenario, load_scenario

__all__ = ["Scenario", "load_scenario"]
