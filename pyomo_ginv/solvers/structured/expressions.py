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
from pyomo_ginv.linalg.arrays import EPS, Array, Sparse
from pyomo_ginv.linalg.parts import grouped
from pyomo_ginv.native.backends.interior.bordered.elimination import MOST_DENSE_LINES

# Where more than this share of the slopes is left over, completing would only spread a true cost.
EXPLAINED = 1e-2
# What multiplying a square out and completing it again leaves. More could drop a true cost.
EXPANSION_ROUNDING = 8 * EPS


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


def square_root(hessian: Sparse, owner: Any) -> Sparse:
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


def completed(squares: Sparse, linear: Array) -> tuple[Array, Array]:
    """Split linear @ w into slopes on w, and targets for the squares that explain it.

    Multiplied out, a square with a large weight or target is a difference of huge numbers.
    """
    if not squares.shape[0]:
        return linear, np.zeros(0)
    # Rows that are orthogonal once the columns have length 1, as `square_root` makes them.
    lengths = squares.power(2).sum(axis=0)
    weighted = squares @ scipy.sparse.diags_array(1 / np.where(lengths > 0, lengths, 1))
    slopes = np.zeros(squares.shape[0])
    for _ in range(2):
        slopes += weighted @ (linear - squares.T @ slopes) / weighted.multiply(squares).sum(axis=1)
    count, group = scipy.sparse.csgraph.connected_components(
        abs(squares.T) @ abs(squares), directed=False
    )
    before, after = (
        np.bincount(group, part**2 / np.where(lengths > 0, lengths, 1), count)
        for part in (linear, linear - squares.T @ slopes)
    )
    slopes *= (after <= EXPLAINED**2 * before)[group[squares.indices[squares.indptr[:-1]]]]
    left = linear - squares.T @ slopes
    return left * (np.abs(left) > EXPANSION_ROUNDING * (abs(squares.T) @ np.abs(slopes))), -slopes
