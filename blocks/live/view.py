"""The report, live in a browser.

A process of its own serves the page and draws the pictures, at a low priority. It is a fresh interpreter, and not a
fork. The receiver only hands it a snapshot of the report, when a browser asks and at most once a second.
"""

import os
import pickle
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress
from dataclasses import replace
from multiprocessing.connection import Pipe
from pathlib import Path
from typing import Self

from blocks.report_sink import ReportSink, take_snapshot
from otfs_dsp import InputError
from otfs_dsp.errors import check_integer

_WATCHED_S = 3  # an open page asks every second, so one that has not for this long is closed
_FAREWELL_S = 15  # a judgement: the longest that the end of a run waits for the last pictures to be drawn
_STARTING = "Starting: waiting for the first samples."


class LiveView:
    """While it is entered, serves the page of `report` at `url`, on the loopback. Port 0 takes any that is free.

    It has no thread until the report's sink starts, so that a flowgraph may fork before then. On leaving, it gives any
    page that is open the run's last state and pictures, which that page then keeps.
    """

    def __init__(self, port: int, report: ReportSink) -> None:
        self.port = check_integer("the port", port, 0, 65535)
        self.report = report

    @property
    def url(self) -> str:
        """Where the page is."""
        return f"http://127.0.0.1:{self.port}/"

    def __enter__(self) -> Self:
        self._ending: tuple[bool, str] | None = None
        self._asked_at = -float("inf")
        self._has_told_the_end = threading.Event()
        self._thread = threading.Thread(target=self._answer, name="LiveView", daemon=True)
        self._start_server()
        self.report.on_start = self._start_answering
        return self

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None, _: object) -> None:
        self.report.on_start = None
        self._ending = self._last_words(error)
        with self._server, self._line:
            try:
                self._see_off_browsers()
            finally:
                self._server.kill()
                if self._thread.ident:
                    self._thread.join()

    def _start_server(self) -> None:
        try:
            listener = socket.create_server(("127.0.0.1", self.port))
        except OSError as error:
            raise InputError(f"cannot serve on port {self.port}: {os.strerror(error.errno or 0)}") from None
        self.port = listener.getsockname()[1]
        self._line, theirs = Pipe()
        with listener, theirs:
            descriptors = listener.fileno(), theirs.fileno()
            self._server = subprocess.Popen(
                [sys.executable, "-m", "blocks.live.server", *map(str, descriptors)],
                cwd=Path(__file__).parents[2],  # so that no blocks.py of the user's is taken for this package
                env=os.environ | {"MPLBACKEND": "agg"},  # a notebook's may not load here
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                pass_fds=descriptors,
                start_new_session=True,  # Ctrl-C is for the receiver
            )
        opening = replace(take_snapshot(ReportSink(None, title=self.report.title)), state=_STARTING, is_well=False)
        self._line.send((opening, False))

    def _start_answering(self) -> None:
        if not self._thread.ident:
            self._thread.start()

    def _answer(self) -> None:
        """Give the server a snapshot, and whether it is the last, each time that it asks."""
        with suppress(EOFError, OSError):
            while self._line.recv_bytes():
                self._asked_at = time.monotonic()
                ending = self._ending
                is_well, state = ending or self.report.state()
                with self.report.lock:
                    snapshot = replace(take_snapshot(self.report), state=state, is_well=is_well)
                    message = pickle.dumps((snapshot, ending is not None))
                self._line.send_bytes(message)
                if ending:
                    self._has_told_the_end.set()

    def _last_words(self, error: BaseException | None) -> tuple[bool, str]:
        when = time.strftime("%H:%M:%S UTC", time.gmtime())
        if isinstance(error, Exception):
            return False, f"The run failed at {when}: {error!s:.300}"
        path = self.report.path
        saved = f" Its report is in {path}." if path and path.exists() else ""
        return False, f"The run has ended, at {when}.{saved}"

    def _see_off_browsers(self) -> None:
        """If a page is open, wait until it has the last snapshot. The server then ends by itself."""
        if not self._thread.ident and self._line.poll():  # the run never started, and a page is waiting for it
            self._asked_at = time.monotonic()
            self._thread.start()
        if self._has_told_the_end.wait(max(self._asked_at + _WATCHED_S - time.monotonic(), 0)):
            with suppress(subprocess.TimeoutExpired):
                self._server.wait(_FAREWELL_S)
