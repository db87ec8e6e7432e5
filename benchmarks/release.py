"""Run work on the released code, beside today's, each in a process of its own."""

from __future__ import annotations

import functools
import inspect
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import Any

RELEASE = "138136a"
HERE = Path(__file__).parent


@functools.cache
def unpacked(commit: str) -> tempfile.TemporaryDirectory[str]:
    archive = subprocess.run(
        ["git", "archive", commit, "pyomo_ginv"], cwd=HERE.parent, capture_output=True
    )
    if archive.returncode:
        raise FileNotFoundError(f"release {commit} is not in the git history here")
    folder = tempfile.TemporaryDirectory()
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder.name, filter="data")
    return folder


def call(work: Any, *arguments: Any, released: bool) -> Any:
    """`work` is a function of a benchmark that uses only public names, and returns plain data."""
    module = Path(inspect.getfile(work)).stem
    code = f"import json, {module}; print(json.dumps({module}.{work.__name__}(*{arguments!r})))"
    package = unpacked(RELEASE).name if released else str(HERE.parent)
    environment = {**os.environ, "PYTHONPATH": package}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=HERE, env=environment, stdout=subprocess.PIPE, check=True
    )
    return json.loads(done.stdout)


def both(work: Any, *arguments: Any) -> tuple[Any, Any]:
    """The release's result, and today's."""
    return call(work, *arguments, released=True), call(work, *arguments, released=False)
