"""Times runs of whichever release is on the path, without their start-up. speed.py runs one of these for each release.

It reads a request in JSON from each line of its input, and answers on a line. A request has `words` for `otfs replay`.
A `warm` one runs in this process, and so loads its kernels. Any other runs in a fork of it, on its `cores`, and so
starts with everything imported and loaded.
"""

import gc
import io
import json
import logging
import os
import sys
import time
from contextlib import redirect_stderr, redirect_stdout, suppress

import numba
import typer

from flowgraphs import cli


def replay(words):
    """Run the command. It returns a function that gives the payloads, which is not timed."""
    with redirect_stdout(io.StringIO()) as printed, redirect_stderr(io.StringIO()) as errors:
        status = APP(["replay", "--json", *words], standalone_mode=False)
    assert not status, errors.getvalue()
    return lambda: (
        device.get("payload") for line in printed.getvalue().splitlines() for device in json.loads(line)["devices"]
    )


def timed(request):
    """Seconds to the end, its own processor time and its children's, and the distinct packets."""
    before, began = os.times(), (time.perf_counter(), time.process_time())
    payloads = replay(request["words"])
    wall_s, own_s = time.perf_counter() - began[0], time.process_time() - began[1]
    after = os.times()
    children_s = after.children_user + after.children_system - before.children_user - before.children_system
    times = {"wall_s": wall_s, "own_s": own_s, "children_s": children_s}
    return times | {"packets": len(set(payloads()) - {None})}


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
