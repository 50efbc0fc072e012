import ast
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

import blocks
import otfs_dsp
from flowgraphs.experiments import load_study
from flowgraphs.experiments.study import SHIPPED_STUDIES
from flowgraphs.experiments.trial import run_trial
from otfs_dsp import Score
from tests.support import ROOT

STUDY = load_study(SHIPPED_STUDIES["ofdm"])


def rates(ebn0_db, curves, trials):
    scenario = replace(STUDY.points[0].scenario, ebn0_db=ebn0_db)
    scores = zip(*(run_trial(scenario, 7, number, curves, False, True) for number in range(trials)), strict=True)
    return [total.bit_errors / total.bits for total in (sum(own, Score()) for own in scores)]


def test_in_white_noise_each_has_the_textbooks_rate():
    link = STUDY.points[0].scenario.link
    ebn0 = 10**0.5 * link.delay_bins / link.symbol_samples  # 5 dB, less the prefix
    qpsk = norm.sf(np.sqrt(2 * ebn0))
    qam = np.dot([3, 2, -1], norm.sf(np.sqrt(0.8 * ebn0) * np.array([1, 3, 5]))) / 4
    assert rates(5, STUDY.curves[4:], 12) == pytest.approx([qpsk, qpsk, qam, qam], rel=0.07)


def test_with_little_noise_neither_errs_on_the_papers_channel():
    assert max(rates(60, STUDY.curves[:4], 4)) < 1e-4


def test_it_uses_nothing_private():
    imports = [
        node for node in ast.walk(ast.parse((ROOT / "flowgraphs/ofdm.py").read_text())) if type(node) is ast.ImportFrom
    ]
    ours = {
        node.module: {alias.name for alias in node.names}
        for node in imports
        if node.module not in ("dataclasses", "collections.abc")
    }
    assert ours.keys() == {"blocks", "otfs_dsp"}
    assert ours["blocks"] <= set(blocks.__all__) and ours["otfs_dsp"] <= set(otfs_dsp.__all__)
