"""What a model asks of a solver, beyond linear programming."""

from __future__ import annotations

from typing import Any

from pyomo.core import Constraint, LogicalConstraint, Objective, SOSConstraint, Var
from pyomo.gdp import Disjunct, Disjunction

from pyomo_ginv.blocks.cone import cone_of
from pyomo_ginv.errors import InputError

INTEGER = "integer variables"
QUADRATIC = "a quadratic objective"
SECOND_ORDER = "quadratic constraints"
CONE = "the nuclear-norm cone"
SOS = "SOS constraints"
NONLINEAR = "nonlinear terms"

Features = frozenset[str]
PENALTY_NEEDS: dict[str, Features] = {
    "l1": frozenset(),
    "frobenius": frozenset({QUADRATIC}),
    "nuclear": frozenset({CONE}),
}


def refuse_logic(model: Any) -> None:
    """Some solver interfaces would pass over these in silence."""
    for kind in (Disjunction, Disjunct, LogicalConstraint):
        for component in model.component_data_objects(kind, active=True):
            raise InputError(
                f"The model still holds the {kind.__name__} '{component.name}'. Reformulate it "
                "first, for example with TransformationFactory('gdp.bigm')."
            )


def features_of(model: Any) -> Features:
    refuse_logic(model)
    found = set()
    if any(not v.is_continuous() and not v.fixed for v in model.component_data_objects(Var)):
        found.add(INTEGER)
    if any(True for _ in model.component_data_objects(SOSConstraint, active=True)):
        found.add(SOS)
    for objective in model.component_data_objects(Objective, active=True):
        found.add(_by_degree(objective.expr, QUADRATIC))
    for row in model.component_data_objects(Constraint, active=True):
        found.add(CONE if cone_of(row) is not None else _by_degree(row.body, SECOND_ORDER))
    return frozenset(found - {""})


def _by_degree(expression: Any, if_quadratic: str) -> str:
    return {0: "", 1: "", 2: if_quadratic}.get(expression.polynomial_degree(), NONLINEAR)
