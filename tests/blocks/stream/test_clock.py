"""The one clock, as a radio's tags, a file's captures and a pipe's arrivals drive it."""

import numpy as np
import pytest

from blocks import ArraySource, Cleaner, Resampler, SigmfSource
from blocks.live.radio_tags import RadioTags
from blocks.network.gnuradio_wire import Tag
from blocks.stream.clock import ArrivalClock
from blocks.stream.utc import format_utc
from tests.on_air import BURSTY, RATE, capture
from tests.support import chunks, through, write_capture

NOON_S, STEP = 1_740_830_400, 4800  # a stamp every 10 ms
IQ = np.ones((STEP, 4), np.complex64)
SAMPLE = 1 / RATE


def by_radio(errors_s):
    radio, given = RadioTags(BURSTY, RATE, None), []
    for number, error_s in enumerate(errors_s):
        seconds, fraction = divmod(error_s, 1)
        lost = radio.heed([Tag(0, "rx_time", (NOON_S + int(seconds), fraction + number / 100))], number * STEP)
        given += radio.chunks(number * STEP, lost, IQ)
    return given


def by_file(errors_s):
    stamps = [NOON_S * 10**9 + number * 10**7 + round(error_s * 1e9) for number, error_s in enumerate(errors_s)]
    captures = [{"core:sample_start": n * STEP, "core:datetime": format_utc(stamp)} for n, stamp in enumerate(stamps)]
    path = write_capture("x", np.tile(IQ, (len(stamps), 1)), {"core:sample_rate": RATE}, captures)
    return list(SigmfSource(path, BURSTY))


@pytest.mark.parametrize("source", [by_radio, by_file])
@pytest.mark.parametrize(
    ("errors_s", "lost", "last_error_s", "words"),
    [
        ([0, SAMPLE, 0, SAMPLE, -SAMPLE, SAMPLE], 0, SAMPLE, ""),
        ([0, 0, 0.25, 0.25], RATE / 4, 0.25, ""),
        ([0, 0, 5.4e9, 0], 0, 0, "stamp"),
        ([0, 0, 5.4e9], 0, 0, "after the year 2100"),
        ([0, 0, 3600, 0], 0, 0, "stamp"),
        ([0, 0, -3600, 0], 0, 0, "stamp"),
        ([3 - NOON_S, 3 - NOON_S, 0], 0, 0, "times follow them"),
        ([0, 0, -18, -18], 0, -18, "times follow them"),
        ([3e8, 0, 0], 0, 0, "times follow them"),
    ],
    ids=["wobble", "gap", "in 2196", "last in 2196", "an hour on", "an hour back", "set", "set back", "first wild"],
)
def test_only_a_true_gap_is_a_loss(source, errors_s, lost, last_error_s, words, caplog, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    given = source(errors_s)
    last = given[-1]
    counted_s = (STEP * len(errors_s) - len(last.samples)) / RATE
    assert sum(chunk.lost for chunk in given) == lost
    assert (last.time_ns - NOON_S * 10**9) / 1e9 - counted_s == pytest.approx(last_error_s, abs=1e-7)
    assert all(chunk.time_ns is None or chunk.time_ns < 4e18 for chunk in given)
    assert words in caplog.text if words else "stamp" not in caplog.text


def test_time_by_arrival_steps_over_a_stall_and_back_if_the_samples_were_only_delayed():
    def times_s(arrivals_s):
        clock = ArrivalClock(1000)
        taken = [clock.take(1000 * n, 1000, round(arrival_s * 1e9)) for n, arrival_s in enumerate(arrivals_s)]
        return [time_ns / 1e9 for time_ns, _ in taken], sum(bool(remark) for _, remark in taken)

    assert times_s([1, 2.3, 3, 4.1]) == ([0, 1, 2, 3], 0)
    assert times_s([1, 1, 1, 1]) == ([0, 1, 2, 3], 0)
    assert times_s([1, 2, 11, 12]) == ([0, 1, 10, 11], 1)
    assert times_s([1, 5, 5, 5, 5, 6]) == ([0, 4, 4, 4, 4, 5], 1)


def test_a_step_of_the_clock_within_a_run_keeps_its_place_through_cleaning_and_resampling():
    noise = capture(BURSTY, [], 9000)
    stream = [chunk.replace(time_ns=(chunk.number > 0) * 8 * 10**9) for chunk in chunks(BURSTY, noise, 4500, RATE)]
    given = list(through(stream, Cleaner(BURSTY, RATE), Resampler(BURSTY, RATE)))
    assert [chunk.sample_start for chunk in given if chunk.time_ns >= 8 * 10**9][:1] == [2250]


def test_an_array_in_chunks_of_a_chosen_length_is_dated_by_its_count():
    given = ArraySource(IQ, BURSTY, sample_rate=RATE, time_ns=0, chunk_samples=3600)
    assert [(len(chunk.samples), chunk.time_ns) for chunk in given] == [(3600, 0), (1200, 7_500_000)]


@pytest.mark.parametrize("is_radio", [True, False], ids=["a fast radio", "a file"])
def test_times_by_arrival_follow_a_fast_radio_but_not_a_file(is_radio):
    clock = ArrivalClock(1000)
    for second in range(1000):
        time_ns, _ = clock.take(1010 * second, 1010, (second + 1) * 10**9, is_radio)
    assert time_ns / 1e9 == pytest.approx(999 if is_radio else 1009, abs=0.2)
