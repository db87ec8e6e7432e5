"""Our solvers in scripts that were written for "highs", through both of Pyomo's factories."""

import io
import logging
import pickle

import pyomo.environ as pyo
import pytest
from helpers import literal_optimum, model_of, solve
from kkt import with_suffixes
from pyomo.contrib.solver.common import util
from pyomo.contrib.solver.common.factory import SolverFactory as Modern
from pyomo.gdp import Disjunction

import pyomo_ginv as ginv

A = ginv.random_matrix(7, 6, rank=3, seed=0)
OURS = ["ginv", "clarabel"]


def with_a_row():
    m = model_of(A)
    m.b = pyo.Block()
    m.b.row = pyo.Constraint(expr=m.g.H[1, 1] >= 2)
    return m


def imported():
    return pyo.Suffix(direction=pyo.Suffix.IMPORT)


@pytest.mark.parametrize("solver", OURS)
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_the_results_describe_the_problem(solver, sense):
    m = with_a_row()
    m.cost.set_value(int(sense) * m.g.norm1)
    m.cost.sense, m.unused = sense, pyo.Var()
    m.g.H[0, 0].fix(0)
    problem = pyo.SolverFactory(solver).solve(m).problem
    assert (problem.sense, problem.number_of_objectives) == (sense, 1)
    assert problem.number_of_variables == problem.number_of_continuous_variables == 3 * 42 - 1
    assert problem.number_of_constraints == m.nconstraints() == 42 + 21 + 1
    assert problem.lower_bound == problem.upper_bound == pytest.approx(pyo.value(m.cost))


@pytest.mark.parametrize("solver", OURS)
def test_what_is_stale_is_as_after_highs(solver):
    def stale_after(name):
        m = with_a_row()
        m.unused, m.idle, m.given = (pyo.Var(initialize=3) for _ in range(3))
        m.idle.fix(), m.given.fix()
        m.cost.expr += m.given
        return [v.name for v in solve(m, name).component_data_objects(pyo.Var) if v.stale]

    assert stale_after(solver) == stale_after("highs") == ["unused", "idle"]


@pytest.mark.parametrize("solver", OURS)
def test_load_vars_loads_or_raises(solver):
    m = with_suffixes(with_a_row())
    with pyo.SolverFactory(solver) as chosen:
        with pytest.raises(ginv.SolverError, match=r"no solution to load. Call solve"):
            chosen.load_vars()
        chosen.solve(m, load_solutions=False)
    chosen.load_vars([m.g.H[1, 1]])
    assert m.g.H[1, 1].value == pytest.approx(2) and m.g.H[0, 0].value is None
    with pytest.raises(ginv.InputError, match=r"'g.H' took no part.*values\(\)"):
        chosen.load_vars([m.g.H])
    chosen.load_vars()
    assert m.g.inverse().norm1 == pytest.approx(pyo.value(solve(m.clone()).cost)) and len(m.dual)
    m.g.H[1, 1].setub(1)
    chosen.solve(m, load_solutions=False)
    with pytest.raises(ginv.SolverError, match="no solution to load"):
        chosen.load_vars()


def test_load_from_is_told_the_symbols():
    """If this fails, Pyomo no longer reads `results._smap`: see `classic_results.py`."""
    m = with_a_row()
    m.either = Disjunction(expr=[[m.g.H[0, 0] >= 1], [m.g.H[0, 0] <= -1]])
    pyo.TransformationFactory("gdp.bigm").apply_to(m, bigM=100)
    m.solutions.load_from(pyo.SolverFactory("ginv").solve(m, load_solutions=False))
    assert sorted(each.indicator_var.value for each in m.either.disjuncts) == [False, True]
    assert abs(m.g.value()[0, 0]) >= 1 - 1e-9


@pytest.mark.parametrize("solver", OURS)
def test_suffixes_on_any_block(solver):
    m, other = with_a_row(), with_suffixes(with_a_row())
    m.g.rc, m.b.dual = imported(), imported()
    solve(m, solver), solve(other)
    assert (len(m.b.dual), len(m.g.rc)) == (len(other.dual), len(other.rc))
    m.dual = imported()
    solve(m, solver)
    assert list(m.b.dual) == [m.b.row] and len(m.dual) == len(other.dual)
    assert m.b.dual[m.b.row] == m.dual[m.b.row] == pytest.approx(other.dual[other.b.row])


@pytest.mark.parametrize(
    "keywords",
    [
        {"solver_options": {}},
        {"options": {"presolve": "off", "time_limit": 100, "mip_rel_gap": 0.01}},
        {"raise_exception_on_nonoptimal_result": True, "symbolic_solver_labels": True},
        {"solver_io": None, "writer_config": None, "report_timing": False, "timelimit": 100},
    ],
)
def test_the_keywords_of_highs(keywords):
    for name in ("highs", "ginv"):
        results = pyo.SolverFactory(name).solve(model_of(A), **keywords)
        assert results.problem.upper_bound == pytest.approx(literal_optimum(A, "P13"))


def test_every_way_to_set_a_time_limit():
    solvers = [pyo.SolverFactory("ginv") for _ in range(2)]
    solvers[0].options["time_limit"] = solvers[1].config.time_limit = 0
    solvers += [
        pyo.SolverFactory("ginv", **given)
        for given in ({"time_limit": 0}, {"solver_options": {"time_limit": 0}})
    ]
    for solver in solvers:
        results = solver.solve(model_of(A), load_solutions=False, timelimit=100)
        assert results.solver.termination_condition == pyo.TerminationCondition.maxTimeLimit
    with pytest.raises(util.NoOptimalSolutionError, match="time limit"):
        solvers[0].solve(model_of(A), raise_exception_on_nonoptimal_result=True)
    with pytest.raises(ginv.InputError, match="options of HiGHS, which has no time_limt"):
        pyo.SolverFactory("ginv").solve(model_of(A), options={"time_limt": 1})


def test_a_used_solver_and_its_results_can_be_pickled():
    solver = pyo.SolverFactory("ginv")
    copies = pickle.loads(pickle.dumps((solver.solve(with_a_row()), solver)))
    assert copies[1].solve(with_a_row()).problem.upper_bound == pytest.approx(
        copies[0].problem.upper_bound
    )


@pytest.mark.parametrize("is_edited", [False, True])
def test_the_newer_interface_answers_as_highs_does(is_edited):
    def script(name):
        m, solver, log = with_a_row(), Modern(name), io.StringIO()
        if is_edited:
            m.g.P13[next(iter(m.g.P13))].deactivate()
        results = solver.solve(m, load_solutions=False, tee=[log], rel_gap=1e-3, time_limit=100)
        assert solver.available() and results.solver_name == name and log.getvalue()
        assert m.g.H[1, 1].value is None and results.timing_info.wall_time > 0
        loader = results.solution_loader
        loader.load_vars()
        numbers = [
            *(results.incumbent_objective, results.objective_bound, pyo.value(m.cost)),
            loader.get_duals([m.b.row])[m.b.row],
            loader.get_reduced_costs()[m.g.negative[1, 1]],
            len(loader.get_duals()),
        ]
        m.dual = imported()
        solver.solve(m)
        assert name == "highs" or len(m.dual) == numbers[-1]  # Pyomo 6.9 leaves it empty for HiGHS
        return results.termination_condition, results.solution_status, numbers

    ours, theirs = script("ginv"), script("highs")
    assert ours[:2] == theirs[:2] and ours[2] == pytest.approx(theirs[2])


@pytest.mark.parametrize("name", ["highs", "ginv"])
def test_the_newer_interface_raises_as_highs_does(name):
    m, quietly = with_a_row(), {"raise_exception_on_nonoptimal_result": False}
    m.budget = pyo.Constraint(expr=m.g.norm1 <= 1)
    with pytest.raises(util.NoOptimalSolutionError):
        Modern(name).solve(m)
    with pytest.raises(util.NoFeasibleSolutionError):
        Modern(name).solve(m, **quietly)
    results = Modern(name, load_solutions=False, **quietly).solve(m)
    assert results.termination_condition.name == "provenInfeasible"
    assert results.solution_status.name == "noSolution" and results.incumbent_objective is None
    with pytest.raises(util.NoSolutionError):
        results.solution_loader.load_vars()


@pytest.mark.parametrize("solver", [*OURS, "scs", "highs"])
@pytest.mark.parametrize("is_handed_on", [False, True])
def test_tee_takes_streams_and_loggers(solver, is_handed_on, caplog, capfd):
    def solved_with(tee):
        m = with_a_row()
        if is_handed_on and solver == "ginv":
            m.cost.set_value(m.g.norm21)
        assert pyo.check_optimal_termination(pyo.SolverFactory(solver).solve(m, tee=tee))

    alone, listed = io.StringIO(), io.StringIO()
    with caplog.at_level(logging.INFO, "a log"):
        solved_with(alone), solved_with([listed, logging.getLogger("a log")])
    assert alone.getvalue() and listed.getvalue() and caplog.records
    assert not capfd.readouterr().out
    if solver != "highs":
        solved_with(1)
        assert capfd.readouterr().out


@pytest.mark.parametrize("solver", OURS)
def test_a_suffix_that_is_declared_after_the_solve_gets_its_duals(solver):
    m, other = with_a_row(), solve(with_suffixes(with_a_row()))
    results = pyo.SolverFactory(solver).solve(m, suffixes=["dual"], load_solutions=False)
    assert len(results.solution(0).constraint) == len(other.dual)
    with_suffixes(m).solutions.load_from(results)
    assert m.dual[m.b.row] == pytest.approx(other.dual[other.b.row]) and len(m.rc) == len(other.rc)


@pytest.mark.parametrize("solver", ["clarabel", "scs"])
def test_the_options_of_cvxpy_itself(solver):
    options = {"canon_backend": "SCIPY", "ignore_dpp": True, "qcp": False, "use_quad_obj": False}
    results = pyo.SolverFactory(solver).solve(model_of(A), options=options)
    assert results.problem.upper_bound == pytest.approx(literal_optimum(A, "P13"), rel=1e-5)


@pytest.mark.parametrize(
    ("solver", "options", "ending"),
    [
        ("scs", {"max_iters": 5}, "maxIterations"),
        ("scs", {"max_iters": 30}, "maxIterations"),
        ("scs", {"time_limit_secs": 1e-9}, "maxTimeLimit"),
        ("clarabel", {"max_iter": 2}, "maxIterations"),
        ("clarabel", {"time_limit": 1e-9}, "maxTimeLimit"),
    ],
)
def test_an_unfinished_iterate_is_a_limit(solver, options, ending):
    with pytest.warns(ginv.GinvWarning, match="Nothing was loaded"):
        results = pyo.SolverFactory(solver).solve(m := with_a_row(), options=options)
    assert results.solver.termination_condition == ending and m.g.H[0, 0].value is None


def test_multiple_big_m():
    def optimum(name):
        m = model_of(ginv.random_matrix(4, 3, rank=2, seed=3), bounds=(-9, 9))
        m.either = Disjunction(expr=[[m.g.H[1, 1] >= 0.3], [m.g.H[0, 0] <= -0.3]])
        pyo.TransformationFactory("gdp.mbigm").apply_to(
            m, solver=pyo.SolverFactory(name), threads=1, reduce_bound_constraints=False
        )
        return pyo.value(solve(m, name).cost)

    assert optimum("ginv") == pytest.approx(optimum("highs"))


@pytest.mark.parametrize("factory", [pyo.SolverFactory, Modern])
def test_a_script_for_a_persistent_solver(factory):
    def script(name):
        m, solver = model_of(A), factory(name)
        solver.config.time_limit = "100"
        solver.config.auto_updates.check_for_new_or_removed_constraints = False
        solver.set_instance(m)
        solver.solve(m)
        m.row = pyo.Constraint(expr=m.g.H[1, 1] >= 2)
        solver.add_constraints([m.row])
        solver.update()
        timing = solver.solve(m).timing_info
        assert timing["wall_time"] >= timing["timer"].get_total_time("optimize") > 0
        assert timing["start_timestamp"].tzinfo
        return pyo.value(m.cost)

    assert script("ginv") == pytest.approx(script("highs"))


@pytest.mark.parametrize("keywords", [{"timelimit": "0"}, {"options": {"time_limit": "0.0"}}])
def test_a_time_limit_as_text(keywords):
    results = pyo.SolverFactory("ginv").solve(model_of(A), load_solutions=False, **keywords)
    assert results.solver.termination_condition == pyo.TerminationCondition.maxTimeLimit
