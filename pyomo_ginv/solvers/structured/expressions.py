"""Linear and quadratic expressions as numbers."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse.csgraph
from pyomo.core import value
from pyomo.core.expr import (
    LinearExpression,
    MonomialTermExpression,
    NegationExpression,
    SumExpression,
)
from pyomo.repn import generate_standard_repn

from pyomo_ginv.errors import UnsuitableSolverError
from pyomo_ginv.linalg.parts import grouped
from pyomo_ginv.native.backends.interior.bordered.elimination import MOST_DENSE_LINES


def refusal(what: str, way_out: str = "") -> UnsuitableSolverError:
    way_out = way_out or "Use a general solver; in tradeoff, solver='auto' finds one."
    return UnsuitableSolverError(f"Solver 'ginv' cannot take {what}. {way_out}")


def add_linear(
    node: Any, factor: float, variables: list[Any], coefficients: list[float], owner: Any
) -> float:
    """Append the terms of factor * node, and return its constant.

    Plain sums are walked here: Pyomo's general routine takes several times as long on each row.
    """
    kind = node.__class__
    if kind is float or kind is int:
        return float(factor * node)
    if kind is MonomialTermExpression:
        coefficient, node = node.args
        factor *= coefficient if coefficient.__class__ is float else value(coefficient)
    elif kind is LinearExpression or kind is SumExpression:
        constant = 0.0
        for term in node.args:
            constant += add_linear(term, factor, variables, coefficients, owner)
        return constant
    elif kind is NegationExpression:
        return add_linear(node.args[0], -factor, variables, coefficients, owner)
    elif not hasattr(node, "is_potentially_variable") or not node.is_potentially_variable():
        return float(factor * value(node))
    elif node.is_named_expression_type():
        return add_linear(node.expr, factor, variables, coefficients, owner)
    elif not node.is_variable_type():
        form = generate_standard_repn(node, quadratic=False)
        if form.nonlinear_expr is not None:
            raise refusal(f"'{owner.name}', which is not linear")
        variables += form.linear_vars
        coefficients += [factor * coefficient for coefficient in form.linear_coefs]
        return float(factor * form.constant)
    if node.fixed:
        return float(factor * value(node))
    variables.append(node)
    coefficients.append(factor)
    return 0.0


def square_root(hessian: Any, owner: Any) -> Any:
    """A sparse F with F' F = `hessian`, by the eigenvectors of each coupled group.

    The diagonal is first scaled to 1, or a variable in small units would pass for rounding.
    """
    hessian = scipy.sparse.csr_array(hessian)
    used = np.flatnonzero(np.diff(hessian.indptr))
    if not len(used):
        return scipy.sparse.csr_array((0, hessian.shape[1]))
    groups = grouped(
        used, scipy.sparse.csgraph.connected_components(hessian, directed=False)[1][used]
    )
    alone = np.array([group[0] for group in groups if len(group) == 1], int)
    spectra = [hessian.diagonal()[alone]]
    roots = [
        scipy.sparse.csr_array(
            (np.sqrt(np.abs(spectra[0])), alone, np.arange(len(alone) + 1)),
            shape=(len(alone), hessian.shape[1]),
        )
    ]
    for group in (group for group in groups if len(group) > 1):
        if len(group) > MOST_DENSE_LINES:
            raise refusal(f"'{owner.name}', whose squares couple {len(group):,} variables")
        block = hessian[group][:, group].toarray()
        units = np.sqrt(np.where(block.diagonal() > 0, block.diagonal(), 1))
        values, vectors = np.linalg.eigh(block / np.outer(units, units))
        real = np.abs(values) > 1e-13 * np.abs(values).max()
        spectra.append(values[real])
        rows = (vectors[:, real] * np.sqrt(np.abs(values[real]))).T * units
        starts = len(group) * np.arange(len(rows) + 1)
        roots.append(
            scipy.sparse.csr_array(
                (rows.ravel(), np.tile(group, len(rows)), starts),
                shape=(len(rows), hessian.shape[1]),
            )
        )
    if (np.concatenate(spectra) < 0).any():
        raise refusal(f"'{owner.name}', which is not convex")
    return scipy.sparse.csr_array(scipy.sparse.vstack(roots))
