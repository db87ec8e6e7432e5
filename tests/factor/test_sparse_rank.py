"""A sparse LU vouches for full rank, or says nothing."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import grid_incidence, sparse_matrix

from pyomo_ginv.factor.sparse import factorize_sparse
from pyomo_ginv.io.objects import as_matrix
from pyomo_ginv.native.backends.simplex.lp import basic_columns

WIDE = sparse_matrix(30, 90, 0)


def factors_of(A):
    return factorize_sparse(as_matrix(sp.csr_array(A), keep_sparse=True), basic_columns)


@pytest.mark.parametrize("A", [grid_incidence(5)[1:], WIDE * np.logspace(-6, 6, 90), WIDE.T])
def test_its_basis_inverts_the_scaled_matrix(A):
    factors = factors_of(A)
    assert abs(factors.scaled_A * factors.units.T - A).max() <= 1e-15 * abs(A).max()
    wide = factors.scaled_A if A.shape[0] < A.shape[1] else factors.scaled_A.T
    H = factors.basis.right_inverse(np.arange(factors.rank))
    assert np.allclose((wide @ H).toarray(), np.eye(min(A.shape)))


@pytest.mark.parametrize("nudge", [0, 1e-14, 1e-11])
@pytest.mark.parametrize("mixture", [(1, 1), (1, -1), (1, 0), (0.3, 2)])
def test_a_row_that_is_all_but_dependent_is_seen(mixture, nudge):
    last = mixture @ WIDE[:2] + nudge * (np.arange(90) == 7)
    assert factors_of(np.vstack([WIDE, last])) is None
