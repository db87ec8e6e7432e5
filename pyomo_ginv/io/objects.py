"""Turn whatever the user calls a matrix into a checked float64 array."""

from __future__ import annotations

import decimal
import math
import numbers
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from pyomo_ginv.errors import InputError, warn
from pyomo_ginv.io.labels import labels_of, order_for
from pyomo_ginv.linalg.arrays import Array, Labels, Sparse
from pyomo_ginv.linalg.covariance import Covariance
from pyomo_ginv.runtime.memory import require_dense_size, require_sparse_size
from pyomo_ginv.tolerances import EPS

# Up to this size, under a megabyte, a sparse matrix is as well factored densely.
SMALL_ENTRIES = 100_000
COMPLEX_ADVICE = (
    ' Invert np.block([[A.real, -A.imag], [A.imag, A.real]]) instead, as the recipe "A complex '
    'matrix" in docs/recipes.md shows.'
)
_POLARS_TEXT = ("String", "Utf8")


@dataclass(frozen=True)
class Matrix:
    """Finite float64 values, the precision they came in, and their labels if any.

    The values are a SciPy sparse array only where `as_matrix` was asked to keep one.
    `decimal_commas` says that they come from a file with decimal commas or semicolons. For an
    A, `covariance` is that of the errors in b.
    """

    values: Any
    eps: float = EPS
    rows: Labels | None = None
    columns: Labels | None = None
    decimal_commas: bool = False
    covariance: Covariance | None = None

    @property
    def is_sparse(self) -> bool:
        """Whether the values are a SciPy sparse array."""
        return bool(scipy.sparse.issparse(self.values))

    def transposed(self) -> Matrix:
        """Return the transpose, with its labels."""
        return Matrix(self.values.T, self.eps, self.columns, self.rows)

    def relabelled(self, rows: Iterable[Any] | None, columns: Iterable[Any] | None) -> Matrix:
        """Return the matrix with these labels, checked. None keeps those of that axis."""
        m, n = self.values.shape
        return replace(
            self,
            rows=self.rows if rows is None else _labels("rows", rows, m),
            columns=self.columns if columns is None else _labels("columns", columns, n),
        )


def as_matrix(data: Any, name: str = "A", *, keep_sparse: bool = False) -> Matrix:
    """Copy an array, nested list, sparse matrix, DataFrame or indexed Param."""
    if isinstance(data, Matrix):
        dense = keep_sparse or not data.is_sparse
        return data if dense else replace(data, values=_as_array(data.values, name))
    if keep_sparse and scipy.sparse.issparse(data) and data.ndim == 2 and min(data.shape):
        return _sparse_matrix(data, name)
    rows = columns = None
    dtypes: list[Any] = []
    if hasattr(data, "extract_values") and hasattr(data, "index_set"):
        data, rows, columns = _unpack_param(data, name)
    elif len(labels := labels_of(data)) == 2:
        (rows, columns), dtypes = labels, list(getattr(data, "dtypes", ()))
        if rows is None and dtypes and str(dtypes[0]) in _POLARS_TEXT and len(dtypes) > 1:
            # polars has no index, so the names of rows stand in a first column of text.
            rows, columns = tuple(data[data.columns[0]]), tuple(data.columns[1:])
            warn(f"Took the column {data.columns[0]!r} of {name} as row labels, not as data.")
            data = data.drop(data.columns[0])
        data = data.to_numpy()
    raw = _as_array(data, name)
    if raw.ndim != 2:
        hint = " For one column use reshape(-1, 1)." if raw.ndim == 1 else ""
        if isinstance(data, str) or hasattr(data, "__fspath__"):
            hint = " To load a file use read_matrix(path)."
        if hasattr(data, "component_data_objects"):
            hint = " Solve a model with a Pyomo solver, or pass it to tradeoff."
        raise InputError(
            f"{name} must be a 2-D matrix, but this {type(data).__name__} has shape "
            f"{raw.shape}.{hint}"
        )
    if raw.size == 0:
        raise InputError(f"{name} is empty: its shape is {raw.shape}.")
    require_dense_size(raw.shape[0], raw.shape[1], name)
    eps = max(_precision(dtype) for dtype in [raw.dtype, *dtypes])
    return Matrix(_finite_floats(raw, name, rows, columns), eps, rows, columns)


def _sparse_matrix(data: Sparse, name: str) -> Matrix:
    require_sparse_size(data.shape[0], data.shape[1], name)
    entries = scipy.sparse.coo_array(data, copy=True)
    entries.sum_duplicates()
    if (bad := np.flatnonzero(~np.isfinite(entries.data) | (entries.dtype.kind == "c"))).size:
        at = bad[np.argmax(entries.data[bad].imag != 0)]
        _finite_floats(
            entries.data[at].reshape(1, 1), name, (int(entries.row[at]),), (int(entries.col[at]),)
        )
    values = scipy.sparse.csr_array(entries, dtype=np.float64)
    values.eliminate_zeros()
    return Matrix(values, _precision(data.dtype))


def as_shaped_like_inverse(data: Any, shape: tuple[int, ...], name: str) -> Array:
    """Convert `data` to an n x m array, where A has `shape` (m, n), or raise `InputError`."""
    values = as_matrix(data, name).values
    require_inverse_shape(values.shape, shape, name)
    return values


def require_inverse_shape(found: tuple[int, ...], shape: tuple[int, ...], name: str) -> None:
    """Raise `InputError` unless `found` is (n, m), where A has `shape` (m, n)."""
    if found != shape[::-1]:
        hint = " Is it transposed?" if found == shape else ""
        raise InputError(
            f"{name} must be {shape[1]} x {shape[0]}, since A is {shape[0]} x {shape[1]}, but it "
            f"is {found[0]} x {found[1]}.{hint}"
        )


def stays_sparse(matrix: Matrix) -> bool:
    """Tell whether a matrix is sparse, and too large to be simply made dense."""
    return matrix.is_sparse and math.prod(matrix.values.shape) > SMALL_ENTRIES


def as_right_hand_side(b: Any, length: int) -> Array:
    """Check a vector, or a matrix with one right-hand side a column."""
    raw = _as_array(b, "b")
    if raw.ndim not in (1, 2) or raw.shape[0] != length:
        raise InputError(
            f"b must be a vector of length {length} or a matrix with {length} rows, one for each "
            f"row of A, but its shape is {raw.shape}."
        )
    if raw.dtype == np.float64 and np.isfinite(raw.sum()):
        return raw
    if raw.dtype.kind == "c":
        return as_right_hand_side(raw.real, length) + 1j * as_right_hand_side(raw.imag, length)
    return _finite_floats(raw.reshape(length, -1), "b", None, None).reshape(raw.shape)


def _precision(dtype: Any) -> float:
    dtype = getattr(dtype, "numpy_dtype", dtype)
    is_float = isinstance(dtype, np.dtype) and dtype.kind == "f"
    return max(EPS, float(np.finfo(dtype).eps)) if is_float else EPS


def _as_array(data: Any, name: str) -> Array:
    if scipy.sparse.issparse(data):
        require_dense_size(data.shape[0], data.shape[-1], name)
        return np.asarray(data.toarray())
    if np.ma.is_masked(data):
        place = ", ".join(map(str, np.argwhere(np.ma.getmaskarray(data))[0]))
        raise InputError(f"{name}[{place}] is masked. Fill it, or drop its row.")
    try:
        raw = np.asarray(data)
    except ValueError as error:
        lengths = [len(row) if hasattr(row, "__len__") else 1 for row in data]
        odd = next((i for i, length in enumerate(lengths) if length != lengths[0]), None)
        if odd is None:
            raise InputError(f"{name} is ragged: some of its entries are lists.") from error
        raise InputError(
            f"{name} is ragged: row {odd} has {lengths[odd]} entries but row 0 has {lengths[0]}."
        ) from error
    # One string in a list turns all its numbers into strings, which would hide the culprit.
    return np.asarray(data, dtype=object) if raw.dtype.kind in "US" else raw


def _finite_floats(raw: Array, name: str, rows: Labels | None, columns: Labels | None) -> Array:
    def refuse(i: int, j: int, problem: str) -> InputError:
        row, column = (rows[i] if rows else int(i)), (columns[j] if columns else int(j))
        return InputError(f"{name}[{row!r}, {column!r}] (row {row}, column {column}) {problem}")

    if raw.dtype.kind == "c":
        i, j = np.unravel_index(np.argmax(raw.imag != 0), raw.shape)
        problem = f"is complex: {raw[i, j]}. Only real matrices are supported."
        raise refuse(int(i), int(j), problem + COMPLEX_ADVICE * (name == "A"))
    if raw.dtype.kind == "O":
        for (i, j), entry in np.ndenumerate(raw):
            if hasattr(entry, "is_potentially_variable"):
                raise _not_numbers(name, f"a matrix with '{entry}' in row {i}, column {j}")
            if not isinstance(entry, (numbers.Real, decimal.Decimal, np.bool_)):
                raise refuse(i, j, f"is {entry!r}, not a real number. Encode or drop it.")
    elif raw.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {raw.dtype}.")
    try:
        with np.errstate(over="ignore"):
            values = np.array(raw, dtype=np.float64, order="C")
    except OverflowError as error:
        raise InputError(f"{name} has an entry too large for float64. Rescale it.") from error
    if not np.isfinite(values).all():
        i, j = np.argwhere(~np.isfinite(values))[0]
        kind = "NaN" if np.isnan(values[i, j]) else "infinite"
        raise refuse(i, j, f"is {kind}. Every entry must be finite: fill it, or drop its row.")
    return values


def _not_numbers(name: str, culprit: str) -> InputError:
    return InputError(
        f"{name} is {culprit}, which holds variables or expressions: AHA = A would then be "
        "nonlinear. Pass a Param or an array; to freeze the current values, pass those. If A must "
        "vary within one solve, state A x = b as a constraint of your own."
    )


def _unpack_param(param: Any, name: str) -> tuple[Sequence[Sequence[Any]], Labels, Labels]:
    if param.ctype.__name__ in ("Var", "Expression"):
        raise _not_numbers(name, f"'{param.name}'")
    axes = list(param.index_set().subsets()) if param.is_constructed() else []
    if not axes or (len(axes) != 2 and param.dim() != 2):
        raise InputError(f"{name} must be a constructed Param with two indices, (row, column).")
    if len(axes) != 2:
        axes = [dict.fromkeys(key[axis] for key in param.index_set()) for axis in (0, 1)]
    rows, columns = tuple(axes[0]), tuple(axes[1])
    require_dense_size(len(rows), len(columns), name)
    values, index = param.extract_values(), param.index_set()

    def entry(i: Hashable, j: Hashable) -> Any:
        key: tuple[Hashable, ...] = (i, j)
        if key not in values and (key := flattened(i, j)) not in index:
            return 0.0  # a sparse index set lists the nonzeros
        try:
            # A Reference to some entries of a mutable Param gives the entries themselves.
            return getattr(found := values[key], "value", found)
        except KeyError:
            raise InputError(
                f"{name}[{repr(key)[1:-1]}] has no value. Set it, or give the Param default=0."
            ) from None

    return [[entry(i, j) for j in columns] for i in rows], rows, columns


def flattened(*labels: Hashable) -> tuple[Hashable, ...]:
    """Return Pyomo's flat index for these labels, each of which may be a tuple."""
    return tuple(
        part for label in labels for part in (label if isinstance(label, tuple) else (label,))
    )


def _labels(what: str, labels: Iterable[Any], count: int) -> Labels:
    found = tuple(label.item() if isinstance(label, np.generic) else label for label in labels)
    if len(found) != count:
        raise InputError(f"{what}= has {len(found)} labels, but A has {count} {what}.")
    return found


def aligned(
    H: Matrix, columns: Labels | None, rows: Labels | None, name: str, *, lenient: bool = False
) -> Matrix:
    """Reorder the rows of H to match A's `columns`, and its columns to match A's `rows`."""
    values = H.values
    if (
        order := order_for(columns, H.rows, f"the rows of {name}", "A's columns", lenient=lenient)
    ) is not None:
        values = values[order]
    if (
        order := order_for(rows, H.columns, f"the columns of {name}", "A's rows", lenient=lenient)
    ) is not None:
        values = values[:, order]
    return Matrix(values, H.eps, columns, rows)
