"""From a large sparse matrix to its `Components`: split it, then factor each part."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from pyomo_ginv.errors import InputError, warn
from pyomo_ginv.factor import dependence
from pyomo_ginv.factor.dense import Speak, factorize
from pyomo_ginv.factor.dependence import MILD_CONDITION, MOST_DEPENDENT, Dependence
from pyomo_ginv.factor.rank import Cutoff, noise_warning
from pyomo_ginv.factor.sparse import Component, Components, SparseFactorization
from pyomo_ginv.factor.spectrum import noise_columns
from pyomo_ginv.io.objects import Matrix, stays_sparse
from pyomo_ginv.limits import CHEAP_ENTRIES, dense_bytes, fits_dense, too_large
from pyomo_ginv.linalg.affine import TRANSPOSES
from pyomo_ginv.linalg.arrays import Array, Sparse, has_few_nonzeros, peaks_along, share_of_nonzeros
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.parts import Part, grouped, parts_by_shape, stacked, unstacked
from pyomo_ginv.linalg.units import UNEQUAL_UNITS, spread
from pyomo_ginv.parallel import before
from pyomo_ginv.runtime import NEVER, Deadline, single_blas_thread

# Up to this size, a component is solved sooner in one LP with others than by itself.
TINY_ENTRIES = 150
# A large array with at most this share of nonzeros is a sparse matrix in another form.
SPARSE_IN_DISGUISE = 0.01
# Thousands of components may each have a doubt.
MOST_WARNINGS = 3


def in_sparse_form(matrix: Matrix) -> Matrix | None:
    """None if it is as well to factor the matrix densely."""
    if matrix.is_sparse:
        return matrix if stays_sparse(matrix) else None
    if (
        matrix.values.size > CHEAP_ENTRIES
        and share_of_nonzeros(matrix.values) <= SPARSE_IN_DISGUISE
    ):
        return replace(matrix, values=sp.csr_array(matrix.values))
    return None


def sparse_ways(shape: tuple[int, ...], properties: str) -> str:
    """The way out where `properties` need too much memory."""
    if properties == "P1":
        return "Leave out rows or columns that others repeat, or pass a submatrix."
    is_left = shape[0] >= shape[1] if "34" in properties else "3" in properties
    return f"Ask for 'P1' or '{'P14' if is_left else 'P13'}', which can be sparse."


@dataclass(frozen=True)
class Factoring:
    """How to factor a sparse matrix, for an inverse with `properties`.

    Without `splits`, as where bounds exclude zero, it is one part. Without `bundles`, a tiny
    component is a part of its own, unless it has only one inverse.
    """

    properties: str
    deadline: Deadline = NEVER
    _: KW_ONLY
    splits: bool = True
    bundles: bool = True

    def of(self, matrix: Matrix, cutoff: Cutoff, speak: Speak = warn) -> Components | None:
        """None where one SVD of the whole is better, or is the only way."""
        if (cutoff := cutoff.checked()) != Cutoff(cutoff.rank):
            return None
        size, messages = math.prod(matrix.values.shape), list[str]()
        A = _without_noise(matrix, messages.append)
        with single_blas_thread():
            parts, others = self._kept_sparse(A, matrix.eps)
        entries = sum(rows.size * columns.shape[1] for rows, columns in others)
        if 2 * entries >= size and fits_dense(size):
            return None
        if not fits_dense(entries):
            raise self._refusal(A.shape, others, entries)
        parts += self._by_svd(replace(matrix, values=A), others, messages.append)
        found = Components(matrix, _cut(A, parts), sorted(parts, key=_size))
        is_in_doubt = found.truncated or messages
        if cutoff.rank not in (None, found.rank) or (is_in_doubt and size <= CHEAP_ENTRIES):
            return None
        for message in [] if cutoff.is_given else messages[:MOST_WARNINGS]:
            speak(message if len(parts) == 1 else f"In one component: {message}")
        return found

    def densely(self, part: SparseFactorization, most_entries: float) -> Components | None:
        """The same part by SVDs, if they fit."""
        matrix, stacks = Matrix(sp.csr_array(part.A)), self._stacks(part.A)
        entries = sum(rows.size * columns.shape[1] for rows, columns in stacks)
        if entries > most_entries or not fits_dense(entries):
            return None
        return Components(matrix, matrix.values, self._by_svd(matrix, stacks, lambda _: None))

    def _stacks(self, A: Sparse) -> list[Part]:
        m, n = A.shape
        return parts_by_shape(A) if self.splits else [(np.arange(m)[None], np.arange(n)[None])]

    def _kept_sparse(self, A: Sparse, eps: float) -> tuple[list[Component], list[Part]]:
        """Those parts, and stacks of the others."""
        parts, tiny, others = list[Component](), list[tuple[Array, Array, Array]](), list[Part]()
        for rows, columns in self._stacks(A):
            is_kept = np.zeros(len(rows), bool)
            if self.splits and rows.shape[1] * columns.shape[1] <= TINY_ENTRIES:
                is_kept = self._may_bundle(stack := stacked(A, rows, columns), eps)
                tiny.append((rows[is_kept], columns[is_kept], np.abs(stack[is_kept]).max((1, 2))))
            elif stays_sparse(Matrix(sp.coo_array((rows.shape[1], columns.shape[1])))):
                for at, (own_rows, own_columns) in enumerate(zip(rows, columns, strict=True)):
                    if factors := self._large(A[own_rows][:, own_columns], eps):
                        parts.append(Component(own_rows, own_columns, factors))
                        is_kept[at] = True
            if not is_kept.all():
                others.append((rows[~is_kept], columns[~is_kept]))
        return [*parts, *self._bundles(A, tiny)], others

    def _may_bundle(self, stack: Array, eps: float) -> Array:
        stack = stack.swapaxes(1, 2) if self.properties in TRANSPOSES else stack
        ranks, conditions = dependence.tiny_conditions(stack)
        is_mild = conditions <= min(MILD_CONDITION, 0.01 / eps)
        for axis in (1, 2):  # a line in other units is weighed by the SVD's own rules
            peaks = np.abs(stack).max(axis)
            is_mild &= peaks.max(axis=1) <= UNEQUAL_UNITS**2 * peaks.min(axis=1)
        takes_any = self.bundles and "34" not in self.properties
        return is_mild & (takes_any | (ranks == max(stack.shape[1:])))

    def _bundles(
        self, A: Sparse, tiny: Sequence[tuple[Array, Array, Array]]
    ) -> Iterator[Component]:
        """One LP cannot weigh components of very different sizes, so each size has its bundle."""
        found: dict[int, list[Part]] = {}
        for rows, columns, peaks in tiny:
            levels = np.floor(np.log(peaks) / np.log(UNEQUAL_UNITS)).astype(int)
            for alike in grouped(np.arange(len(peaks)), levels) if len(peaks) else ():
                found.setdefault(levels[alike[0]], []).append((rows[alike], columns[alike]))
        for stacks in found.values():
            self.deadline.require_time_for("finding the rank of A")
            rows, columns = (np.concatenate(side, axis=None) for side in zip(*stacks, strict=True))
            flips = self.properties in TRANSPOSES
            part = sp.csr_array(A[rows][:, columns].T if flips else A[rows][:, columns])
            factors = replace(_in_units(part, dependence.of_tiny_parts(part)), is_bundle=True)
            yield Component(rows, columns, factors.transposed() if flips else factors)

    def _large(self, A: Sparse, eps: float) -> SparseFactorization | None:
        (m, n), has_svd = A.shape, fits_dense(math.prod(A.shape))
        needs_one_inverse = "34" in self.properties
        if (has_svd and not has_few_nonzeros(A)) or (needs_one_inverse and m != n):
            return None
        # P1 may use either side, and the shorter one has fewer dependent lines.
        flips = self.properties in TRANSPOSES or (self.properties == "P1" and m > n)
        A = sp.csr_array(A.T if flips else A)
        search = partial(dependence.of_a_large_matrix, prefers_central=self.properties == "P1")
        found = before(
            self.deadline, "finding the rank of A", partial(search, A, eps, self.deadline)
        )
        if not found or (found.is_doubtful and has_svd) or (needs_one_inverse and found.groups):
            return None
        return _in_units(A, found).transposed() if flips else _in_units(A, found)

    def _by_svd(self, matrix: Matrix, stacks: Sequence[Part], speak: Speak) -> list[Component]:
        def labels(given: Sequence[object] | None, lines: Array) -> tuple[object, ...]:
            return tuple(given[at] if given else at for at in lines.tolist())

        parts = []
        for stack in stacks:
            for values, rows, columns in zip(stacked(matrix.values, *stack), *stack, strict=True):
                self.deadline.require_time_for("factoring the components of A")
                names = labels(matrix.rows, rows), labels(matrix.columns, columns)
                own = Matrix(values, matrix.eps, *names)
                factors = factorize(own, None, self.properties, speak, self.deadline)
                parts.append(Component(rows, columns, factors))
        return parts

    def _refusal(self, shape: tuple[int, int], others: Sequence[Part], entries: int) -> InputError:
        (m, n), properties = (lines.shape[1] for lines in others[-1]), self.properties
        side = "columns" if properties in TRANSPOSES or (properties == "P1" and m > n) else "rows"
        where = "A" if (m, n) == shape else f"its largest component, {m:,} x {n:,},"
        if "34" in properties:
            why = f"{properties} needs dense factors"
        elif (excess := m - n if side == "rows" else n - m) > MOST_DEPENDENT:
            why = f"{where} has at least {excess:,} dependent {side}, so {properties} makes H dense"
        else:
            why = f"{where} has too many dependent {side}, or no clear rank, to do without an SVD"
        cause = f"A is too large, at {shape[0]:,} x {shape[1]:,}: {why}"
        return too_large(cause, dense_bytes(entries), sparse_ways((m, n), properties))


def _size(part: Component) -> tuple[bool, int]:
    """Bundles are quick, whatever their size."""
    is_bundle = isinstance(part.factors, SparseFactorization) and part.factors.is_bundle
    return not is_bundle, len(part.rows) * len(part.columns)


def _without_noise(matrix: Matrix, speak: Speak) -> Sparse:
    A = matrix.values
    for axis, side, labels in ((0, "column", matrix.columns), (1, "row", matrix.rows)):
        peaks = peaks_along(A, axis)
        if (noise := noise_columns(peaks, A.shape[axis], matrix.eps)).any():
            speak(noise_warning(labels, peaks, noise, side))
            A = sp.csr_array(A * np.expand_dims(~noise, axis))
            A.eliminate_zeros()
    return A


def _in_units(A: Sparse, found: Dependence) -> SparseFactorization:
    """As for an SVD, the columns get units of their own only if they are far from equal."""
    if spread(peaks := peaks_along(A, 0)) <= UNEQUAL_UNITS:
        return SparseFactorization(A, found, np.ones((1, 1)), float(peaks.max()) or 1.0)
    return SparseFactorization(A, found, np.where(peaks > 0, peaks, peaks.max())[:, None], 1.0)


def _cut(A: Sparse, parts: Sequence[Component]) -> Sparse:
    """A, with the parts that an SVD has truncated as they are then."""
    for rows, columns, factors in parts:
        if isinstance(factors, Factorization) and factors.uncut is not None:
            change = (factors.A - factors.uncut)[None]
            A = A + unstacked(change, rows[None], columns[None], A.shape)
    return A
