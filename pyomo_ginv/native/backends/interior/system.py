"""What the central path and crossover need from the KKT system of a problem."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.native.backends.interior.step import Linearization, Point
from pyomo_ginv.native.problem import Problem
from pyomo_ginv.native.solution import Solution, Values

# The weight of the terms that may move, beside 1 for those that are held.
FREE_TERM_WEIGHT = 1e-10
# By this gap the zeros can usually be told from the small entries.
CROSSOVER_GAP = 3e-10


class KKTSystem(ABC):
    """The Newton equations of one problem.

    `order` is that of the one dense matrix that a step factors, and `flops` is the work of a step.
    A path is given up after `patience` steps that do not halve its error. A path that starts
    outside its bounds may take most of these before it makes progress.
    """

    order: int
    flops: float
    is_quadratic: bool
    patience = 100

    @abstractmethod
    def linearize(self, point: Point, steps: int) -> Linearization:
        """Return the residuals and the Newton equations at an iterate, which is number `steps`."""


class PiecewiseLinearSystem(KKTSystem):
    """The KKT system of a `problem` whose objective is a sum of terms cost * |value|.

    Bounds and side constraints are such terms too, as exact penalties. The optima lie on a face,
    where some of the terms vanish. The values are affine in the unknowns u.
    """

    problem: Problem

    @abstractmethod
    def start(self, u: Array | None = None) -> Point:
        """Return a well-centred cold start at the
        unknowns u, which are zero by default.
        """

    @abstractmethod
    def warm_start(self, earlier: Point, share: float) -> Point | None:
        """Blend the optimum of a similar problem with a `share` of the cold start, if it fits.

        A. Skajaa, E. Andersen and Y. Ye, "Warmstarting the homogeneous and self-dual interior point
        method for linear and conic quadratic problems", Mathematical Programming Computation
        (2013).
        """

    @abstractmethod
    def values(self, u: Array) -> Array:
        """Return the value of each term at the unknowns u."""

    @abstractmethod
    def change(self, du: Array) -> Array:
        """Return the change in each term's value that a step du makes."""

    @abstractmethod
    def entry_terms(self, terms: Array) -> Array:
        """Select the terms that are the entries of H from an array of all terms."""

    @abstractmethod
    def is_ready_for_crossover(self, point: Point, error: float) -> bool:
        """Whether the iterate is near enough to the optimum for its zeros to be guessed."""

    @abstractmethod
    def typical_entry(self, point: Point) -> float:
        """Return the mean magnitude of an entry of H at the iterate."""

    @abstractmethod
    def face_solver(self, zeros: Array) -> Callable[[Array], Array]:
        """Return the least-squares solver, from terms to du, in which only the `zeros` carry
        weight.
        """

    @abstractmethod
    def is_as_good(self, u: Array, zeros: Array, point: Point, slack: float) -> bool:
        """Whether u has those `zeros`, is feasible, and costs at most a share `slack` more than
        `point`.
        """

    @abstractmethod
    def linearize_at_optimum(self, u: Array) -> tuple[PiecewiseLinearSystem, Array] | None:
        """Return a system without squares that has the same optima, and the optimum u in its
        unknowns.
        """

    @abstractmethod
    def perturb_costs(self, face_costs: Array, tie_costs: Array) -> PiecewiseLinearSystem:
        """Return a copy whose only costs are `face_costs` + `tie_costs` on the terms.

        Side constraints may get a smaller share of `tie_costs`.
        """

    @abstractmethod
    def solution(self, u: Array, point: Point, error: float, last: Point) -> Solution:
        """Build the solution at u, which is near `point` with its `error`. The path ended at
        `last`.
        """

    @abstractmethod
    def has_converged(self, point: Values, error: float) -> bool:
        """Whether a point, with this
        error in the KKT conditions, meets
        the system's own test.
        """
