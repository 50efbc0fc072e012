"""`pursuit`: the detector, and the fits of its arrivals and their paths."""

from otfs_dsp.detectors.pursuit.detector import Pursuit

__all__ = ["Pursuit"]
