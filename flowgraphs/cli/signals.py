"""Ctrl-C, SIGTERM and a closed terminal (SIGHUP) all interrupt a command. A running receiver then ends in order."""

import errno
import os
import signal


def interrupt_at_stop_signals() -> None:
    """From now on, SIGTERM and SIGHUP raise KeyboardInterrupt. A SIGHUP that nohup has disabled stays so."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:
        signal.signal(signal.SIGHUP, signal.default_int_handler)


def hang_up_at(error: OSError) -> bool:
    """Whether a write to a terminal failed because that has closed. If so, act on its SIGHUP, which may come later."""
    if error.errno != errno.EIO or signal.getsignal(signal.SIGHUP) is signal.SIG_IGN:
        return False
    os.kill(os.getpid(), signal.SIGHUP)
    return True
