"""Keep a time limit across a library call that cannot be interrupted, in a process of its own.

A thread would go on computing after the limit, and SuperLU in one spoils Python's exit.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from typing import TypeVar

from pyomo_ginv.runtime import OVERTIME, Deadline, nothing_in_time, single_blas_thread

Result = TypeVar("Result")


def before(deadline: Deadline, name: str, work: Callable[[], Result]) -> Result:
    """For `work` that there is no answer without. It must pickle, and starting takes a second."""
    # `multiprocessing` would run the user's script again, unless that guards against it.
    command = [sys.executable, "-c", f"import {__name__}; {__name__}.serve()"]
    try:
        done = subprocess.run(
            command,
            input=pickle.dumps(work),
            capture_output=True,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            timeout=max(0.0, deadline.remaining + OVERTIME),
            check=True,
        )
        result: Result = pickle.loads(done.stdout)
        return result
    except subprocess.TimeoutExpired:
        raise nothing_in_time(name) from None
    except subprocess.CalledProcessError as error:
        if error.returncode < 0:  # killed, as the system does when memory runs out
            raise MemoryError from None
    except (OSError, pickle.UnpicklingError):
        pass
    return work()  # to raise its error here; or, where Python cannot start itself, late but right


def serve() -> None:
    with single_blas_thread():
        pickle.dump(pickle.load(sys.stdin.buffer)(), sys.stdout.buffer)
