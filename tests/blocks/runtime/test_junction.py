import itertools
import time
from dataclasses import replace

import numpy as np
import pytest

from blocks import ArraySource, Block, BlockError, CollectingSink, Domain, Flowgraph, Port, Replicas, Source
from blocks.add import Add
from blocks.runtime import input_aligner
from blocks.runtime.junction import Junction
from otfs_dsp import Device, InputError, Path
from tests.blocks.junctions import TINY, frame
from tests.support import ListSource, chunks

both_ways = pytest.mark.parametrize("processes", [False, True], ids=["threads", "processes"])


class Counter(Source):
    output = Port(Domain.ANTENNA_IQ, TINY)

    def __init__(self, count=None):
        self.count, self.given = count, 0

    def frames(self):
        for number in itertools.islice(itertools.count(), self.count):
            self.given = number
            yield frame(number)


class Hold(Block):
    """Gives each frame `count` frames late, and drops some."""

    def __init__(self, count=0, drop=(), pause=lambda frame: None):
        self.count, self.drop, self.pause, self.held = count, drop, pause, []

    def work(self, frame):
        self.pause(frame)
        if frame.number not in self.drop:
            self.held.append(frame)
        if len(self.held) > self.count:
            yield self.held.pop(0)

    def finish(self):
        return self.held


def sums(sink):
    return {frame.number: frame.samples[0, 0] for frame in sink.frames}


@both_ways
@pytest.mark.parametrize("branch", [{"count": 25}, {"count": 99}, {"drop": range(3, 28)}], ids=str)
def test_a_branch_that_holds_or_drops_frames_rejoins_in_step(processes, branch):
    source, add, sink = Counter(40), Add(), CollectingSink()
    Flowgraph().connect(source, add, sink).connect(source, Hold(**branch), add).run(processes=processes)
    assert sums(sink) == {number: 2 * number for number in range(40) if number not in branch.get("drop", ())}


def test_two_junctions_that_wait_for_each_other_do_not_deadlock():
    graph, sources, sinks = Flowgraph(), (Counter(30), Counter(30)), (CollectingSink(), CollectingSink())
    for late, prompt, sink in zip(sources, reversed(sources), sinks, strict=True):
        add = Add()
        graph.connect(late, Hold(20), add, sink).connect(prompt, add)
    graph.run()
    assert sums(sinks[0]) == sums(sinks[1]) == {number: 2 * number for number in range(30)}


def test_a_slow_input_holds_the_other_back():
    fast, add, lead = Counter(100), Add(), []
    slow = Hold(pause=lambda frame: (time.sleep(0.08), lead.append(fast.given - frame.number)))
    Flowgraph().connect(Counter(5), slow, add).connect(fast, add).run()
    assert max(lead) <= 8


@both_ways
def test_the_shortest_input_ends_the_stream_and_other_branches_go_on(processes, caplog):
    add, longer, sink, beside = Add(inputs=3), Counter(30), CollectingSink(), CollectingSink()
    graph = Flowgraph().connect(Counter(), Hold(), add, sink).connect(Counter(4), add).connect(longer, add)
    graph.connect(longer, beside).run(processes=processes)
    assert sums(sink) == {0: 0, 1: 3, 2: 6, 3: 9} and len(beside.frames) == 30
    assert processes or "input 2 of Add has ended, so input 1 is left out from frame 4 on" in caplog.text


def test_one_output_may_feed_both_inputs_and_the_order_is_that_of_connecting():
    class Subtract(Junction):
        def work(self, first, second):
            yield first.replace(samples=first.samples - second.samples)

    source, add, subtract, sink = Counter(3), Add(), Subtract(), CollectingSink()
    Flowgraph().connect(source, add).connect(source, add, subtract, sink).connect(source, subtract).run()
    assert sums(sink) == {0: 0, 1: 1, 2: 2}


def test_streams_are_matched_by_sample_however_they_are_cut(caplog):
    one, two = np.random.default_rng(0).normal(size=(2, 100, 2)).astype(np.complex64)
    broken = [chunk for chunk in chunks(TINY, two, 7) if chunk.number != 5]
    total = list(Add().process(ArraySource(one, TINY, time_ns=10**9), broken))
    for chunk in total:
        assert np.array_equal(chunk.samples, (one + two)[chunk.sample_start :][: len(chunk.samples)])
        assert abs(chunk.time_ns - 1e9 * (1 + chunk.sample_start / TINY.sample_rate)) <= 2
    assert sum(len(chunk.samples) for chunk in total) == 93
    assert [(chunk.sample_start, chunk.lost) for chunk in total if chunk.lost] == [(42, 7)]
    assert "Add skips samples 35 to 39 of input 1" in caplog.text


def test_frames_beside_a_stream_are_a_stream_and_keep_their_truth():
    device = Device(1, (Path(15 / TINY.sample_rate, 0, 1, (0, 0)),))
    frames, add, sink = [frame(0), frame(1, truth=(device,))], Add(), CollectingSink()
    Flowgraph().connect(ListSource(frames), add, sink).connect(
        ListSource(chunks(TINY, np.ones((40, 2)), 30)), add
    ).run()
    assert np.concatenate([chunk.samples[:, 0] for chunk in sink.frames]).tolist() == [1] * 20 + [2] * 20
    assert [chunk.truth and round(chunk.truth[0].paths[0].delay_s * TINY.sample_rate) for chunk in sink.frames] == [
        None,
        (),
        5,
    ]
    add = Add()
    Flowgraph().connect(Counter(2), add, sink).connect(ArraySource(np.ones((40, 2), complex), TINY), add).run()
    assert [chunk.domain for chunk in sink.frames] == [Domain.STREAM] * 2


def test_what_an_input_may_hold_is_bounded(monkeypatch, caplog):
    monkeypatch.setattr(input_aligner, "MAX_HELD_BYTES", 3 * frame(0).samples.nbytes)
    room = Add().in_step()
    for number in range(5):
        room.add(0, frame(number))
    assert [held.number for held in room.held[0]] == [2, 3, 4] and "skips frame 1 of input 1" in caplog.text


def test_inputs_that_do_not_belong_together_are_refused():
    other, add = replace(TINY, pilot_seed=1), Add()
    with pytest.raises(InputError, match=r"input 2 of Add is unlike its first: .*pilot_seed is 1, not 0"):
        Flowgraph().connect(Counter(), add).connect(ArraySource(np.ones((9, 2), complex), other), add)
    with pytest.raises(InputError, match="pilot_seed is 0, not 1"):
        Flowgraph().connect(Counter(), Add(other))
    with pytest.raises(BlockError, match="unlike its first"):
        Flowgraph().connect(Counter(), add).connect(ListSource([frame(0).replace(link=other)]), add).run()
    with pytest.raises(InputError, match="nothing feeds input 2 of Add"):
        Flowgraph().connect(Counter(), add).run()
    with pytest.raises(InputError, match="already fed by Counter and Counter"):
        Flowgraph().connect(Counter(), add).connect(Counter(), add).connect(Counter(), add)
    with pytest.raises(InputError, match="loop"):
        Flowgraph().connect(Counter(), add, Hold(), add)
    with pytest.raises(InputError, match="has 2 inputs, and was given 1"):
        add.process([frame(0)])
    with pytest.raises(InputError, match="several inputs"):
        Replicas(add, workers=2)
