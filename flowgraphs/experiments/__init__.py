"""Monte Carlo studies: described in TOML, run on local cores or a cluster, and written as CSV and plots."""

from flowgraphs.experiments.runner import run_study
from flowgraphs.experiments.study import load_study

__all__ = ["load_study", "run_study"]
