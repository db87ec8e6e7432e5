"""Linear programs in rational arithmetic: a yardstick that no scaling can mislead."""

from fractions import Fraction

import numpy as np

rational = np.vectorize(lambda x: Fraction(x) if np.isfinite(float(x)) else x, otypes=[object])


def pivot(table, row, column):
    table[row] = table[row] / table[row, column]
    used = np.flatnonzero(table[row])
    for other in np.flatnonzero(table[:, column]):
        if other != row:
            table[other, used] -= table[other, column] * table[row, used]


def left_inverse(B):
    """The pseudoinverse of independent columns."""
    table = np.hstack([B.T @ B, B.T])
    for at in range(len(table)):
        pivot(table, at, at)
    return table[:, len(table) :]


def least_cost(costs, matrix, values, lower, upper):
    """min costs @ x for matrix @ x = values and 0 <= lower <= x <= upper; None if there is no x.

    The simplex method with Bland's rule. A variable at its upper bound is counted down from it.
    """
    (m, n), values = matrix.shape, values - matrix @ lower
    signs = np.where(values < 0, -1, 1)[:, None]
    rows = np.hstack([matrix * signs, rational(np.eye(m)), values[:, None] * signs])
    misses = np.r_[-rows[:, :n].sum(axis=0), [0] * m, -rows[:, -1].sum()]
    table = np.vstack([rows, misses, np.r_[costs, [0] * m, -costs @ lower]])
    widths, basis = [*(upper - lower), *[np.inf] * m], list(range(n, n + m))

    def turn(column):
        table[:, -1] -= table[:, column] * widths[column]
        table[:, column] *= -1

    for objective in (m, m + 1):
        while entering := [j for j in range(n) if table[objective, j] < 0 and widths[j]]:
            j = entering[0]
            steps = [(widths[j], j, None)]
            for i in np.flatnonzero(table[:m, j]):
                room = table[i, -1] if table[i, j] > 0 else widths[basis[i]] - table[i, -1]
                steps.append((room / abs(table[i, j]), basis[i], i))
            _, leaving, i = min(steps, key=lambda step: step[:2])
            if i is None:
                turn(j)
                continue
            rises, basis[i] = table[i, j] < 0, j
            pivot(table, i, j)
            if rises:
                turn(leaving)
        if table[m, -1]:
            return None
        widths[n:] = [0] * m
    return float(-table[-1, -1])


def inverse_equations(B, C, properties):
    """For A = B C, of full-rank factors: the properties as matrix @ H.ravel() = values."""
    B, C = rational(B), rational(C)
    (m, r), n, fit = B.shape, C.shape[1], left_inverse(B)
    identity = {size: rational(np.eye(size)) for size in (m, r, n)}
    sides = [(C, identity[m], fit) if "3" in properties else (C, B, identity[r])]
    if "2" in properties:
        sides.append((identity[n], identity[m] - B @ fit, np.zeros((n, m), int)))
    if "4" in properties:
        sides.append((identity[n] - C.T @ left_inverse(C.T), B, np.zeros((n, r), int)))
    matrix = np.vstack([np.kron(left, right.T) for left, right, _ in sides])
    return matrix, np.concatenate([values.ravel() for *_, values in sides])


def least_weighted_norm(B, C, properties, costs, lower, upper):
    matrix, values = inverse_equations(B, C, properties)
    costs, lower, upper = (np.tile(part.ravel(), 2) for part in (costs, lower, upper))
    half = len(costs) // 2
    least = np.r_[lower[:half], -upper[half:]].clip(0)
    most = np.where(np.isinf(costs), 0, np.r_[upper[:half], -lower[half:]].clip(0))
    costs = np.where(np.isinf(costs), 0, costs)
    both = np.hstack([matrix, -matrix])
    return least_cost(rational(costs), both, values, rational(least), rational(most))
