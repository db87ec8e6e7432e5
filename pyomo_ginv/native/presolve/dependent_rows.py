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
from pyomo_ginv.native.column_lps import Columns, coupled_set, coupling_of
from pyomo_ginv.native.presolve.reduction import Reduction, assembled_sparsely
from pyomo_ginv.native.problem import Piece, Problem


def core_of(piece: Piece, largest_group: float) -> Array:
    """The coupled columns that are too many for one LP."""
    is_coupled = piece.properties not in ("P13", "P14") and not piece.sparse.is_bundle
    groups = piece.sparse.dependence.groups if is_coupled else []
    return np.concatenate([np.arange(0), *(each for each in groups if len(each) > largest_group)])


def by_dependent_rows(problem: Problem, largest_group: float, largest_core: float) -> Reduction:
    """The columns that are alone or in small groups; then, if any are left, that core.

    Under P1, a core above `largest_core` is guessed at.
    """
    piece, (n, m) = problem.piece, problem.piece.shape
    dependence, core = piece.sparse.dependence, core_of(piece, largest_group)
    groups = [] if piece.properties == "P13" or piece.sparse.is_bundle else dependence.groups
    groups, guessed = [each for each in groups if len(each) <= largest_group], core[:0]
    if piece.properties == "P1" and len(core) > largest_core:
        core, guessed = guessed, core
    singles = np.delete(np.arange(m), np.concatenate([core, *groups]))
    if piece.sparse.is_bundle and piece.properties != "P13":
        groups = [np.flatnonzero(np.diff(dependence.ties.indptr))]
        singles = np.delete(singles, groups[0])
    columns = Columns(
        singles, groups, guessed=guessed, coupling=coupling_of(piece.sparse, piece.properties)
    )
    apart = Problem([replace(piece, columns=columns)])
    reason = f"dependent rows: {m - piece.factors.rank}, which leave {len(singles)} columns alone"
    if not len(core):
        return Reduction.to_one(reason, apart)
    space = coupled_set(piece.sparse, piece.properties, core)
    prices = piece.prices.part(columns=core)
    rest = replace(piece, prices=prices, given_space=space, columns=Columns(core[:0], [core]))
    places = [(np.arange(n), np.arange(m)), (np.arange(n), core)]
    return Reduction(
        f"{reason}, and a core of {len(core)}",
        [apart, Problem([rest])],
        partial(assembled_sparsely, piece.shape, places, renumbers=False),
    )
