"""Solver "ginv" where one cost or limit is far larger than the others."""

import pyomo.environ as pyo
import pytest
from helpers import model_of, solve

import pyomo_ginv as ginv

A = ginv.random_matrix(10, 9, 4, seed=1)


def elastic(m, miss, price):
    m.slack = pyo.Var(bounds=(0, None))
    m.row = pyo.Constraint(expr=miss + m.slack >= 0)
    return price * m.slack


def squared_slack(m, miss, price):
    m.slack = pyo.Var()
    m.row = pyo.Constraint(expr=miss == m.slack)
    return price * m.slack**2


def squared_miss(m, miss, price):
    return price * miss**2


def slack_in_small_units(m, miss, price):
    m.slack = pyo.Var()
    m.row = pyo.Constraint(expr=miss == m.slack / price)
    return m.slack**2 + m.slack


def unavoidable(m, miss, price):
    m.fee = pyo.Var(bounds=(1, None))
    m.row = pyo.Constraint(expr=miss == 0)
    return price * m.fee


def priced(term, price):
    m = model_of(A, "P13")
    m.cost.set_value(m.g.norm1 + term(m, m.g.H[1, 1] + m.g.H[2, 3] - 0.6, price))
    return m


@pytest.fixture(scope="module")
def with_a_hard_row():
    return pyo.value(solve(priced(unavoidable, 0), "highs").g.norm1)


@pytest.mark.parametrize(
    ("term", "price"),
    [(term, 10.0**power) for term in (elastic, unavoidable) for power in (3, 4, 8, 12)]
    + [
        (term, 10.0**power)
        for term in (squared_slack, squared_miss)
        for power in (6, 8, 10, 11, 12, 16)
    ]
    + [(slack_in_small_units, 1e6)],
)
def test_a_dear_miss_acts_as_a_constraint(term, price, with_a_hard_row):
    m = solve(priced(term, price), "ginv")
    assert pyo.value(m.g.norm1) == pytest.approx(with_a_hard_row, rel=1e-6)


@pytest.mark.parametrize("price", [1e3, 1e8])
def test_a_cheap_ray_is_seen_beside_a_dear_term(price):
    m = priced(elastic, price)
    m.gain = pyo.Var(bounds=(0, None))
    m.cost.set_value(m.cost.expr - 0.1 * m.gain)
    ending = pyo.SolverFactory("ginv").solve(m, load_solutions=False).solver.termination_condition
    assert ending == pyo.TerminationCondition.unbounded


@pytest.mark.parametrize("wide", [1e9, 1e20])
def test_limits_that_stand_for_none_change_nothing(wide):
    plain, m = (priced(elastic, 50) for _ in range(2))
    for entry in m.g.H.values():
        entry.bounds = -wide, wide
    m.budget = pyo.Constraint(expr=m.g.norm1 <= wide)
    m.dual, plain.dual = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    assert pyo.value(solve(m, "ginv").cost) == pytest.approx(pyo.value(solve(plain, "highs").cost))
    assert m.dual[m.budget] == 0 and m.dual[m.row] == pytest.approx(plain.dual[plain.row], rel=1e-5)


@pytest.mark.parametrize("cost", [lambda x: -x, lambda x: (x - 4e6) ** 2 / 1e6])
def test_a_distant_limit_holds_where_the_optimum_needs_it(cost):
    m = priced(elastic, 50)
    m.x = pyo.Var(bounds=(0, 2e6))
    m.cost.set_value(m.cost.expr + cost(m.x))
    assert solve(m, "ginv").x.value == pytest.approx(2e6)


def test_a_frontier_ends_at_the_same_inverse_beside_a_huge_fee():
    free, dear = (ginv.tradeoff(priced(unavoidable, fee)).iterates[-1] for fee in (1, 1e8))
    assert dear.norm1 == pytest.approx(free.norm1, rel=1e-6)
