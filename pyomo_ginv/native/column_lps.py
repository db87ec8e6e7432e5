"""The linear programs that columns of H solve, alone or together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from pyomo_ginv.factor.sparse import SparseFactorization
from pyomo_ginv.linalg.affine import AffineSet
from pyomo_ginv.linalg.arrays import Array, Lines, Sparse, divide
from pyomo_ginv.linalg.gram import Gram, RowSpace
from pyomo_ginv.linalg.parts import component_labels
from pyomo_ginv.linalg.sparse_measures import normalize_rows, vector_norms
from pyomo_ginv.linalg.subspace import Subspace
from pyomo_ginv.native.weights import WeightsAndBounds
from pyomo_ginv.runtime.memory import dense_bytes, fits_dense, too_large


@dataclass(frozen=True, eq=False)
class Coupling:
    """What columns that are solved together satisfy. Both matrices have a row for each column.

    H @ `null_basis` is zero, and only the `mixes` of the columns need reach those of their targets.
    Where A has several components, `owners` numbers that of each row and each column of H.
    """

    mixes: Sparse
    null_basis: Sparse
    owners: tuple[Array, Array] | None = None

    def part(self, columns: Array) -> Coupling:
        owners = self.owners and (self.owners[0], self.owners[1][columns])
        return Coupling(self.mixes[columns], self.null_basis[columns], owners)


@dataclass(frozen=True, eq=False)
class ColumnGroups:
    """Columns of H that no equation ties to the rest: alone, or in groups.

    Those that are `guessed` count as singles only because a choice was made for them.
    """

    singles: Array
    groups: Sequence[Array] = ()
    _: KW_ONLY
    large: Array = field(default_factory=lambda: np.arange(0))
    guessed: Sequence[int] | Array = ()
    coupling: Coupling | None = None


@dataclass(frozen=True, eq=False)
class ColumnLPs:
    """For each column b of `targets`: the least cost of an x with `matrix` @ x = b.

    Each x is one of `columns` of H. Or there is one x for them all, and `entries` has the row and
    the column of H for each of its unknowns.
    """

    matrix: Sparse
    targets: Sparse
    weights: WeightsAndBounds
    columns: Array
    entries: tuple[Array, Array] | None = None

    @property
    def is_network(self) -> bool:
        """Whether each x is a shortest path."""
        one_node_each = np.diff(self.targets.indptr).max() == 1
        two_ends_each = np.diff(self.matrix.indptr).max() <= 2
        return bool(one_node_each and two_ends_each and not self.weights.is_constrained)

    def part(self, places: Lines) -> ColumnLPs:
        if self.entries is not None:
            return self
        targets, weights = self.targets[:, places], self.weights.part(columns=places)
        return replace(self, targets=targets, weights=weights, columns=self.columns[places])

    def joined(self, coupling: Coupling) -> ColumnLPs:
        """One LP for all the columns. An entry of H between two components is no unknown."""
        (m, n), width = self.matrix.shape, len(self.columns)
        of_rows, of_columns = coupling.owners or (np.zeros(n, int), np.zeros(width, int))
        used = np.flatnonzero(np.isin(of_rows, of_columns))
        owners = of_rows[used], of_columns
        places, rows = _matching_pairs(of_columns, of_rows[used])
        unknowns = rows + len(used) * places
        own, equations = _kronecker_rows(self.matrix[:, used], coupling.mixes, owners, unknowns)
        tied, _ = _kronecker_rows(sp.eye_array(len(used)), coupling.null_basis, owners, unknowns)
        tied.resize(max(tied.shape[0], not len(equations)), len(unknowns))  # an LP needs a row
        mixed = sp.coo_array(self.targets @ coupling.mixes)
        b = np.zeros(len(equations) + tied.shape[0])
        b[np.searchsorted(equations, mixed.row + m * mixed.col.astype(int))] = mixed.data
        weights = self.weights.select_entries(used[rows], places)
        matrix, entries = sp.vstack([own, tied], "csc"), (used[rows], self.columns[places])
        return ColumnLPs(matrix, sp.csc_array(b[:, None]), weights, self.columns, entries)

    def placed(self, X: Sparse) -> tuple[Array, Array, Array]:
        """The values of the first few x, with their rows and columns in H."""
        found = X.tocoo()
        if self.entries is None:
            return found.data, found.row, self.columns[found.col]
        return found.data, self.entries[0][found.row], self.entries[1][found.row]

    def finished_by(self, X: Sparse) -> Array:
        """The columns of H that the first few x settle."""
        return self.columns if self.entries and X.shape[1] else self.columns[: X.shape[1]]


def coupling_of(factors: SparseFactorization, properties: str) -> Coupling:
    """The equations that couple the columns of H, for a matrix that stays sparse."""
    left_null, each = factors.left_null, sp.eye_array(factors.shape[0], format="csr")
    mixes, null_basis = each, each[:, :0]
    if properties == "P1":
        mixes = _normalize_columns(left_null.range_basis)
    elif properties == "P123":
        mixes, null_basis = each[:, left_null.independent], _normalize_columns(left_null.null_basis)
    return Coupling(
        mixes, null_basis, component_labels(factors.A)[::-1] if factors.is_bundle else None
    )


def _normalize_columns(columns: Sparse) -> Sparse:
    return divide(columns, vector_norms(columns, 0)[None])


def coupled_set(factors: SparseFactorization, properties: str, core: Array) -> AffineSet:
    """The affine set of the columns `core` of a P1 or P123 inverse, which must be whole groups."""
    n = factors.shape[1]
    if not fits_dense(n * len(core)):  # P123 has been refused by now
        raise too_large(
            "The inverse on a choice of independent rows of A breaks the limits, and a search "
            f"among all inverses would hold {len(core):,} columns of H densely",
            dense_bytes(n * len(core)),
            "Loosen the bounds, or leave out rows that others imply.",
        )
    matrix, targets = normalize_rows(*factors.equations(symmetric=True))
    rows, null_basis = (
        RowSpace.of(gram := Gram(matrix)),
        Subspace(factors.left_null.null_space(core)),
    )
    origin = np.ascontiguousarray(gram.least_norm(targets[:, core].toarray()))
    if properties == "P123":
        return AffineSet(origin, rows.complement, null_basis, roundoff=factors.roundoff)
    return AffineSet(
        origin, Subspace.whole(n), null_basis.complement, tied=rows, roundoff=factors.roundoff
    )


def _matching_pairs(first: Array, second: Array) -> tuple[Array, Array]:
    """The places of all equal pairs, in the order of `first` and then of `second`."""
    order = np.argsort(second, kind="stable")
    starts, ends = (np.searchsorted(second[order], first, side) for side in ("left", "right"))
    at = np.repeat(np.arange(len(first)), counts := ends - starts)
    return at, order[np.arange(len(at)) + (ends - np.cumsum(counts))[at]]


def _kronecker_rows(
    left: Sparse, right: Sparse, owners: tuple[Array, Array], unknowns: Array
) -> tuple[Sparse, Array]:
    """`left` @ H @ `right` as a matrix on the `unknowns`, and which entry each of its rows gives.

    It is the Kronecker product, less what lies between components. Entries count down the columns.
    """
    (m, n), left, right = left.shape, sp.coo_array(left), sp.coo_array(right)
    j, i = _matching_pairs(owners[1][right.row], owners[0][left.col])
    equations, rows = np.unique(left.row[i] + m * right.col[j].astype(int), return_inverse=True)
    columns = np.searchsorted(unknowns, left.col[i] + n * right.row[j].astype(int))
    shape = len(equations), len(unknowns)
    return sp.csr_array((left.data[i] * right.data[j], (rows, columns)), shape), equations
