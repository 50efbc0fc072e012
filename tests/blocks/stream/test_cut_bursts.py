from dataclasses import replace
from functools import partial

import pytest

from blocks import BurstReceiver, Domain, Frame
from blocks.receiver.stretches import Stretches
from blocks.runtime.thread_pool import ThreadPool
from blocks.stream.base import Run
from blocks.stream.cut_bursts import CutBursts
from tests.on_air import BURSTY, RATE, capture, packets
from tests.support import SMALL, chunks


def test_a_burst_across_a_gap_is_given_once_and_called_skipped_only_if_no_part_decodes(caplog):
    def given(before, after, lost=20):
        cuts = CutBursts(1000)
        first = cuts.admit(7, 500, before)
        (chunk,) = chunks(SMALL, [[0] * 6], 1)
        cuts.begin_run(Run(chunk.replace(lost=lost), 1))
        second = cuts.admit(7, 480, after)
        cuts.finish()
        return first, second

    assert given(b"a", b"a") == given(b"a", None) == (True, False) and given(None, b"a") == (False, True)
    assert given(b"a", b"b") == given(b"a", b"a", lost=5000) == (True, True) and not caplog.text
    assert given(None, None) == (False, False) and len(caplog.messages) == 1


@pytest.mark.parametrize("shared", [False, True], ids=["alone", "in stretches"])
@pytest.mark.parametrize("is_indexed", [False, True], ids=["by the clock", "by the index"])
def test_a_strong_burst_with_a_gap_in_its_middle_comes_once(shared, is_indexed, caplog):
    link = replace(BURSTY, code_rate="1/4")
    samples, cut = capture(link, [(3, b"once", 1000, 2e3, (0, 0))], 6000, snr_db=30), 1000 + link.frame_samples
    before = Frame(link, Domain.STREAM, samples[:cut], sample_rate=RATE)
    after = Frame(link, Domain.STREAM, samples[cut + 20 :], 1, cut + 20 * is_indexed, 20, RATE)
    receiver = BurstReceiver(link, RATE)
    block = Stretches([receiver], partial(ThreadPool, workers=2), "") if shared else receiver
    assert packets(block.process([before, after])) == [(3, b"once")] and not caplog.text
