"""Matplotlib as our own pictures need it, whatever the user's settings, and without changing those."""

import os
import sys
from contextlib import AbstractContextManager, suppress
from typing import Any


def import_matplotlib() -> None:
    """Call this before any module that imports it. Its import fails if MPLBACKEND names a backend that is not here."""
    if "matplotlib" in sys.modules or not os.environ.get("MPLBACKEND"):
        return
    backend = os.environ.pop("MPLBACKEND")
    try:
        import matplotlib
    finally:
        os.environ["MPLBACKEND"] = backend
    with suppress(ValueError):
        matplotlib.rcParams["backend"] = backend


def own_style(settings: dict[str, Any] | None = None) -> AbstractContextManager[None]:
    """Meanwhile, Matplotlib has its default settings, and then these."""
    import matplotlib.style

    return matplotlib.style.context(["default", settings or {}])
