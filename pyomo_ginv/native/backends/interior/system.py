"""What the central path, and finishing after it, ask of a Newton system."""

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
    """`order` is that of the one dense matrix that a step factors, and `flops` its work.

    A path is given up after `patience` steps that do not halve its error. One that starts outside
    its bounds, at their full price, may take most of these before it gets on.
    """

    order: int
    flops: float
    is_quadratic: bool
    patience = 100

    @abstractmethod
    def linearize(self, point: Point, steps: int) -> Linearization:
        """Called once for each point of a path, after so many `steps`."""


class PiecewiseLinearSystem(KKTSystem):
    """That of a `problem` whose terms are 1-norms and limits, so that its optima lie on faces."""

    problem: Problem

    @abstractmethod
    def start(self, u: Array | None = None) -> Point: ...

    @abstractmethod
    def warm_start(self, earlier: Point, share: float) -> Point | None:
        """Blend the optimum of a similar problem with a `share` of the cold start, if it fits.

        A. Skajaa, E. Andersen and Y. Ye, "Warmstarting the homogeneous and self-dual interior point
        method for linear and conic quadratic problems", Mathematical Programming Computation
        (2013).
        """

    @abstractmethod
    def values(self, u: Array) -> Array:
        """Those of the terms."""

    @abstractmethod
    def change(self, du: Array) -> Array:
        """How the values move."""

    @abstractmethod
    def entry_terms(self, terms: Array) -> Array:
        """The part that belongs to the entries of H."""

    @abstractmethod
    def is_ready_for_crossover(self, point: Point, error: float) -> bool:
        """Whether its zeros are worth guessing."""

    @abstractmethod
    def typical_entry(self, point: Point) -> float:
        """Its size."""

    @abstractmethod
    def face_solver(self, zeros: Array) -> Callable[[Array], Array]:
        """From a pull on the terms to du, if the `zeros` have weight 1 and the others `FREE_TERM_WEIGHT`."""

    @abstractmethod
    def is_as_good(self, u: Array, zeros: Array, point: Point, slack: float) -> bool:
        """Whether u has those `zeros`, keeps the limits, and costs at most `slack` more."""

    @abstractmethod
    def linearize_at_optimum(self, u: Array) -> tuple[PiecewiseLinearSystem, Array] | None:
        """A system without curvature that has the same optima, and the optimum u in its terms."""

    @abstractmethod
    def perturb_costs(self, steep: Array, gentle: Array) -> PiecewiseLinearSystem:
        """With the sum of these costs for all objective. Limits may get less of `gentle`."""

    @abstractmethod
    def solution(self, u: Array, point: Point, error: float, last: Point) -> Solution:
        """At u, which is near `point` with its `error`; the path ended at `last`."""

    @abstractmethod
    def has_converged(self, point: Values, error: float) -> bool: ...
