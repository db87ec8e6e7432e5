"""The ways of imposing P2 gradually. Each is a generator of `Solution`s on a `Relaxation`."""

from pyomo_ginv.methods.augmented_lagrangian import augmented_lagrangian
from pyomo_ginv.methods.cutting_plane import cutting_plane
from pyomo_ginv.methods.cutting_plane_random import cutting_plane_random
from pyomo_ginv.methods.lagrangian import lagrangian
from pyomo_ginv.methods.method import Method
from pyomo_ginv.methods.penalties import nuclear_norm, penalty_frobenius, penalty_l1
from pyomo_ginv.methods.subspace import subspace

METHODS = {
    method.name: method
    for method in (
        Method("subspace", subspace, best_of_each_rank=True, max_iterations=None),
        Method("cutting-plane", cutting_plane),
        Method(
            "cutting-plane-random", cutting_plane_random, best_of_each_rank=True, limits_itself=True
        ),
        Method("lagrangian", lagrangian, max_iterations=100),
        Method("augmented-lagrangian", augmented_lagrangian, penalty="frobenius"),
        Method("penalty-frobenius", penalty_frobenius, penalty="frobenius"),
        Method("penalty-l1", penalty_l1),
        Method("nuclear-norm", nuclear_norm, penalty="nuclear"),
    )
}
