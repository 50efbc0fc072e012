"""What every block that takes a stream must do: ignore the size of chunks, keep a break, and not grow."""

import gc
import sys
from functools import partial
from types import FunctionType, ModuleType

import numpy as np
import pytest

import blocks
from blocks import BurstReceiver, Calibrator, Cleaner, Domain, Frame, Framer, FrameSynchroniser, Resampler, StreamBlock
from blocks.receiver.stretches import Stretches
from blocks.runtime.thread_pool import ThreadPool
from otfs_dsp import Calibration, Device, Path
from tests.on_air import BURSTY, RATE, SLOTTED, capture, packets

BLOCKS = {
    "Calibrator": lambda: Calibrator(BURSTY, Calibration(np.ones(4), np.array([0, 0.5, 0, 0]) / RATE), RATE),
    "Cleaner": lambda: Cleaner(BURSTY, RATE),
    "Resampler": lambda: Resampler(BURSTY, RATE),
    "Framer": lambda: Framer(SLOTTED),
    "FrameSynchroniser": lambda: FrameSynchroniser(SLOTTED),
    "BurstReceiver": lambda: BurstReceiver(BURSTY, RATE),
    "Stretches": lambda: Stretches([BurstReceiver(BURSTY, RATE)], partial(ThreadPool, workers=1), ""),
}


@pytest.fixture(params=BLOCKS)
def block(request):
    return BLOCKS[request.param]()


def signal(block, starts):
    """A burst at each of these starts, in frame times, as the block takes them; and a frame time's samples."""
    link = block.input.link
    rate = block.input.sample_rate or link.sample_rate
    length = round(link.frame_s * rate)
    bursts = [(3, b"%d" % start, round(start * length), 40, (0.2, 0.1)) for start in starts]
    return capture(link, bursts, 8 * length, rate=rate), length


def chunked(block, samples, size, first=0, **opening):
    link, rate = block.input.link, block.input.sample_rate
    for start in range(0, len(samples), size):
        marks = {} if start else opening
        yield Frame(link, Domain.STREAM, samples[start : start + size], 0, first + start, sample_rate=rate, **marks)


def content(frames):
    frames = list(frames)
    if frames[0].detection:
        return packets(frames)
    return np.vstack([frame.samples for frame in frames])


def assert_same(ours, theirs):
    if isinstance(ours, list):
        assert ours == theirs
    else:
        np.testing.assert_allclose(ours, theirs, atol=1e-5)


def size_of(root):
    """The bytes of all the data that an object can reach."""
    seen, waiting = {}, [root]
    while waiting:
        item = waiting.pop()
        if id(item) not in seen and not isinstance(item, type | ModuleType | FunctionType):
            seen[id(item)] = sys.getsizeof(item)
            waiting += gc.get_referents(item)
    return sum(seen.values())


def test_every_stream_block_is_held_to_this():
    kinds = (getattr(blocks, name) for name in blocks.__all__)
    exported = {kind.__name__ for kind in kinds if isinstance(kind, type) and issubclass(kind, StreamBlock)}
    assert exported - set(BLOCKS) == {"StreamBlock"}


@pytest.mark.parametrize("size", [37, 1000])
def test_the_size_of_chunks_makes_no_difference(block, size):
    samples, _ = signal(block, [1, 4])
    whole = content(block.process(chunked(block, samples, len(samples))))
    assert_same(content(block.process(chunked(block, samples, size))), whole)


@pytest.mark.parametrize("mark", [{"after_break": True}, {"lost": 10_080}], ids=["of unknown length", "counted"])
def test_a_break_survives_and_nothing_reaches_across_it(block, mark):
    samples, length = signal(block, [1, 5])
    cut = 4 * length
    before = list(chunked(block, samples[:cut], 500))
    after = list(chunked(block, samples[cut:], 500, cut, **mark))
    given = list(block.process([*before, *after]))
    apart = [list(block.process(part)) for part in (before, after)]
    assert_same(content(given), content([*apart[0], *apart[1]]))
    if given[0].domain is Domain.STREAM:
        assert [index for index, chunk in enumerate(given) if chunk.after_break or chunk.lost] == [len(apart[0])]


def test_its_state_stays_bounded(block):
    link, rate = block.input.link, block.input.sample_rate
    samples, length = signal(block, [])
    truth = (Device(3, (Path(0, 0, 1, (0, 0)),)),) * 2
    sizes = []
    block.start()
    for number in range(1200):
        start = number * length // 2
        piece = samples[start % len(samples) :][: length // 2]
        chunk = Frame(link, Domain.STREAM, piece, number, start, 0, rate, truth, tags={"n": number}, time_ns=7 * number)
        list(block.work(chunk))
        if number % 50 == 0:
            sizes.append(size_of(block) - size_of(getattr(block, "_held", None)))
    block.close()
    assert min(sizes[-8:]) <= max(sizes[4:12]) + 20_000
