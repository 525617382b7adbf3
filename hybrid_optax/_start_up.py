"""Handles Ctrl-C while the `hybrid-optax` command starts up.

In any other program this module does nothing. The package imports it first, because the handler
must be in place before JAX loads.
"""

import os
import re
import signal
import sys
import threading
from pathlib import Path

INTERRUPTED = 130  # The shell's exit status for Ctrl-C: 128 + SIGINT.
# Python lets the module's name follow its flags with no space, as in -umhybrid_optax.
_THIS_MODULE = re.compile(r"(-[^m]*m)?hybrid_optax(\.__main__)?")


def _guard_start_up() -> None:
    """Makes Ctrl-C exit at once, if this process is the command.

    A `KeyboardInterrupt` is unreliable during start-up, because an import can swallow or print it.
    """
    arguments = sys.argv or [""]
    as_module = arguments[0] == "-m" and _THIS_MODULE.fullmatch(sys.orig_argv[-len(arguments)])
    is_command = as_module or Path(arguments[0]).name in ("hybrid-optax", "hybrid-optax.exe")
    if is_command and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _exit_at_once)


def end_start_up() -> None:
    """Makes Ctrl-C raise `KeyboardInterrupt` again, so that the command can save its results."""
    if signal.getsignal(signal.SIGINT) is _exit_at_once:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.unraisablehook = _repeat_lost_interrupt


def _exit_at_once(*_: object) -> None:
    os.write(2, b"hybrid-optax: interrupted; nothing was saved.\n")
    os._exit(INTERRUPTED)


def _repeat_lost_interrupt(unraisable: "sys.UnraisableHookArgs") -> None:
    """Sends SIGINT again if Python drops the interrupt, as it does in a garbage collector hook."""
    if unraisable.exc_type is KeyboardInterrupt:
        threading.Timer(0.05, signal.raise_signal, [signal.SIGINT]).start()
    else:
        sys.__unraisablehook__(unraisable)


_guard_start_up()
