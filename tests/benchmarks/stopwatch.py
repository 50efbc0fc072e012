"""Times runs of whichever release is on the path, without their start-up. speed.py runs one of these for each release.

It reads a request in JSON from each line of its input, and answers on a line. A request has `words` for the command,
or `receive` with the arguments of `blocks.receive`. A `warm` one runs in this process, and so loads its kernels. Any
other runs in a fork of it, on its `cores`, and so starts with everything imported and loaded. If it has
`steps`, which are methods as "module:Class.method", the answer also gives each one's calls and processor time.
"""

import gc
import io
import json
import logging
import os
import pkgutil
import sys
import time
from contextlib import redirect_stderr, redirect_stdout, suppress

import numba
import numpy as np
import typer

import blocks
from flowgraphs import cli


class Output(io.StringIO):
    """Notes when it was last written to."""

    written_at = 0.0

    def write(self, text):
        if text:
            Output.written_at = time.perf_counter()
        return super().write(text)


def replay(words):
    """Run the command. Like `receive`, it returns a function that gives the payloads, which is not timed."""
    with redirect_stdout(Output()) as printed, redirect_stderr(io.StringIO()) as errors:
        status = APP(["replay", "--json", *words], standalone_mode=False)
    assert not status, errors.getvalue()
    return lambda: (
        device.get("payload") for line in printed.getvalue().splitlines() for device in json.loads(line)["devices"]
    )


def receive(path, antennas, link, sample_rate):
    samples = np.memmap(path, np.complex64, "r").reshape(-1, antennas)
    frames = blocks.receive(samples, link, sample_rate=sample_rate)
    return lambda: (device.packet.payload for frame in frames for device in frame.detection.devices)


def count_calls(step):
    """Returns [calls, seconds], which grows with each call of this method."""
    owner, _, name = step.rpartition(".")
    owner, tally = pkgutil.resolve_name(owner), [0, 0.0]
    method = getattr(owner, name)

    def counted(*arguments):
        began = time.thread_time()
        result = method(*arguments)
        tally[:] = tally[0] + 1, tally[1] + time.thread_time() - began
        return result

    setattr(owner, name, counted)
    return tally


def timed(request):
    """Seconds to the end and to the last line, its own processor time and its children's, and the distinct packets."""
    tallies = {step: count_calls(step) for step in request.get("steps", ())}
    before, began = os.times(), (time.perf_counter(), time.process_time())
    payloads = replay(request["words"]) if "words" in request else receive(*request["receive"])
    wall_s, own_s = time.perf_counter() - began[0], time.process_time() - began[1]
    after = os.times()
    children_s = after.children_user + after.children_system - before.children_user - before.children_system
    times = {"wall_s": wall_s, "last_line_s": Output.written_at - began[0], "own_s": own_s, "children_s": children_s}
    return times | {"packets": len(set(payloads()) - {None}), "steps": tallies}


def use_cores(count):
    os.sched_setaffinity(0, CORES[:count])
    numba.config.NUMBA_NUM_THREADS = count


def in_a_fork(request):
    if os.fork():
        assert os.wait()[1] == 0
        return
    try:
        use_cores(request["cores"])
        print(json.dumps(timed(request)), flush=True)
        os._exit(0)
    except BaseException:
        sys.excepthook(*sys.exc_info())
        os._exit(1)


if __name__ == "__main__":
    APP, CORES = typer.main.get_command(cli.app), sorted(os.sched_getaffinity(0))
    logging.disable()
    with suppress(ImportError):
        import distributed  # noqa: F401
    use_cores(1)
    for line in sys.stdin:
        asked = json.loads(line)
        if asked.get("warm"):
            print(json.dumps(timed(asked)), flush=True)
            gc.collect()  # or a fork would free messages of sockets that it cannot use
        else:
            in_a_fork(asked)
