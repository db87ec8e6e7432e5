"""A block diagonal A has a block diagonal optimum."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_ginv.factor.sparse import Components
from pyomo_ginv.linalg.parts import connected_parts
from pyomo_ginv.native.presolve.reduction import Reduction, assemble_dense, assemble_sparse
from pyomo_ginv.native.problem import Block, Problem
from pyomo_ginv.runtime.memory import CHEAP_ENTRIES


def split_components(problem: Problem) -> Reduction | None:
    """The small ones come first, so that a time limit leaves few unfinished."""
    block = problem.block
    if isinstance(block.factors, Components):
        return _as_factored(block, block.factors)
    if not block.weights.allows_zero or problem.limits_noise:
        return None
    factors = block.svd
    if factors.shape == (factors.rank,) * 2 or factors.U.all(axis=0).any():
        return None  # there is nothing to choose; or one singular vector joins all rows
    # A bipartite graph's adjacency matrix has two parts, each the transpose of the other.
    links = np.abs(factors.A) + np.diag(factors.A.any(axis=0)) if block.symmetric else factors.A
    parts = sorted(connected_parts(links), key=lambda part: len(part[0]) * len(part[1]))
    if len(parts) < 2:
        return None
    if sum(factors.U[rows].any(axis=0).sum() for rows, _ in parts) != factors.rank:
        return None  # the singular vectors mix them
    blocks = [block.part(factors.part(rows, columns), rows, columns) for rows, columns in parts]
    return Reduction(
        f"components: A has {len(parts)}",
        [Problem([each]) for each in blocks],
        partial(assemble_dense, block.shape, [np.ix_(columns, rows) for rows, columns in parts]),
    )


def _as_factored(block: Block, whole: Components) -> Reduction:
    """A sparse A was split, and rid of its zero lines, before it was factored."""
    blocks = [block.part(factors, rows, columns) for rows, columns, factors in whole.parts]
    return Reduction(
        f"components: A has {len(whole.parts)}, counting a bundle of small ones as one",
        [Problem([_with_lean_prices(each)]) for each in blocks],
        partial(assemble_sparse, block.shape, [(part.columns, part.rows) for part in whole.parts]),
    )


def _with_lean_prices(block: Block) -> Block:
    """A price for each column of H, over a unit for each row, would be as large as a dense H."""
    if not block.is_sparse or block.size <= CHEAP_ENTRIES:
        return block
    sides = block.weights.costs, block.weights.lower, block.weights.upper
    grows = any(side.size < np.broadcast(side, block.units).size == block.size for side in sides)
    return replace(block, factors=block.sparse.uniformly_scaled()) if grows else block
