"""The way into the engine: a `Problem` goes in, and a certified `Solution` comes out."""

from __future__ import annotations

from dataclasses import replace

from pyomo_ginv.factor.sparse import Components
from pyomo_ginv.native.independent import fix_at_pseudoinverse
from pyomo_ginv.native.plan.dense import solve_dense
from pyomo_ginv.native.plan.model import solve_model
from pyomo_ginv.native.plan.settings import Settings
from pyomo_ginv.native.plan.sparse import solve_sparse
from pyomo_ginv.native.problem import Problem
from pyomo_ginv.native.solution import Solution


def solve(problem: Problem, settings: Settings) -> Solution:
    """Return a proved optimum, or else the best solution that was found, with its verdict.

    This raises a `SolverError` if the problem is proved infeasible or unbounded, or if no feasible
    point was found.
    """
    settings.starts.discard_others(problem)
    problem = replace(problem, blocks=[fix_at_pseudoinverse(block) for block in problem.blocks])
    if problem.side_constraints is not None:
        return solve_model(problem, settings)
    if isinstance(problem.block.factors, Components):
        return solve_sparse(problem, settings)
    return solve_dense(problem, settings)
