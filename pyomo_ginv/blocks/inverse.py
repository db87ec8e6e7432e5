"""The `GeneralizedInverse` block: its own H, a set of properties, and the norms of H."""

from __future__ import annotations

import math
from typing import Any

from pyomo.core import Constraint, Expression, NonNegativeReals, Set, Var, quicksum, value
from pyomo.core.base.block import declare_custom_block

from pyomo_ginv.blocks import equations
from pyomo_ginv.blocks.base import PenroseBlockData, Rows
from pyomo_ginv.blocks.noise_limit import add_noise_limit, checked_limit
from pyomo_ginv.blocks.norm21 import RowNorms
from pyomo_ginv.blocks.seal import seal
from pyomo_ginv.blocks.sharing import coordinates_for
from pyomo_ginv.errors import InputError
from pyomo_ginv.linalg.affine import TRANSPOSES
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.runtime.memory import require_model_size

GeneralizedInverse: Any  # declare_custom_block defines it


@declare_custom_block("GeneralizedInverse", rule="build")
class GeneralizedInverseData(PenroseBlockData):
    """A matrix H of variables that is a generalized inverse of A.

    In an indexed block, each option may be a dict by index or a rule ``(model, *index)``.

    Parameters
    ----------
    A : matrix
        An array, nested list, sparse matrix, DataFrame or Param. It is read once.
    properties : str
        "P1", "P13", "P14", "P123" (the default), "P124", "P134" or "P1234".
    formulation : str
        "compact", with independent equations, or "textbook", as the paper prints them.
    columns, rows : sequence, optional
        Labels of A's columns and rows, which index H.
    bounds : (lower, upper), optional
        Bounds on every entry of H, as big-M reformulations need: numbers, Params or None.
    max_noise : number or Param, optional
        Adds the convex constraint that the Frobenius norm of H is at most this many times the
        pseudoinverse's, in the sub-block ``noise_limit``. The number 1 makes the block "P1234".
    symmetric : bool
        For a symmetric A, adds the rows ``symmetry``: H equals its transpose. "P1" is then the
        default, and P3 brings P4 with it.
    rank, rtol, atol : optional
        The rank of A, or cut-offs for its singular values, as in `sparse_inverse`.

    Attributes
    ----------
    H : Var
        Indexed by a column of A, then a row.
    magnitude : Expression
        At least the size of each entry of H; equal to it when minimized.
    norm1, norm21 : Expression
        At least the 1-norm, or the sum of row 2-norms, of H; equal to it when minimized.
    """

    def build(self, *index: Any, **options: Any) -> None:
        """Declare H, its equations and its norms for one index of the block."""
        given = self.configure(
            index, options, own=("properties", "bounds", "max_noise", "symmetric")
        )
        max_noise = checked_limit(given.get("max_noise"))
        is_one = isinstance(max_noise, float) and max_noise == 1
        if is_one or (max_noise is not None and not self.factors.rank):
            # Only the pseudoinverse is left, and a cone with no inside would trouble solvers.
            self.properties, max_noise = "P1234", None
        require_model_size(self._coefficients())
        columns, rows = self.labels()
        self.columns, self.rows = Set(initialize=columns), Set(initialize=rows)
        lower, upper = _bounds(given.get("bounds"))
        self.H = Var(self.columns, self.rows, bounds=(lower, upper))
        if self.formulation == "compact":
            self._split_by_sign(lower, upper)
            seal(self, self.split)
        else:
            self._bound_by_envelope(lower, upper)
        self.declare(self.rows_for(self.factors))
        self._add_readouts()
        if given.get("symmetric"):  # not sealed: to the engine these are rows like the user's
            self.symmetry = equations.constraint(equations.symmetric(self.entries()), "symmetry")
        if max_noise is not None:
            add_noise_limit(self, max_noise)

    def _coefficients(self) -> int:
        """An estimate, so that a hopeless model is refused before its variables exist."""
        (m, n), r = self.factors.shape, self.factors.rank
        if self.formulation == "textbook":
            return int((self.factors.A != 0).sum()) ** 2
        if self.properties in TRANSPOSES:
            m, n = n, m
        if self.properties == "P1":
            return 0  # its size depends on the pattern of A, and is checked when it is written
        p2 = (n - r) * (m - r) * (r + 1) if "2" in self.properties else 0
        return r * m * (n - r + 1) + p2

    def entry_rows(self) -> list[list[Any]]:
        return [[self.H[i, j] for j in self.rows] for i in self.columns]

    def _split_by_sign(self, lower: Any, upper: Any) -> None:
        index = self.H.index_set()
        self.positive = Var(index, domain=NonNegativeReals, bounds=(0, _positive_part(upper)))
        self.negative = Var(
            index,
            domain=NonNegativeReals,
            bounds=(0, _positive_part(None if lower is None else -lower)),
        )
        self.split = Constraint(index, rule=_split_rule)
        self.norm1 = Expression(expr=quicksum([*self.positive.values(), *self.negative.values()]))

    def _bound_by_envelope(self, lower: Any, upper: Any) -> None:
        index = self.H.index_set()
        largest = None if lower is None or upper is None else _positive_part(upper + lower) - lower
        self.Z = Var(index, domain=NonNegativeReals, bounds=(0, largest))
        self.above = Constraint(index, rule={at: self.Z[at] - self.H[at] >= 0 for at in index})
        self.below = Constraint(index, rule={at: self.Z[at] + self.H[at] >= 0 for at in index})
        self.norm1 = Expression(expr=quicksum(self.Z.values()))

    def rows_for(self, factors: Factorization) -> Rows:
        if self.formulation == "textbook":
            return self._textbook_rows(factors)
        H, properties = self.entries(), self.properties
        if properties == "P1":
            if (left := coordinates_for(self, factors, transposed=False)) is not None:
                return Rows.of(left, P1=left.p1())
            return Rows.of(P1=equations.p1(factors, H))
        if properties == "P1234":
            return Rows.of(P1234=equations.pseudoinverse(factors, H))
        if properties in TRANSPOSES:
            factors, H = factors.transposed(), H.T
        rows = {"P14" if properties in TRANSPOSES else "P13": equations.p13(factors, H)}
        if "2" in properties:
            rows["P2"] = equations.p2(factors, H, equations.free_rows(factors))
        if properties == "P134":
            rows["P4"] = equations.p4_given_p13(factors, H)
        return Rows.of(**rows)

    def _textbook_rows(self, factors: Factorization) -> Rows:
        straight, flipped = (factors, self.entries()), (factors.transposed(), self.entries().T)
        rows = {"P1": equations.textbook_p1(*straight)}
        if "2" in self.properties:
            rows["P2"] = equations.textbook_p2(*straight if "3" in self.properties else flipped)
        if "3" in self.properties:
            rows["P3"] = equations.textbook_p3(*straight)
        if "4" in self.properties:
            rows["P4"] = equations.textbook_p3(*flipped)
        return Rows.of(**rows)

    def __setstate__(self, state: Any) -> None:
        super().__setstate__(state)
        self.__dict__.setdefault("has_readouts", False)

    def __getattr__(self, name: str) -> Any:
        if name in ("magnitude", "norm21") and self.__dict__.get("has_readouts") is False:
            self._add_readouts()  # the pickle of an earlier release has none
            return self.component(name)
        raise AttributeError(f"'{type(self).__name__}' object has no attribute '{name}'")

    def _add_readouts(self) -> None:
        self.has_readouts = True
        if self.formulation == "compact":
            pairs = zip(self.H, self.positive.values(), self.negative.values(), strict=True)
            sizes = {at: positive + negative for at, positive, negative in pairs}
        else:
            sizes = dict(self.Z.items())
        self.magnitude = Expression(self.H.index_set(), initialize=sizes)
        self.norm21 = RowNorms()


def _split_rule(block: GeneralizedInverseData, *at: Any) -> Any:
    return block.H[at] - block.positive[at] + block.negative[at] == 0


def _positive_part(bound: Any) -> Any:
    """Written so that it follows a mutable Param."""
    if bound is None or isinstance(bound, float):
        return bound and max(bound, 0.0)
    return (bound + abs(bound)) / 2


def _bounds(bounds: Any) -> tuple[Any, Any]:
    try:
        lower, upper = (_bound(side) for side in bounds or (None, None))
        if lower is None or upper is None or value(lower) <= value(upper):
            return lower, upper
    except (TypeError, ValueError):
        pass
    raise InputError(
        "bounds must be a pair (lower, upper) of numbers or Params with lower <= upper, not "
        f"{bounds!r}."
    )


def _bound(side: Any) -> Any:
    if hasattr(side, "is_potentially_variable"):
        if side.is_potentially_variable():
            raise TypeError
        return value(side) * 1.0 if side.is_constant() else side
    return None if side is None or math.isinf(float(side)) else float(side)
