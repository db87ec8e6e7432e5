import numpy as np
import pytest
from helpers import assert_penrose, pinv, sparse_matrix, with_dependent_rows

import pyomo_ginv as ginv
from pyomo_ginv.factor.dense import factorize
from pyomo_ginv.linalg.affine import inverse_set
from pyomo_ginv.linalg.ball import Ball
from pyomo_ginv.native.crossover.adaptive_polish import polish_adaptively
from pyomo_ginv.native.crossover.noise_limit import pull_into_ball
from pyomo_ginv.native.crossover.polish import polish_by_columns
from pyomo_ginv.runtime.deadline import NEVER

A = with_dependent_rows(sparse_matrix(15, 40, 0), [3]).toarray()
FACTORS = factorize(A)


def restorer(properties):
    space = inverse_set(FACTORS, properties)
    return lambda X, zeros: polish_by_columns(space, X, zeros, 1e-12, 25, NEVER)


@pytest.mark.parametrize("properties", ["P1", "P13", "P123", "P134"])
def test_lone_and_coupled_columns_get_their_zeros_and_their_equations_back(properties):
    sparse = FACTORS.scale_inverse(ginv.sparse_inverse(A, properties).H)
    blurred = sparse + 1e-6 * np.random.default_rng(0).standard_normal(sparse.shape)
    X = restorer(properties)(blurred, sparse == 0)
    assert_penrose(A, FACTORS.unscale_inverse(X), properties, 1e-10)
    assert np.allclose(X, sparse, atol=1e-4)
    assert np.count_nonzero(X) < 1.2 * np.count_nonzero(sparse)


def nonzeros_in_a_smaller_ball(inverse):
    limit = inverse.noise - 1e-5
    X = pull_into_ball(Ball.of(FACTORS, limit), FACTORS.scale_inverse(inverse.H), restorer("P13"))
    assert_penrose(A, H := FACTORS.unscale_inverse(X), "P13", 1e-9)
    assert np.linalg.norm(H) <= limit * np.linalg.norm(pinv(A)) * (1 + 1e-12)
    assert np.abs(H).sum() < 1.001 * inverse.norm1
    return np.count_nonzero(H)


def test_a_point_enters_a_ball_along_its_face():
    inverse = ginv.sparse_inverse(A, "P13", max_noise=1.02)
    assert nonzeros_in_a_smaller_ball(inverse) < 1.05 * inverse.nnz


def test_a_vertex_has_to_give_up_zeros():
    inverse = ginv.sparse_inverse(A, "P13")
    assert nonzeros_in_a_smaller_ball(inverse) > inverse.nnz


def test_easy_zeros_are_exact_and_those_that_the_equations_forbid_are_given_up():
    A = np.c_[ginv.random_matrix(30, 20, rank=10, seed=0), np.arange(30.0) / 30]
    factors = factorize(A)
    space, best = inverse_set(factors, "P13"), ginv.sparse_inverse(A, "P13")
    X = factors.scale_inverse(best.H)
    noise = space.direction(np.random.default_rng(0).standard_normal(X.shape))
    wanted = X == 0
    wanted[-1] = True  # this row is the same in every inverse, and is not zero
    found = polish_adaptively(
        space, space.astype(np.float32), X + 1e-4 * noise, wanted, 1e-10, 50, NEVER
    )
    assert space.distance(found) <= 1e-10 and np.allclose(found[-1], X[-1])
    assert np.count_nonzero(found == 0) >= 0.9 * np.count_nonzero(X == 0)
