"""Every release, unpacked from git history, beside what it says of itself and what it wrote."""

import io
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

RELEASES = ["138136a", "79a4e8f"]
HERE = Path(__file__).parent


@pytest.fixture(scope="session", params=RELEASES)
def commit(request):
    return request.param


@pytest.fixture(scope="session")
def release(commit, tmp_path_factory):
    try:
        archive = subprocess.run(
            ["git", "archive", commit], cwd=HERE.parents[1], capture_output=True, check=True
        )
    except (OSError, subprocess.CalledProcessError):
        pytest.skip(f"release {commit} is not in the git history here")
    folder = tmp_path_factory.mktemp("release")
    safely = {"filter": "data"} if hasattr(tarfile, "data_filter") else {}
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, **safely)
    return folder


@pytest.fixture(scope="session")
def stored(release, tmp_path_factory):
    """The folder that `record.py` fills when it runs on the release."""
    folder = tmp_path_factory.mktemp("stored")
    environment = {**os.environ, "PYTHONPATH": str(release), "MPLBACKEND": "Agg"}
    command = [sys.executable, HERE / "record.py", release]
    subprocess.run(command, cwd=folder, env=environment, check=True, stdout=subprocess.DEVNULL)
    return folder
