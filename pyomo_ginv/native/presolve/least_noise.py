"""Only the pseudoinverse has a noise of 1, and a ball without a radius would suit no method."""

from __future__ import annotations

from dataclasses import replace

from pyomo_ginv.native.presolve.reduction import Reduction
from pyomo_ginv.native.problem import Block, Problem


def fix_at_pseudoinverse(problem: Problem) -> Reduction | None:
    if not any(map(_allows_only_pseudoinverse, problem.blocks)):
        return None
    blocks = [
        replace(block, properties="P1234", max_noise=None)
        if _allows_only_pseudoinverse(block)
        else block
        for block in problem.blocks
    ]
    return Reduction.to_one("least noise: H is the pseudoinverse", replace(problem, blocks=blocks))


def _allows_only_pseudoinverse(block: Block) -> bool:
    return block.max_noise is not None and (block.max_noise == 1 or not block.factors.rank)
