"""Keep a time limit across a library call that cannot be interrupted, in a process of its own.

A thread would go on computing after the limit, and SuperLU in one spoils Python's exit.
"""

from __future__ import annotations

import pickle
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from pyomo_ginv.runtime.deadline import OVERTIME, Deadline, time_limit_error
from pyomo_ginv.runtime.threads import single_blas_thread

Result = TypeVar("Result")


def run_with_deadline(deadline: Deadline, name: str, work: Callable[[], Result]) -> Result:
    """Return work(), or raise `TimeLimitError` once the deadline and its overtime have passed.

    `work` must pickle, and starting the process takes about a second.
    """
    # `multiprocessing` would run the user's script again, unless that guards against it.
    start = f"import sys; sys.path[:] = sys.argv[1:]; import {__name__}; {__name__}.serve()"
    command = [sys.executable, "-I", "-c", start, *_import_path()]
    try:
        done = subprocess.run(
            command,
            input=pickle.dumps(work),
            capture_output=True,
            timeout=max(0.0, deadline.remaining + OVERTIME),
            check=True,
        )
        result: Result = pickle.loads(done.stdout)
        return result
    except subprocess.TimeoutExpired:
        raise time_limit_error(name) from None
    except subprocess.CalledProcessError as error:
        if error.returncode < 0:  # killed, as the system does when memory runs out
            raise MemoryError from None
    except (OSError, pickle.UnpicklingError):
        pass
    return work()  # to raise its error here; or, where Python cannot start itself, late but right


def _import_path() -> list[str]:
    """Our own path without the current folder, where a user's `random.py` would be run."""
    folders = [Path(entry).resolve() for entry in sys.path]
    others = [folder for folder in folders if folder != Path.cwd().resolve()]
    return [str(folder) for folder in (*others, Path(__file__).resolve().parents[2])]


def serve() -> None:
    """Run the pickled work on standard input, and pickle its result to standard output."""
    with single_blas_thread():
        pickle.dump(pickle.load(sys.stdin.buffer)(), sys.stdout.buffer)
