"""The least sum of row norms."""

import numpy as np
import pytest
from helpers import assert_penrose, awkward_matrix

import pyomo_ginv as ginv
from pyomo_ginv.native.backends.interior import row_weights

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_ginv.GinvWarning")


@pytest.mark.parametrize("seed", range(16))
def test_l21_agrees_with_clarabel(seed):
    A = awkward_matrix(seed)
    ours, theirs = (
        ginv.sparse_inverse(A, objective="l21", solver=s) for s in ("native", "clarabel")
    )
    assert ours.status == "optimal" and ours.lower_bound <= theirs.norm21 * (1 + 1e-7)
    assert np.linalg.norm(ours.H, axis=1).sum() == pytest.approx(theirs.norm21, rel=1e-6)
    assert_penrose(A, ours.H, "P123", 1e-6)


def test_l21_on_a_working_set(monkeypatch):
    A = np.random.default_rng(0).standard_normal((6, 300))
    whole = ginv.sparse_inverse(A, objective="l21")
    monkeypatch.setattr(row_weights, "WORKING_SET", 4)
    assert ginv.sparse_inverse(A, objective="l21").norm21 == pytest.approx(whole.norm21, rel=1e-8)


def test_l21_uses_one_of_equal_columns():
    half = np.random.default_rng(0).standard_normal((7, 3))
    assert len(ginv.sparse_inverse(np.hstack([half, half]), objective="l21").support) == 3
