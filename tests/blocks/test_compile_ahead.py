import subprocess
import sys

import pytest

from tests.support import ROOT

SCRIPT = """
import gc, sys, numba
from blocks import PacketDecoder
from blocks.compile_ahead import rehearse
from tests.support import SMALL, detections, through

def compiled():
    kernels = [value for value in gc.get_objects() if isinstance(value, numba.core.dispatcher.Dispatcher)]
    return {(kernel.__name__, signature) for kernel in kernels for signature in kernel.signatures}

rehearse(sys.argv[1])
ahead = compiled()
list(through(detections(frames=1, detector=sys.argv[1]), PacketDecoder(SMALL)))
print(*{name for name, _ in ahead} - {name for name, _ in compiled() - ahead})
"""


@pytest.mark.parametrize(
    ("detector", "costly"), [("pursuit", {"fit_paths"}), ("convsbl-gamp", {"_correlate", "nearest_direction"})]
)
def test_a_rehearsal_compiles_the_very_kernels_that_a_run_needs(detector, costly):
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT, detector], cwd=ROOT, capture_output=True, text=True, check=True
    )
    assert set(done.stdout.split()) >= costly | {"_tabulate", "add_filtered", "_trace_back"}
