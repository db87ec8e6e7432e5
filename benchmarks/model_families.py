"""Families of Pyomo models as users write them, each at three sizes.

A family takes a size and returns a model. A model that is to be solved several times has a list
`changes` of functions, each of which is called before one solve.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from common import grid_incidence
from scipy.sparse.csgraph import minimum_spanning_tree

import pyomo_ginv as ginv

SWEEP_STEPS = 8


def network(nodes: int) -> Any:
    """The incidence matrix of a planar tree and half as many short lines again, less one row."""
    rng = np.random.default_rng(0)
    places = rng.random((nodes, 2))
    lengths = np.linalg.norm(places[:, None] - places, axis=2)
    tree = minimum_spanning_tree(lengths).tocoo()
    lines = {tuple(sorted(ends)) for ends in zip(tree.row, tree.col, strict=True)}
    near = {(i, j) for i in range(nodes) for j in lengths[i].argsort()[1:6] if i < j} - lines
    tails, heads = np.transpose([*sorted(lines), *rng.permutation(sorted(near))[: nodes // 2]])
    return (np.eye(nodes)[:, tails] - np.eye(nodes)[:, heads])[1:]


def design(rows: int, levels: int) -> Any:
    """An intercept, all dummies of two factors, and two measured columns."""
    rng = np.random.default_rng(0)
    factors = [np.eye(levels)[rng.permutation(np.arange(rows) % levels)] for _ in range(2)]
    return np.column_stack([np.ones(rows), *factors, rng.normal(size=(rows, 2)).round(2)])


def plain(A: Any, properties: str = "P13", **options: Any) -> Any:
    m = pyo.ConcreteModel()
    m.g = ginv.GeneralizedInverse(A=A, properties=properties, **options)
    m.cost = pyo.Objective(expr=m.g.norm1)
    return m


def reserves(nodes: int) -> Any:
    """Each line has the capacity for the worst deviation of all demands."""
    (rows, lines), m = (A := network(nodes)).shape, plain(A)
    rng = np.random.default_rng(0)
    prices, deviations = rng.uniform(1, 3, lines), rng.uniform(0, 1, rows)
    m.capacity, m.largest = pyo.Var(range(lines), bounds=(0, None)), pyo.Var()
    m.limits = pyo.ConstraintList()
    for e, capacity in m.capacity.items():
        m.limits.add(sum(d * m.g.magnitude[e, j] for j, d in enumerate(deviations)) <= capacity)
        m.limits.add(capacity <= m.largest)
    m.cost.expr = sum(prices[e] * m.capacity[e] for e in m.capacity) + 5 * m.largest
    return m


def weighted_normal_equations(rows: int) -> Any:
    m = plain(A := design(rows, rows // 16), "P1")
    weighted = A.T * np.random.default_rng(0).uniform(0.5, 2, rows)
    gram, m.normal = weighted @ A, pyo.ConstraintList()
    for i, j in m.g.H:
        terms = (gram[i, k] * m.g.H[k, j] for k in np.flatnonzero(gram[i]))
        m.normal.add(sum(terms) == weighted[i, j])
    return m


def hierarchy(groups: int) -> Any:
    """Forecasts of a total, of groups and of leaves, with a budget on the use of each."""
    leaves = 6 * groups
    A = np.vstack([np.ones(leaves), np.kron(np.eye(groups), np.ones(6)), np.eye(leaves)])
    budgets, m = np.full(len(A), 1.5), plain(A, "P14")
    budgets[-leaves::6] = 0.6  # one leaf of each group is unreliable
    budgets[1] = 0.3  # and so is the first group
    m.budget = pyo.Constraint(
        m.g.rows, rule=lambda m, j: sum(m.g.magnitude[i, j] for i in m.g.columns) <= budgets[j]
    )
    return m


def fixed_dummies(rows: int) -> Any:
    """The intercept uses only every third observation, and one level is the reference."""
    m = plain(design(rows, int(rows**0.5)))
    for j in m.g.rows:
        m.g.H[1, j].fix(0)
        if j % 3:
            m.g.H[0, j].fix(0)
    return m


def shared_wiring(outputs: int) -> Any:
    """Whichever of four actuators fails, the controller uses only wires that were paid for."""
    rng, m = np.random.default_rng(0), pyo.ConcreteModel()
    A = rng.normal(size=(outputs, 3 * outputs)).round(1)
    A = A * (rng.random(A.shape) < 0.2) + np.tile(np.eye(outputs), 3)
    without = [A * (np.arange(3 * outputs) != failed) for failed in range(4)]
    m.g = ginv.GeneralizedInverse(range(4), A=lambda m, failed: without[failed])
    m.wire = pyo.Var(m.g[0].H.index_set(), bounds=(0, None))
    m.uses = pyo.Constraint(
        range(4), m.wire.index_set(), rule=lambda m, k, i, j: m.g[k].magnitude[i, j] <= m.wire[i, j]
    )
    m.cost = pyo.Objective(expr=sum(m.wire.values()))
    return m


def sensor_selection(sensors: int) -> Any:
    rng = np.random.default_rng(0)
    m = plain(rng.normal(size=(sensors, sensors // 5)).round(2), "P14")
    m.bought = pyo.Var(m.g.rows, domain=pyo.Binary)
    m.uses = pyo.Constraint(
        m.g.H.index_set(), rule=lambda m, i, j: m.g.magnitude[i, j] <= m.bought[j]
    )
    m.cost.expr += 0.3 * sum(m.bought.values())
    return m


def one_way_flows(nodes: int) -> Any:
    """Each line is two one-way arcs at different prices, which must carry the mean demand."""
    A, rng = np.hstack([lines := network(nodes), -lines]), np.random.default_rng(0)
    m = plain(A, bounds=(0, None))
    prices, demands = rng.uniform(1, 3, A.shape[1]), rng.uniform(0, 1, len(A))
    m.overflow = pyo.Var(m.g.columns, bounds=(0, None))
    m.capacity = pyo.Constraint(
        m.g.columns,
        rule=lambda m, e: (
            sum(d * m.g.H[e, j] for j, d in enumerate(demands)) <= nodes / 10 + m.overflow[e]
        ),
    )
    m.cost.expr = sum(prices[e] * h for (e, _), h in m.g.H.items()) + 4 * sum(m.overflow.values())
    return m


def larger_plan(periods: int) -> Any:
    """Production and stock at 15 sites, with one rule that routes all deviations of demand."""
    (sites, lines), m = (A := network(16)).shape, plain(A)
    rng, times = np.random.default_rng(0), range(periods)
    demands, prices = rng.uniform(0, 2, (periods, sites)), rng.uniform(1, 3, (periods, sites))
    m.make, m.stock = (pyo.Var(times, m.g.rows, bounds=(0, 3)) for _ in range(2))
    m.ship, m.reserve = pyo.Var(times, m.g.columns), pyo.Var(m.g.columns)
    m.limits = pyo.ConstraintList()
    for e in range(lines):
        m.limits.add(0.1 * sum(m.g.magnitude[e, j] for j in m.g.rows) <= m.reserve[e])
        for t in times:
            m.limits.add(m.reserve[e] + m.ship[t, e] <= 2)
            m.limits.add(m.reserve[e] - m.ship[t, e] <= 2)
    for t, j in m.make:
        inflow = sum(A[j, e] * m.ship[t, e] for e in np.flatnonzero(A[j]))
        before = m.stock[t - 1, j] if t else 0
        m.limits.add(m.stock[t, j] == before + m.make[t, j] + inflow - demands[t, j])
    m.cost.expr += sum(prices[at] * m.make[at] + 0.1 * m.stock[at] for at in m.make)
    return m


def parameter_sweep(nodes: int) -> Any:
    m = reserves(nodes)
    m.price = pyo.Param(initialize=0, mutable=True)
    m.cost.expr += m.price * m.largest
    m.changes = [partial(m.price.set_value, 3 * step) for step in range(SWEEP_STEPS)]
    return m


def matrix_sweep(outputs: int) -> Any:
    rng = np.random.default_rng(0)
    m = plain(A := rng.normal(size=(outputs, 2 * outputs)))
    m.peak = pyo.Var()
    m.gain = pyo.Constraint(
        m.g.columns, rule=lambda m, i: sum(m.g.magnitude[i, j] for j in m.g.rows) <= m.peak
    )
    m.cost.expr += 5 * m.peak
    drift = 0.02 * rng.normal(size=A.shape)
    m.changes = [partial(m.g.update, A + step * drift) for step in range(SWEEP_STEPS)]
    return m


def p1_of_a_grid(side: int) -> Any:
    return plain(grid_incidence(side).toarray(), "P1")


def _dense(shape: tuple[int, int]) -> tuple[Any, Any]:
    return (A := ginv.random_matrix(*shape, rank=shape[1] // 2, seed=0)), plain(A, "P123")


def caps(shape: tuple[int, int]) -> Any:
    A, m = _dense(shape)
    cap = np.abs(np.linalg.pinv(A, 1e-11)).max()
    m.caps = pyo.Constraint(m.g.H.index_set(), rule=lambda m, i, j: (-cap, m.g.H[i, j], cap))
    return m


def saturation(shape: tuple[int, int]) -> Any:
    A, m = _dense(shape)
    demands = np.random.default_rng(0).standard_normal((5, len(A))).tolist()
    m.t, m.limits = pyo.Var(), pyo.ConstraintList()
    for demand in demands:
        for i in m.g.columns:
            command = pyo.quicksum(d * m.g.H[i, j] for j, d in enumerate(demand))
            m.limits.add(command <= m.t)
            m.limits.add(-command <= m.t)
    m.cost.expr += 10 * m.t
    return m


def peaks(shape: tuple[int, int]) -> Any:
    _, m = _dense(shape)
    m.t, m.limits = pyo.Var(m.g.columns), pyo.ConstraintList()
    for (i, _), entry in m.g.H.items():
        m.limits.add(entry <= m.t[i])
        m.limits.add(-entry <= m.t[i])
    m.cost.expr += 3 * pyo.quicksum(m.t.values())
    return m


DENSE_SHAPES = ((50, 50), (100, 50), (100, 100))
SIZES: dict[Callable[[Any], Any], tuple[Any, ...]] = {
    reserves: (30, 100, 160),
    weighted_normal_equations: (48, 120, 240),
    hierarchy: (4, 12, 30),
    fixed_dummies: (60, 200, 500),
    shared_wiring: (6, 15, 30),
    sensor_selection: (15, 25, 35),
    one_way_flows: (25, 60, 120),
    larger_plan: (10, 100, 500),
    parameter_sweep: (20, 50, 80),
    matrix_sweep: (6, 15, 30),
    p1_of_a_grid: (4, 7, 10),
    caps: DENSE_SHAPES,
    saturation: DENSE_SHAPES,
    peaks: DENSE_SHAPES,
}
