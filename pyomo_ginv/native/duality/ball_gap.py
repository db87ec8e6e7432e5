"""The Fenchel-Young slack of a weighted 1-norm, within bounds and within a ball.

It is the most that pull (y - x) - costs (|y| - |x|) can be, for y within both. Adding
(1 - reach(y)^2) / 2t frees y of the ball and can only raise that, for any t > 0. The best y is then
a soft threshold of each entry, and the least such slack is where that y is on the sphere.
"""

from __future__ import annotations

import itertools
import math
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.ball import Ball
from pyomo_ginv.linalg.noise import frobenius
from pyomo_ginv.native.duality.standard_form import Statement
from pyomo_ginv.native.weights import Prices

# The slack is flat at the best t, so an error in its logarithm counts only as its square.
LOG_TOLERANCE = 1e-6
# The logarithms of t that are tried, over a first guess: out to where rounding is all that is left.
BRACKETS = (0.0, 0.5, 1.5, 4.0, 10.0, 25.0, 50.0)


class Slack(NamedTuple):
    """The ball bears `force` of the pull: `multiplier` times the slope of reach^2 / 2."""

    size: float
    multiplier: float
    force: Array


def slack_of(statement: Statement, at: int, pull: Array, x: Array) -> Slack:
    """For one H of a statement, from the `pull` on all its variables."""
    shaped = partial(statement.of_a_matrix, at=at)
    prices = Prices(*map(shaped, (statement.costs, statement.lower, statement.upper)))
    return slack_in(statement.balls[at], prices, shaped(pull), shaped(x))


def slack_in(ball: Ball, prices: Prices, pull: Array, x: Array) -> Slack:
    """`pull` and x are shaped like H."""
    unit = ball.units * ball.radius  # in these units the radius is 1
    centre, x, pull, costs = ball.centre / unit, x / unit, pull * unit, prices.costs * unit
    limits = (prices.lower / unit, prices.upper / unit) if prices.has_bounds else None
    guess = 1 / (frobenius(pull) or frobenius(costs) or 1)

    def best(t: float) -> Array:
        y = centre + t * pull
        y -= np.clip(y, -t * costs, t * costs)
        return y if limits is None else np.clip(y, *limits)

    @cache
    def beyond(log: float) -> float:
        return frobenius(best(guess * math.exp(log)) - centre) - 1

    side = -1 if beyond(0.0) > 0 else 1
    log = side * BRACKETS[-1]
    for near, far in itertools.pairwise(BRACKETS):
        if side * beyond(side * far) >= 0:
            log = brentq(beyond, side * near, side * far, xtol=LOG_TOLERANCE)
            break
    y = best(t := guess * math.exp(log))
    gain = np.vdot(pull, y - x) - np.sum(costs * (np.abs(y) - np.abs(x)))
    size = float(gain + (1 - frobenius(y - centre) ** 2) / (2 * t))
    return Slack(size, 1 / t, (y - centre) / (t * unit))
