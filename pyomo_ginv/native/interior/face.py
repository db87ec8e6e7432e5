"""Turn a nearly optimal interior point into a vertex with exact zeros.

Guess the zeros from strict complementarity, and project on the face that they define: Y. Ye, "On
the finite convergence of interior-point algorithms for linear programming", Mathematical
Programming 57 (1992).
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.linalg.subspace import span
from pyomo_ginv.native.interior.newton import Program
from pyomo_ginv.native.vertex import merge_twin_rows, walk_to_vertex
from pyomo_ginv.runtime import Deadline

# The weight of the entries that may move, beside 1 for those held at zero.
LOOSE = 1e-10
# A face with a larger basis is left only in part: the answer is optimal, but not a vertex.
MAX_BASIS_ENTRIES = 12_000_000


class Face:
    """The points of a program whose `zeros` vanish."""

    def __init__(self, program: Program, zeros: Array, curvature: float = 0.0) -> None:
        self.program, self.zeros, self.curvature = program, zeros, curvature
        self.solve = program.factor(np.where(zeros, 1.0, LOOSE), curvature)

    def nearest(self, Y: Array) -> Array:
        program = self.program
        for _ in range(4):
            values = program.offset + program.forward(Y)
            if np.abs(values * self.zeros).max() <= 1e-15 * np.abs(values).max():
                break
            Y = Y - self.solve(program.adjoint(values * self.zeros))
        return program.space.project_coordinates(Y)

    def random_direction(self, rng: np.random.Generator) -> Array | None:
        """A change of the values that stays in the face; None if the face is one point."""
        program = self.program
        Y = self.solve(program.adjoint(LOOSE * rng.standard_normal(self.zeros.shape) * ~self.zeros))
        for _ in range(3):
            if np.linalg.norm(Y) < 1e-4:
                return None
            strain = program.adjoint(program.forward(Y) * self.zeros)
            if self.curvature:
                strain += program.penalized_part(Y)
            if np.linalg.norm(strain) < 1e-14 * np.linalg.norm(Y):
                break
            Y = Y - self.solve(strain)
        return program.forward(program.space.project_coordinates(Y))


def without_twins(face: Face, Y: Array) -> tuple[Array, Array] | None:
    """Settle the commonest tie, equal columns of A, in the sparsest way; None if there is none."""
    program, space = face.program, face.program.space
    H = space.origin + space.left.basis @ Y
    if (merged := merge_twin_rows(space, H)) is H:
        return None
    Y = space.project_coordinates(space.left.basis.T @ (merged - space.origin))
    values = np.abs(program.offset + program.forward(Y))
    return Y, values <= 1e-13 * values.max()


def leave_ties(face: Face, Y: Array, deadline: Deadline) -> tuple[Array, Array] | None:
    """Return a vertex of `face` and its zeros, or None if Y is its only point."""
    program, rng = face.program, np.random.default_rng(0)
    if program.curvature:  # tied optima all share the squared term's argument
        face = Face(program, face.zeros, curvature=1.0)
    if (first := face.random_direction(rng)) is None:
        return None
    movable = ~face.zeros & (np.abs(first) > 1e-9 * np.abs(first).max())
    values = program.offset + program.forward(Y)
    movable &= values != 0
    tie_breaker = rng.uniform(1, 1.5, values.shape)
    if program.order == 0:
        _walk_each_column(program.space.left.basis, values[0], movable[0], tie_breaker[0])
    else:
        basis = _face_basis(face, movable, rng, deadline)
        values[movable] = walk_to_vertex(values[movable], basis, tie_breaker[movable])
    moved = program.space.left.basis.T @ (values - program.offset)[0]
    return program.space.project_coordinates(moved), face.zeros | (values == 0)


def _walk_each_column(V: Array, H: Array, movable: Array, tie_breaker: Array) -> None:
    for j in np.flatnonzero(movable.any(axis=0)):
        rows = movable[:, j]
        _, sizes, directions = scipy.linalg.svd(V[~rows]) if not rows.all() else (0, [], V.T @ V)
        basis = V[rows] @ directions[np.count_nonzero(np.greater(sizes, 1e-9)) :].T
        H[rows, j] = walk_to_vertex(H[rows, j], basis, tie_breaker[rows, j])


def _face_basis(face: Face, movable: Array, rng: np.random.Generator, deadline: Deadline) -> Array:
    """Draw directions in doubling batches until they are no longer independent."""
    most = min(face.program.space.dimension + 1, MAX_BASIS_ENTRIES // max(1, movable.sum()))
    drawn: list[Array] = []
    while True:
        for _ in range(min(len(drawn) + 4, most - len(drawn))):
            direction = None if deadline.passed else face.random_direction(rng)
            drawn.append(np.zeros(movable.sum()) if direction is None else direction[movable])
        basis = span(np.array(drawn).T, tolerance=1e-5)
        if basis.shape[1] < len(drawn) or len(drawn) == most:
            return basis
