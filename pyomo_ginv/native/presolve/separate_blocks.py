"""A model whose side joins nothing and limits nothing is one bare array for each piece."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.native.certify import combine_verdicts
from pyomo_ginv.native.presolve.reduction import Reduction
from pyomo_ginv.native.problem import Block, Problem
from pyomo_ginv.native.solution import CLARABEL, CLOSED_FORM, HIGHS, Solution, Values
from pyomo_ginv.native.weights import WeightsAndBounds
from pyomo_ginv.tolerances import ROUNDING


def separate_blocks(problem: Problem) -> Reduction | None:
    """Each is certified by itself, so that a cheap one is not lost beside a dear one."""
    side = problem.side_constraints
    if side is None or side.rows.shape[0] or side.squares.shape[0] or len(side.owners):
        return None
    pairs = list(zip(problem.blocks, problem.split(side.linear).entries, strict=True))
    if not all(_is_separable(*pair) for pair in pairs):
        return None
    return Reduction(
        f"separate pieces: no row or variable stands beside the {len(pairs)}",
        [Problem([_single_block(*pair)]) for pair in pairs],
        _join_solutions,
    )


def _is_separable(block: Block, linear: Array) -> bool:
    costs = block.weights.costs
    if not costs.all() and (block.is_penalized or linear.any()):
        return False  # only the bordered Newton system copes with directions that cost nothing
    if block.nuclear:
        return not (np.ptp(costs) or block.l1 or block.frobenius or linear.any())
    if not linear.any():
        return True
    in_range = block.svd.p2_violation(linear) + linear
    return "3" in block.properties and np.abs(in_range).max() <= ROUNDING * np.abs(linear).max()


def _single_block(block: Block, linear: Array) -> Block:
    costs = block.weights.costs
    weights = block.weights if np.ptp(costs) else WeightsAndBounds(costs[:1, :1])
    return replace(block, weights=weights, linear_costs=linear if linear.any() else None)


def _join_solutions(solutions: Iterable[Solution]) -> Solution:
    parts = list(solutions)
    routes = [part.route for part in parts]
    return Solution(
        max(routes, key=lambda route: (route in (HIGHS, CLARABEL), route != CLOSED_FORM)),
        Values([part.H for part in parts]) if all(part.point for part in parts) else None,
        _join_multipliers([part.multipliers for part in parts], parts),
        interior_multipliers=_join_multipliers(
            [part.interior_multipliers or part.multipliers for part in parts], parts
        ),
        timed_out=any(part.timed_out for part in parts),
        verdict=combine_verdicts([part.verdict for part in parts]),
    )


def _join_multipliers(
    multipliers: Sequence[Values | None], parts: Sequence[Solution]
) -> Values | None:
    if not all(part.point for part in parts):
        return None
    found = [own or Values([0 * part.H]) for own, part in zip(multipliers, parts, strict=True)]
    penalties = {at: own.penalties[0] for at, own in enumerate(found) if own.penalties}
    return Values([own.entries[0] for own in found], penalties)
