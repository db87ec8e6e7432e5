"""The size limit of each route, checked before anything is allocated."""

from __future__ import annotations

from pyomo_ginv.errors import InputError

# What a machine with 16 GB can hold, or a file reader can take on trust.
MAX_ENTRIES = 200_000_000
MAX_SPARSE_SIDE = 5_000_000
MAX_FILE_BYTES = 4_000_000_000
MAX_MODEL_COEFFICIENTS = 50_000_000
# One Cholesky factor of this order takes a gigabyte.
MAX_NEWTON_ORDER = 12_000
MAX_NEWTON_ENTRIES = MAX_NEWTON_ORDER**2

# Rough, for the messages: the arrays that a solve holds, and what Pyomo needs for one term.
_DENSE_COPIES = 10
_BYTES_PER_COEFFICIENT = 250


def require_dense_size(rows: int, columns: int, what: str = "The matrix") -> None:
    entries = int(rows) * int(columns)
    if entries > MAX_ENTRIES:
        raise InputError(
            f"{what} is too large: {rows:,} x {columns:,} is {entries:.2g} entries, which need "
            f"about {entries * 8 * _DENSE_COPIES / 1e9:,.0f} GB, as the factors are dense. "
            f"The limit is {MAX_ENTRIES:.0g} entries. For least squares at this size use "
            "scipy.sparse.linalg.lsqr, or pass a submatrix."
        )


def require_sparse_size(rows: int, columns: int, what: str = "The matrix") -> None:
    if max(rows, columns) > MAX_SPARSE_SIDE:
        require_dense_size(rows, columns, what)


def require_model_size(coefficients: int) -> None:
    if coefficients > MAX_MODEL_COEFFICIENTS:
        raise InputError(
            f"The Pyomo model is too large: about {coefficients:.2g} coefficients, which need "
            f"about {coefficients * _BYTES_PER_COEFFICIENT / 1e9:,.0f} GB. The limit is "
            f"{MAX_MODEL_COEFFICIENTS:.0g}. Use sparse_inverse(A, solver='native'), which builds "
            "no model."
        )


def require_newton_size(entries: int) -> None:
    if entries > MAX_NEWTON_ENTRIES:
        raise InputError(
            "The matrix is too large for cuts and penalties on the native engine: a Newton step "
            f"needs about {entries * 8 / 1e9:,.1f} GB, and the limit is "
            f"{MAX_NEWTON_ENTRIES * 8 / 1e9:.1f} GB. Use method='subspace' with ranks=[...]."
        )
