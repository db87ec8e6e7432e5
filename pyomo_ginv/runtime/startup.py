"""What the command must set up before it imports Pyomo and SciPy, which takes a second or two.

The package imports this module first. In any program but our own command it does nothing.
"""

from __future__ import annotations

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager


def _leave(*_: object) -> None:
    os.write(2, b"pyomo-ginv: error: interrupted.\n")
    os._exit(1)


def _is_our_command() -> bool:
    script = os.path.basename(sys.argv[0]) if getattr(sys, "argv", None) else ""
    if script == "-m":  # Python has not yet put the module's path here
        return sys.orig_argv[len(sys.orig_argv) - len(sys.argv)] in ("pyomo_ginv", "-mpyomo_ginv")
    return script.removesuffix(".exe") == "pyomo-ginv"


@contextmanager
def interruptible() -> Iterator[None]:
    """Let Ctrl-C raise KeyboardInterrupt in this context, so that finished work is kept."""
    if signal.getsignal(signal.SIGINT) is not _leave:
        yield
        return
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, _leave)


if _is_our_command():
    # `multiprocessing` starts its processes as `python -c`, which would import a user's `signal.py`
    # from the current folder. From Python 3.14 on, importing Pyomo already starts one.
    os.environ.setdefault("PYTHONSAFEPATH", "1")
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _leave)
