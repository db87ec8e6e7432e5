"""The columns of H where A stays sparse. Only those of rows that depend on each other are coupled.

With N the ties among the rows, P13 is A H = I - N pinv(N), on the independent rows alone. P123 adds
H N = 0. P1 asks only for A H B = B, where B spans the range of A. One way to meet that is a zero
column of H for each dependent row, which uncouples the others, but need not be the best.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.native.column_lps import ColumnGroups, coupled_set, coupling_of
from pyomo_ginv.native.presolve.reduction import Reduction, assemble_sparse
from pyomo_ginv.native.problem import Block, Problem


def large_groups(block: Block, largest_group: float) -> Array:
    """The coupled columns that are too many for one LP."""
    is_coupled = block.properties not in ("P13", "P14") and not block.sparse.is_bundle
    groups = block.sparse.left_null.groups if is_coupled else []
    return np.concatenate([np.arange(0), *(each for each in groups if len(each) > largest_group)])


def split_sparse_columns(problem: Problem, largest_group: float, largest_core: float) -> Reduction:
    """The columns that are alone or in small groups; then, if any are left, that core.

    Under P1, a core above `largest_core` is guessed at.
    """
    block, (n, m) = problem.block, problem.block.shape
    left_null, core = block.sparse.left_null, large_groups(block, largest_group)
    groups = [] if block.properties == "P13" or block.sparse.is_bundle else left_null.groups
    groups, guessed = [each for each in groups if len(each) <= largest_group], core[:0]
    if block.properties == "P1" and len(core) > largest_core:
        core, guessed = guessed, core
    singles = np.delete(np.arange(m), np.concatenate([core, *groups]))
    if block.sparse.is_bundle and block.properties != "P13":
        groups = [np.flatnonzero(np.diff(left_null.null_basis.indptr))]
        singles = np.delete(singles, groups[0])
    columns = ColumnGroups(
        singles, groups, guessed=guessed, coupling=coupling_of(block.sparse, block.properties)
    )
    apart = Problem([replace(block, columns=columns)])
    reason = f"dependent rows: {m - block.factors.rank}, which leave {len(singles)} columns alone"
    if not len(core):
        return Reduction.to_one(reason, apart)
    space = coupled_set(block.sparse, block.properties, core)
    weights = block.weights.part(columns=core)
    rest = replace(
        block, weights=weights, given_space=space, columns=ColumnGroups(core[:0], [core])
    )
    places = [(np.arange(n), np.arange(m)), (np.arange(n), core)]
    return Reduction(
        f"{reason}, and a core of {len(core)}",
        [apart, Problem([rest])],
        partial(assemble_sparse, block.shape, places, renumbers=False),
    )
