"""How a run ends before its sources do.

A request to *finish* ends the sources, and lets every frame arrive. A request to *stop* abandons the frames on their
way. Ctrl-C, SIGTERM and a closed terminal (SIGHUP) are requests to finish. That goes on while there is progress, and
says what it waits for. A second Ctrl-C is a request to stop.
"""

import logging
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from blocks.notices.log import tell
from blocks.runtime.processes import STOP_SIGNALS, processor_s
from blocks.runtime.status import Control, shared
from blocks.runtime.watchdog import Watchdog

log = logging.getLogger("otfs")

# Judgements.
_QUIET_S = 2.0  # for which finishing goes on without a word
_REPEAT_S = 10.0  # between two such words
_GIVE_UP_S = 30.0  # with no progress: long enough to replace a worker, and within systemd's patience of 90 s

_OUTPUTS = 1, 2  # standard output and standard error


class Ending:
    """The requests that have been made of one run.

    Attributes:
        control: them, as every block's thread or process sees them.
        has_begun: the blocks are running. Until then there is nothing to finish, and a signal interrupts at once.
        is_signalled: a signal has come.
        at_stake: gives, in words, what a stop would abandon.
    """

    def __init__(self) -> None:
        self.control = shared(Control)
        self.has_begun = False
        self.is_signalled = False
        self.at_stake: Callable[[], str] = lambda: "the frames on their way"
        self._is_stop_asked = False
        self._watchdog: Watchdog | None = None
        self._moved = 0
        self._speak_s = _QUIET_S

    def stop(self) -> None:
        """Ask the run to stop."""
        self._is_stop_asked = True
        self.control.stop = True

    def is_requested(self) -> bool:
        """Whether anybody has asked the run to finish or to stop."""
        return self.control.finish or self._is_stop_asked

    @contextmanager
    def heeding_signals(self) -> Iterator[None]:
        """Meanwhile a signal is a request, and KeyboardInterrupt is raised afterwards.

        A signal that the program ignores, or has its own handler for, is left alone.
        """
        usual = signal.SIG_DFL, signal.default_int_handler
        heeded = [number for number in STOP_SIGNALS if signal.getsignal(number) in usual and _is_main_thread()]
        self._terminals = [descriptor for descriptor in _OUTPUTS if os.isatty(descriptor)]
        handlers = {number: signal.signal(number, self._heed) for number in heeded}
        try:
            yield
        finally:
            for number, handler in handlers.items() if _is_main_thread() else ():
                signal.signal(number, handler)
        if self.is_signalled:
            raise KeyboardInterrupt

    def follow(self, moved: int, busy: Sequence[str]) -> None:
        """Call this now and then after a signal, with a count that grows as frames move, and the blocks at work."""
        watchdog = self._watchdog = self._watchdog or Watchdog()
        if not watchdog.is_due():
            return
        watchdog.look(processor_s(), is_active=moved != self._moved)
        self._moved = moved
        awaited = " and ".join(busy) or "the last frames"
        if watchdog.idle_s >= _GIVE_UP_S:
            log.warning("there has been no progress in %s for %.0f s, so the run stops", awaited, watchdog.idle_s)
            self.stop()
        elif watchdog.waited_s >= self._speak_s:
            self._speak_s += _REPEAT_S
            tell(f"Finishing: waiting for {awaited}. Ctrl-C now abandons {self.at_stake()}.")

    def _heed(self, number: int, _: object) -> None:
        """Only Ctrl-C counts twice, since a closing terminal and some supervisors repeat their signal."""
        if number == signal.SIGHUP:
            _leave_closed(self._terminals)
        is_second = self.is_signalled and number == signal.SIGINT
        self.is_signalled = True
        self.control.finish = True
        if is_second or not self.has_begun:
            raise KeyboardInterrupt


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _leave_closed(terminals: list[int]) -> None:
    """Send to nowhere what would go to a terminal that has closed, since writing to it would fail the run."""
    for descriptor in terminals:
        if not os.isatty(descriptor):
            nowhere = os.open(os.devnull, os.O_WRONLY)
            os.dup2(nowhere, descriptor)
            os.close(nowhere)
