import json
import os
from pathlib import Path

import matplotlib
import pytest

import pyomo_ginv as ginv
from pyomo_ginv.factor import components
from pyomo_ginv.io import objects
from pyomo_ginv.native.plan import choice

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


@pytest.fixture(params=["bundles", "groups", "a core", "dense parts"])
def as_if_large(request, monkeypatch):
    """Send small sparse matrices each of the ways that large ones go."""
    monkeypatch.setattr(objects, "SMALL_ENTRIES", 0)
    monkeypatch.setattr(components, "has_few_nonzeros", lambda A: request.param != "dense parts")
    if request.param != "bundles":
        monkeypatch.setattr(components, "TINY_ENTRIES", 0)
    if request.param == "a core":
        monkeypatch.setattr(choice, "SPARSE_GROUP", 0)
    return request.param
