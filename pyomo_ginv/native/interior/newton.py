"""The linear systems of the interior-point method, solved through their Kronecker structure.

With H = origin + V Y, each system is the weighted least-squares problem

    (M' W M + curvature * Q) dY = rhs,   dY a direction of the affine set,

where M Y is V Y, stacked with l1_weight * V Y Q under a 1-norm penalty, and Q projects rows
on null(A'). Without that penalty M' W M has one small block for each column of H.

The direct form is the null-space method for a saddle-point system, and the other its Schur
complement reduction; both are in M. Benzi, G. Golub and J. Liesen, "Numerical solution of saddle
point problems", Acta Numerica 14 (2005). The refinement is GCR: S. Eisenstat, H. Elman and
M. Schultz, SIAM Journal on Numerical Analysis 20 (1983).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from pyomo_ginv.linalg.affine import AffineSet
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.subspace import Subspace

Solve = Callable[[Array], Array]

# A proximal term keeps the blocks invertible; it slows no direction that the optimum depends on.
BLOCK_REGULARIZATION = 1e-13
# Relative shifts of the diagonal, tried in turn: the least that lets Cholesky succeed harms least.
SHIFTS = (1e-14, 1e-12, 1e-10, 1e-7)
# Refinement stops at this relative residual; if it takes more steps, it has stalled.
REFINED, REFINEMENT_STEPS = 1e-10, 8


@dataclass(frozen=True, eq=False)
class Program:
    """min |H|_1 + l1_weight |H Q|_1 + curvature / 2 |H Q|_F^2 + <cost, H> over `space`.

    Without `eliminate`, steps shun the Schur complement: slower, but surer near degeneracy.
    """

    space: AffineSet
    penalized: Subspace | None = None
    l1_weight: float = 0.0
    curvature: float = 0.0
    cost: Array | None = None
    eliminate: bool = True

    @property
    def is_plain(self) -> bool:
        return not self.l1_weight and not self.curvature and self.cost is None

    def penalized_part(self, Y: Array) -> Array:
        assert self.penalized is not None
        return self.penalized.project_rows(Y)

    def forward(self, Y: Array) -> Array:
        """Return M Y, of shape (terms, n, m)."""
        V = self.space.left.basis
        if not self.l1_weight:
            return (V @ Y)[None]
        return V @ np.stack([Y, self.l1_weight * self.penalized_part(Y)])

    def adjoint(self, X: Array) -> Array:
        Y = self.space.left.basis.T @ X
        return Y[0] + self.l1_weight * self.penalized_part(Y[1]) if self.l1_weight else Y[0]

    def objective(self, Y: Array) -> float:
        values = self.offset + self.forward(Y)
        total = np.abs(values).sum()
        if self.curvature:
            total += self.curvature / 2 * np.sum(self.penalized_part(Y) ** 2)
        return float(total if self.cost is None else total + np.vdot(self.cost, values[0]))

    @cached_property
    def offset(self) -> Array:
        origin = self.space.origin
        return np.stack([origin, np.zeros_like(origin)]) if self.l1_weight else origin[None]

    @property
    def _direct_order(self) -> int:
        return self.space.left.dimension * _free_rows(self.space).dimension

    @property
    def _schur_order(self) -> float:
        space, k = self.space, self.space.left.dimension
        equations = k * space.origin.shape[1] - space.dimension
        if not self.eliminate or self.l1_weight or (self.curvature and equations):
            return np.inf
        return k * self.penalized.dimension if self.curvature and self.penalized else equations

    @property
    def _is_direct(self) -> bool:
        if self._schur_order == np.inf:
            return True
        return self.space.is_product and self._direct_order <= self._schur_order

    @property
    def order(self) -> int:
        """The order of the one dense matrix that a step factors."""
        return int(self._direct_order if self._is_direct else self._schur_order)

    @property
    def entries(self) -> int:
        """The number of entries in the largest array of a step."""
        (n, m), k = self.space.origin.shape, self.space.left.dimension
        return int(max(self.order**2, m * k * n))

    def factor(self, weights: Array, curvature: float, rough: bool = False) -> Solve:
        """Factor the system for `weights`, which have the shape of `offset`.

        Far from the optimum a `rough` factor is enough; the direct form makes it in float32.
        """
        V = self.space.left.basis
        blocks = (V.T * weights.transpose(0, 2, 1)[:, :, None, :]) @ V
        if self._is_direct:
            return _factor_directly(self, blocks, curvature, rough)
        return _factor_by_schur_complement(self, blocks[0], curvature)


def _free_rows(space: AffineSet) -> Subspace:
    whole = Subspace.whole(space.origin.shape[1])
    return space.banned.complement if space.tied is None else whole


def _kronecker_sum(B: Array, blocks: Array, out: Array) -> None:
    """Write the upper triangle of sum_j outer(B[j], B[j]) (x) blocks[j] into `out`."""
    (m, p), k = B.shape, blocks.shape[1]
    if m > 4 * p * k:  # tall: few, long products
        for i in range(k):
            for j in range(i, k):
                out[i::k, j::k] = out[j::k, i::k] = (B.T * blocks[:, i, j]) @ B
        return
    B, by_row = B.astype(out.dtype), np.ascontiguousarray(blocks.transpose(1, 0, 2), out.dtype)
    for a in range(p):
        strip = out[a * k : (a + 1) * k, a * k :].reshape(k, p - a, k)  # a view of `out`
        np.matmul(B[:, a:].T * B[:, a], by_row, out=strip)


def _cholesky(build: Callable[[type], Array], rough: bool) -> Solve:
    """Factor the upper triangle that `build` returns, shifting it until that succeeds."""
    attempts: list[tuple[type, float]] = [(np.float32, 0.0)] if rough else []
    for dtype, shift in attempts + [(np.float64, shift) for shift in SHIFTS]:
        matrix = build(dtype)
        if not len(matrix):
            return lambda rhs: rhs
        diagonal = np.einsum("ii->i", matrix)
        diagonal += shift * (diagonal + 1e-3 * diagonal.mean())
        potrf = lapack.get_lapack_funcs("potrf", (matrix,))
        factor, failed = potrf(matrix.T, lower=1, overwrite_a=1, clean=0)
        if not failed:
            break
    else:
        raise np.linalg.LinAlgError("the Newton matrix is not positive definite")
    trsv = blas.get_blas_funcs("trsv", (factor,))
    return lambda rhs: trsv(factor, trsv(factor, rhs, lower=1), lower=1, trans=1)


def _factor_directly(program: Program, blocks: Array, curvature: float, rough: bool) -> Solve:
    """Work on Z, where Y = Z B' and B spans the rows that are allowed."""
    space, k = program.space, blocks.shape[-1]
    B = _free_rows(space).basis
    order = B.shape[1] * k
    factors = B
    if program.l1_weight:
        factors = np.vstack([B, program.l1_weight * program.penalized_part(B.T).T])
    reduction = None
    if not space.is_product:
        units = np.eye(order).reshape(order, -1, k).transpose(0, 2, 1) @ B.T
        projector = (space.project_coordinates(units) @ B).transpose(0, 2, 1).reshape(order, order)
        reduction = scipy.linalg.orth(projector, rcond=0.5)

    def build(dtype: type) -> Array:
        matrix: Array = np.zeros((order, order), dtype)
        _kronecker_sum(factors, blocks.reshape(-1, k, k), matrix)
        if curvature:
            matrix += np.kron(curvature * program.penalized_part(B.T) @ B, np.eye(k))
        if reduction is None:
            return matrix
        return reduction.T @ (np.triu(matrix) + np.triu(matrix, 1).T) @ reduction

    solve_dense = _cholesky(build, rough)

    def solve(rhs: Array) -> Array:
        z = (B.T @ rhs.T).ravel()
        z = solve_dense(z) if reduction is None else reduction @ solve_dense(reduction.T @ z)
        return (B @ z.reshape(-1, k)).T

    return solve


def _inverse_cholesky_factors(blocks: Array) -> Array:
    diagonals = np.einsum("jii->ji", blocks)
    diagonals += BLOCK_REGULARIZATION * diagonals.max(axis=1, keepdims=True)
    factors = np.linalg.cholesky(blocks)
    for factor in factors:  # in place; NumPy's batched inverse would ignore the triangle
        lapack.dtrtri(factor.T, lower=0, overwrite_c=1)
    return factors


def _factor_by_schur_complement(program: Program, blocks: Array, curvature: float) -> Solve:
    """Eliminate each column of Y, and factor what couples them."""
    space, (m, k, _) = program.space, blocks.shape
    roots = _inverse_cholesky_factors(blocks)
    inverses = roots.transpose(0, 2, 1) @ roots
    N = (program.penalized if curvature and program.penalized else space.banned).basis
    tied = space.tied_coordinates
    cuts = np.zeros((0, m, k)) if space.cuts is None else space.cuts.transpose(0, 2, 1)
    flat_cuts = cuts.reshape(len(cuts), m * k)
    width = k if tied is None else tied.shape[1]
    split = N.shape[1] * width

    def constrain(X: Array) -> Array:
        product = N.T @ (X if tied is None else X @ tied)
        leading = X.shape[:-2]
        return np.concatenate(
            [product.reshape(*leading, split), X.reshape(*leading, m * k) @ flat_cuts.T], axis=-1
        )

    def build(dtype: type) -> Array:
        matrix: Array = np.zeros((split + len(cuts),) * 2, dtype)
        if split:
            seen = inverses if tied is None else tied.T @ inverses @ tied
            _kronecker_sum(N, seen, matrix[:split, :split])
        if len(cuts):
            matrix[:, split:] = constrain((cuts.transpose(1, 0, 2) @ inverses).transpose(1, 0, 2)).T
        if curvature:
            np.einsum("ii->i", matrix)[:] += 1 / curvature
        return matrix

    solve_dense = _cholesky(build, rough=False)

    def apply_inverses(X: Array) -> Array:
        return (roots.transpose(0, 2, 1) @ (roots @ X[:, :, None]))[:, :, 0]

    def solve_once(rhs: Array) -> Array:
        multipliers = solve_dense(constrain(apply_inverses(rhs.T)))
        force = N @ multipliers[:split].reshape(N.shape[1], width)
        force = force if tied is None else force @ tied.T
        if len(cuts):
            force += (multipliers[split:] @ flat_cuts).reshape(m, k)
        return space.project_coordinates(apply_inverses(rhs.T - force).T)

    def apply_matrix(Y: Array) -> Array:
        image = (blocks @ Y.T[:, :, None])[:, :, 0].T
        if curvature:
            image = image + curvature * program.penalized_part(Y)
        return space.project_coordinates(image)

    def solve(rhs: Array) -> Array:
        # Twice, because one projection of a rhs that is all but normal to the set leaves noise.
        rhs = space.project_coordinates(space.project_coordinates(rhs))
        return space.project_coordinates(_refine(apply_matrix, solve_once, rhs))

    return solve


def _refine(apply_matrix: Solve, approximate: Solve, rhs: Array) -> Array:
    """Minimal-residual refinement: the elimination loses digits as the weights spread."""
    solution, residual = np.zeros_like(rhs), rhs
    target = REFINED * np.linalg.norm(rhs)
    history: list[tuple[Array, Array]] = []
    for _ in range(REFINEMENT_STEPS):
        step = approximate(residual)
        image = apply_matrix(step)
        for old_step, old_image in history:
            overlap = np.vdot(old_image, image)
            step, image = step - overlap * old_step, image - overlap * old_image
        if not (length := np.linalg.norm(image)):
            break
        step, image = step / length, image / length
        history.append((step, image))
        share = np.vdot(image, residual)
        solution, residual = solution + share * step, residual - share * image
        if np.linalg.norm(residual) <= target:
            break
    return solution
