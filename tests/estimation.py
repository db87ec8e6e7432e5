"""References for inverses under a covariance and under limits on noise, and users' matrices."""

import numpy as np
import scipy.linalg
from helpers import pinv


def as_square(W, m):
    return np.eye(m) if W is None else np.diag(W) if np.ndim(W) == 1 else np.asarray(W)


def blue(A, W=None):
    """The best linear unbiased inverse, by whitening."""
    whitener = np.linalg.inv(np.linalg.cholesky(as_square(W, len(A))))
    return pinv(whitener @ A) @ whitener


def deviations(H, W=None):
    return np.sqrt(np.einsum("ij,jk,ik->i", H, as_square(W, H.shape[1]), H))


def noises(A, H, W=None):
    """The noise in all, and that of each output."""
    ours, least = deviations(H, W), deviations(blue(A, W), W)
    return np.linalg.norm(ours) / np.linalg.norm(least), ours / np.where(least, least, 1)


def assert_weighted_penrose(A, H, properties, W=None, tol=1e-7):
    weighted = np.linalg.solve(as_square(W, len(A)), A @ H)
    sides = {"1": (A @ H @ A, A), "2": (H @ A @ H, H), "3": (weighted, weighted.T)}
    sides["4"] = H @ A, (H @ A).T
    for digit in properties[1:]:
        left, right = sides[digit]
        assert np.linalg.norm(left - right) <= tol * np.linalg.norm(right), f"P{digit}"


def conic_optimum(
    A, properties, W=None, max_noise=None, max_output_noise=None, costs=1.0, bounds=(None, None)
):
    """The least weighted 1-norm, by Clarabel on the whitened A. None if there is no inverse."""
    import cvxpy as cp

    root = np.linalg.cholesky(as_square(W, len(A)))
    least, (U, s, Vt) = blue(A, W) @ root, np.linalg.svd(np.linalg.solve(root, A))
    rank, size = np.count_nonzero(s > 1e-11 * s[0]), np.abs(blue(A, W)).mean()
    H = cp.Variable(least.shape)
    errors = size * H @ root
    turned, low, high = Vt @ (errors - least) @ U, slice(rank), slice(rank, None)
    blocks = {"1": (low, low), "2": (high, high), "3": (low, high), "4": (high, low)}
    limits = [turned[blocks[digit]] == 0 for digit in properties[1:] if least[blocks[digit]].size]
    if max_noise:
        limits.append(cp.norm(errors / np.linalg.norm(least), "fro") <= max_noise)
    if max_output_noise:
        limits.append(cp.norm(errors, axis=1) <= max_output_noise * np.linalg.norm(least, axis=1))
    for sign, side in zip((1, -1), bounds, strict=True):
        limits += [] if side is None else [sign * H >= sign * side / size]
    problem = cp.Problem(cp.Minimize(cp.sum(cp.multiply(costs, cp.abs(H)))), limits)
    problem.solve("CLARABEL")
    return None if "infeasible" in problem.status else problem.value * size


def covariance(kind, m, seed=0):
    """None, unequal variances, or those with AR(1) correlations."""
    sizes = np.exp(np.random.default_rng(seed).uniform(-1, 1, m))
    if kind == "full":
        return scipy.linalg.toeplitz(0.7 ** np.arange(m)) * np.outer(sizes, sizes)
    return sizes**2 if kind == "variances" else None


def hierarchy(groups, subgroups, leaves):
    """The summing matrix of a total, its groups, their subgroups and the leaves."""
    n = groups * subgroups * leaves
    counts = 1, groups, groups * subgroups, n
    return np.vstack([np.kron(np.eye(count), np.ones(n // count)) for count in counts])


def forecast_covariance(S, seed=0):
    """A shrunk sample covariance of errors that partly add up as the series do."""
    rng, (m, n) = np.random.default_rng(seed), S.shape
    errors = rng.standard_normal((200, n)) @ S.T + np.sqrt(S.sum(1)) * rng.standard_normal((200, m))
    sample = np.cov(errors.T)
    return 0.7 * sample + 0.3 * np.diag(sample.diagonal())
