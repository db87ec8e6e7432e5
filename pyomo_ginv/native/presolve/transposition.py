"""P14 and P124 are P13 and P123 of the transpose."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_ginv.linalg.affine import TRANSPOSES
from pyomo_ginv.native.presolve.reduction import Reduction
from pyomo_ginv.native.problem import Block, Problem
from pyomo_ginv.native.solution import Values


def is_solved_transposed(block: Block) -> bool:
    """So does P1 of a tall sparse A, whose columns were searched for dependence."""
    return block.sparse.is_transposed if block.is_sparse else block.properties in TRANSPOSES


def transpose(problem: Problem) -> Reduction | None:
    block = problem.scaled_block
    if not is_solved_transposed(block):
        return None
    properties = TRANSPOSES.get(block.properties, block.properties)
    flipped = replace(
        block,
        factors=block.working_factors.transposed(),
        properties=properties,
        weights=block.weights.transposed(),
        start=block.start and block.start.mapped(np.transpose),
    )
    return Reduction.single(
        f"transposition: {block.properties} becomes {properties}",
        Problem([flipped]),
        lambda solution: solution.mapped(_transpose_values, _transpose_values),
    )


def _transpose_values(values: Values) -> Values:
    return values.map_matrices(lambda _, H: H.T)
