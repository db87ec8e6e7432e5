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

import numpy as np
from scipy.linalg import blas, lapack

from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.native.backends.interior.block_map import BlockMap, unvectorize, vectorize

Solve = Callable[[Array], Array]

# A proximal term keeps the blocks invertible; it slows no direction that the optimum depends on.
BLOCK_REGULARIZATION = 1e-13
# Under unequal costs the small diagonal entries are real, so the shifts spare them by this much.
GRADED_SHIFT_SHARE = 1e-12
# The most entries of the table of products that `column_hessians` may build: 32 MB.
PAIR_ENTRIES = 4_000_000
# Relative shifts of the diagonal, tried in turn: the least that lets Cholesky succeed harms least.
SHIFTS = (1e-14, 1e-12, 1e-10, 1e-7)
# Up to this many right-hand sides are refined one by one; more are left to the caller's refinement.
FEW_RIGHT_HAND_SIDES = 8
# Refinement stops at this relative residual; if it takes more steps, it has stalled.
REFINED, REFINEMENT_STEPS = 1e-10, 8


def column_hessians(block: BlockMap, weights: Array) -> Array:
    """Return V' diag(w) V for each column w of the weights, as an array (terms, m, k, k)."""
    V = block.space.left.basis
    if len(weights) > 1 and not block.l1_weight:
        weights = weights.sum(axis=0, keepdims=True)
    (n, k), by_column = V.shape, weights.transpose(0, 2, 1)
    if k * k * n > PAIR_ENTRIES or k > weights.shape[2]:
        return (V.T * by_column[:, :, None, :]) @ V
    pairs = (V[:, :, None] * V[:, None, :]).reshape(n, k * k)  # one long product, not m short ones
    return (by_column @ pairs).reshape(*by_column.shape[:2], k, k)


def factor_kkt(
    block: BlockMap,
    weights: Array,
    curvature: float,
    *,
    coarse: bool = False,
    refined: bool = True,
    projected: bool = True,
) -> Solve:
    """Factor the KKT system for these weights, and return a solver for it.

    Far from the optimum a `coarse` factor is enough, which the null-space method makes in float32.
    A `projected` solution is exactly a feasible direction, and may be one of a stack. Otherwise it
    is exactly stationary instead, and roundoff may leave it slightly off the coupling equations.
    """
    hessians = column_hessians(block, weights)
    if block.is_direct:
        return _factor_directly(block, hessians, curvature, coarse=coarse)
    return _factor_by_schur_complement(
        block, hessians[0], curvature, refined=refined, projected=projected
    )


def _kronecker_sum(B: Array, hessians: Array, out: Array) -> None:
    """Write the upper triangle of sum_j outer(B[j], B[j]) (x) blocks[j] into `out`."""
    (m, p), k = B.shape, hessians.shape[1]
    if m > 4 * p * k:  # tall: few, long products
        for i in range(k):
            for j in range(i, k):
                out[i::k, j::k] = out[j::k, i::k] = (B.T * hessians[:, i, j]) @ B
        return
    B, by_row = B.astype(out.dtype), np.ascontiguousarray(hessians.transpose(1, 0, 2), out.dtype)
    for a in range(p):
        strip = out[a * k : (a + 1) * k, a * k :].reshape(k, p - a, k)  # a view of `out`
        np.matmul(B[:, a:].T * B[:, a], by_row, out=strip)


def cholesky(build: Callable[[type], Array], *, coarse: bool, graded: bool) -> Solve:
    """Factor the upper triangle that `build` returns, shifting it until that succeeds."""
    attempts: list[tuple[type, float]] = [(np.float32, 0.0)] if coarse else []
    for dtype, shift in attempts + [(np.float64, shift) for shift in SHIFTS]:
        matrix = build(dtype)
        if not len(matrix):
            return lambda rhs: rhs
        diagonal = np.einsum("ii->i", matrix)
        diagonal += shift * (
            diagonal + (GRADED_SHIFT_SHARE if graded else 1) * 1e-3 * diagonal.mean()
        )
        potrf = lapack.get_lapack_funcs("potrf", (matrix,))
        factor, failed = potrf(matrix.T, lower=1, overwrite_a=1, clean=0)
        if not failed:
            break
    else:
        raise np.linalg.LinAlgError("the Newton matrix is not positive definite")
    trsv = blas.get_blas_funcs("trsv", (factor,))
    potrs = lapack.get_lapack_funcs("potrs", (factor,))

    def solve(rhs: Array) -> Array:
        """For a vector, or for each row of a matrix."""
        if rhs.ndim == 2:
            return potrs(factor, rhs.T, lower=1)[0].T
        return trsv(factor, trsv(factor, rhs, lower=1), lower=1, trans=1)

    return solve


def direct_matrix(block: BlockMap, hessians: Array, curvature: float, out: Array) -> None:
    """Write the upper triangle of the null-space method's matrix into `out`."""
    B, k = block.free_rows.basis, hessians.shape[-1]
    factors = B
    if block.l1_weight:
        factors = np.vstack([B, block.l1_weight * block.penalized_part(B.T).T])
    _kronecker_sum(factors, hessians.reshape(-1, k, k), out)
    if curvature:
        out += np.kron(curvature * block.penalized_part(B.T) @ B, np.eye(k))


def reduced_cholesky(
    build: Callable[[type], Array], allowed: Array | None, *, coarse: bool, graded: bool
) -> Solve:
    """Factor the matrix that `build` returns, on the span of the orthonormal `allowed`."""
    if allowed is None:
        return cholesky(build, coarse=coarse, graded=graded)

    def reduced(dtype: type) -> Array:
        matrix = build(dtype)
        return allowed.T @ (np.triu(matrix) + np.triu(matrix, 1).T) @ allowed

    solve = cholesky(reduced, coarse=coarse, graded=graded)
    return lambda rhs: solve(rhs @ allowed) @ allowed.T


def _factor_directly(block: BlockMap, hessians: Array, curvature: float, *, coarse: bool) -> Solve:
    def build(dtype: type) -> Array:
        matrix: Array = np.zeros((block.direct_order,) * 2, dtype)
        direct_matrix(block, hessians, curvature, matrix)
        return matrix

    allowed = None if block.space.is_product else block.allowed_coordinates
    solve = reduced_cholesky(build, allowed, coarse=coarse, graded=block.is_graded)
    return lambda rhs: unvectorize(block, solve(vectorize(block, rhs)))


def _inverse_cholesky_factors(hessians: Array, *, graded: bool) -> Array:
    diagonals = np.einsum("jii->ji", hessians)
    largest = diagonals.max(axis=1, keepdims=True)
    diagonals += BLOCK_REGULARIZATION * (
        diagonals + GRADED_SHIFT_SHARE * largest if graded else largest
    )
    factors = np.linalg.cholesky(hessians)
    for factor in factors:  # in place; NumPy's batched inverse would ignore the triangle
        lapack.dtrtri(factor.T, lower=0, overwrite_c=1)
    return factors


def _factor_by_schur_complement(
    block: BlockMap, hessians: Array, curvature: float, *, refined: bool, projected: bool
) -> Solve:
    """Eliminate each column of Y, and factor what couples them."""
    space, (m, k, _) = block.space, hessians.shape
    roots = _inverse_cholesky_factors(hessians, graded=block.is_graded)
    inverses = roots.transpose(0, 2, 1) @ roots
    N = (block.penalized if curvature else space.banned).basis
    constrained = space.constrained_coordinates
    cuts = np.zeros((0, m, k)) if space.cuts is None else space.cuts.transpose(0, 2, 1)
    flat_cuts = cuts.reshape(len(cuts), m * k)
    width = k if constrained is None else constrained.shape[1]
    split = N.shape[1] * width

    def constrain(X: Array) -> Array:
        product = N.T @ (X if constrained is None else X @ constrained)
        leading = X.shape[:-2]
        return np.concatenate(
            [product.reshape(*leading, split), X.reshape(*leading, m * k) @ flat_cuts.T], axis=-1
        )

    def build(dtype: type) -> Array:
        matrix: Array = np.zeros((split + len(cuts),) * 2, dtype)
        if split:
            on_constrained = (
                inverses if constrained is None else constrained.T @ inverses @ constrained
            )
            _kronecker_sum(N, on_constrained, matrix[:split, :split])
        if len(cuts):
            matrix[:, split:] = constrain((cuts.transpose(1, 0, 2) @ inverses).transpose(1, 0, 2)).T
        if curvature:
            np.einsum("ii->i", matrix)[:] += 1 / curvature
        return matrix

    solve_dense = cholesky(build, coarse=False, graded=block.is_graded)

    def by_column(matrices: Array, X: Array) -> Array:
        """Multiply each of the m rows of X, which may be a stack, by its own matrix."""
        if X.ndim == 2:
            return (matrices @ X[:, :, None])[:, :, 0]
        return (matrices @ X.transpose(1, 2, 0)).transpose(2, 0, 1)

    def apply_inverses(X: Array) -> Array:
        return by_column(roots.transpose(0, 2, 1), by_column(roots, X))

    def less_forces(X: Array) -> Array:
        """Subtract the forces of the equations that couple the columns, by their multipliers."""
        if not (split or len(cuts)):
            return X
        multipliers, leading = solve_dense(constrain(apply_inverses(X))), X.shape[:-2]
        force = N @ multipliers[..., :split].reshape(*leading, N.shape[1], width)
        X = X - (force if constrained is None else force @ constrained.T)
        if len(cuts):
            X -= (multipliers[..., split:] @ flat_cuts).reshape(*leading, m, k)
        return X

    def solve_once(rhs: Array) -> Array:
        X = less_forces(rhs.swapaxes(-1, -2))
        return space.project_coordinates(apply_inverses(X).swapaxes(-1, -2))

    def solve_unprojected(rhs: Array) -> Array:
        X = less_forces(rhs.T)
        return apply_inverses(less_forces(X) if refined else X).T

    if not (projected or curvature):
        return solve_unprojected

    def apply_matrix(Y: Array) -> Array:
        image = by_column(hessians, Y.swapaxes(-1, -2)).swapaxes(-1, -2)
        if curvature:
            image = image + curvature * block.penalized_part(Y)
        return space.project_coordinates(image)

    def solve(rhs: Array) -> Array:
        if not refined:
            return solve_once(rhs)
        # Twice, because one projection of a rhs that is all but normal to the set leaves noise.
        rhs = space.project_coordinates(space.project_coordinates(rhs))
        if rhs.ndim == 2:
            return space.project_coordinates(_refine(apply_matrix, solve_once, rhs))
        return (
            solve_once(rhs)
            if len(rhs) > FEW_RIGHT_HAND_SIDES
            else np.stack([solve(one) for one in rhs])
        )

    return solve


def _refine(apply_matrix: Solve, approximate: Solve, rhs: Array) -> Array:
    """Minimal-residual refinement: the elimination loses digits as the weights spread.

    SciPy's `gcrotmk` gives the same, but makes the solve of a small matrix up to a third slower.
    """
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
