"""Flowgraph scripts, the experiments, and the `otfs` command."""
