"""Turn a nearly optimal interior point into a vertex with exact zeros.

Guess the zeros from strict complementarity, and project on the face that they define: Y. Ye, "On
the finite convergence of interior-point algorithms for linear programming", Mathematical
Programming 57 (1992).
"""

from __future__ import annotations

import numpy as np

from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.native.backends.interior.kronecker import factored
from pyomo_ginv.native.finish.vertex import merge_twin_rows
from pyomo_ginv.native.interior.program import Program

# The weight of the entries that may move, beside 1 for those held at zero.
LOOSE = 1e-10


class Face:
    """The points of a program whose `zeros` vanish."""

    def __init__(self, program: Program, zeros: Array, curvature: float = 0.0) -> None:
        self.program, self.zeros, self.curvature = program, zeros, curvature
        self.solve = factored(program, np.where(zeros, 1.0, LOOSE), curvature)

    def nearest(self, Y: Array) -> Array:
        program = self.program
        for _ in range(4):
            values = program.values(Y)
            if np.abs(values * self.zeros).max() <= 1e-15 * np.abs(values).max():
                break
            Y = Y - self.solve(program.adjoint(values * self.zeros))
        return program.space.project_coordinates(Y)

    def freedom(self) -> float:
        """About the face's dimension: the squared move under a random push, with the zeros held."""
        program = self.program
        push = np.random.default_rng(0).standard_normal(self.zeros.shape) * ~self.zeros
        Y = self.solve(program.adjoint(LOOSE * push))
        for _ in range(3):
            if np.linalg.norm(Y) < 1e-4:
                return 0.0
            strain = program.adjoint(program.forward(Y) * self.zeros)
            if self.curvature:
                strain += program.penalized_part(Y)
            if np.linalg.norm(strain) < 1e-14 * np.linalg.norm(Y):
                break
            Y = Y - self.solve(strain)
        return float(np.vdot(Y, Y))


def without_twins(face: Face, Y: Array) -> tuple[Array, Array] | None:
    """Settle the commonest tie, equal columns of A, in the sparsest way; None if there is none."""
    program, space = face.program, face.program.space
    H = space.origin + space.left.basis @ Y
    if (merged := merge_twin_rows(space, H)) is H:
        return None
    Y = space.project_coordinates(space.left.basis.T @ (merged - space.origin))
    values = np.abs(program.values(Y))
    return Y, values <= 1e-13 * values.max()
