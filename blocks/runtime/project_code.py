"""A digest of this project's own code, so that an edit to it is noticed by a study, and by a cluster."""

import logging
from pathlib import Path

from otfs_dsp.kernels.fingerprint import digest, source_digest

log = logging.getLogger("otfs")

_ROOT = Path(__file__).parents[2]
_EXPERIMENTS = _ROOT / "flowgraphs/experiments"
_SOURCES = (  # whatever a worker's result can depend on
    _ROOT / "otfs_dsp",
    _ROOT / "blocks",
    _ROOT / "flowgraphs/scenario.py",
    _EXPERIMENTS / "trial.py",
    _EXPERIMENTS / "own_receiver.py",
)


def _digest_on_disk() -> str:
    return digest("".join(map(source_digest.__wrapped__, _SOURCES)))


_AT_IMPORT = _digest_on_disk()


def project_digest() -> str:
    """The digest of the code that this process runs, which is that of the files when it imported them."""
    return _AT_IMPORT


def warn_if_edited() -> None:
    """Say so if the files have changed since this process imported them, as they may under a notebook."""
    if _digest_on_disk() != _AT_IMPORT:
        log.warning("leo-otfs was edited after this program imported it; start the program again to run the new code")
