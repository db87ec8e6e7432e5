"""Exact zeros move a point a little, which may take it past its limit on noise."""

from __future__ import annotations

from collections.abc import Callable

from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.ball import Ball

# Each pull aims this many times as far as seems needed.
OVERSHOOT = 1.5
# A face that gives less than this share of a pull is a vertex, or nearly one.
LEAST_YIELD = 1e-3
MOST_PULLS = 4


def kept_in(ball: Ball | None, H: Array, restored: Callable[[Array, Array], Array]) -> Array:
    """Move a polished H into the ball, along its face if that has room.

    `restored` takes a point and the zeros that it should have. Without room, the zeros are lost.
    """
    if ball is None:
        return H
    gain = 1.0
    for _ in range(MOST_PULLS):
        if ball.holds(H, 0) or gain < LEAST_YIELD:
            break
        reach = ball.reach(H)
        pull = min(OVERSHOOT * abs(reach - 1) / gain, reach / 2)
        H = restored(ball.drawn_in(H, reach - pull), H == 0)
        gain = (reach - ball.reach(H)) / (pull or 1)
    return H if ball.holds(H) else ball.drawn_in(H)
