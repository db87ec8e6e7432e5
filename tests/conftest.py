import json
import os
from pathlib import Path

import matplotlib
import pytest

import pyomo_ginv as ginv

matplotlib.use("Agg")

MATRICES = Path(os.environ.get("GINV_MATRICES", Path(__file__).parents[2] / "shared" / "matrices"))


@pytest.fixture(scope="session")
def matrices():
    if not (MATRICES / "reference.json").exists():
        pytest.skip("the reference matrices are absent; set GINV_MATRICES to their folder")
    return MATRICES


@pytest.fixture(scope="session")
def reference(matrices):
    return json.loads((matrices / "reference.json").read_text())


@pytest.fixture
def A():
    """10 x 9 of rank 4, with several ranks to trade."""
    return ginv.random_matrix(10, 9, rank=4, seed=3)
