"""The `GeneralizedInverse` block: its own H, a set of properties, and the norms of H."""

from __future__ import annotations

from typing import Any

from pyomo.core import Block, Constraint, Expression, NonNegativeReals, Set, Var, quicksum
from pyomo.core.base.block import declare_custom_block

from pyomo_ginv.blocks import equations
from pyomo_ginv.blocks.base import PenroseBlockData
from pyomo_ginv.errors import InputError
from pyomo_ginv.limits import require_model_size
from pyomo_ginv.linalg.affine import TRANSPOSES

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
    bounds : (float, float), optional
        Bounds on every entry of H, as big-M reformulations need.
    rank, rtol, atol : optional
        The rank of A, or cut-offs for its singular values, as in `sparse_inverse`.

    Attributes
    ----------
    H : Var
        Indexed by a column of A, then a row.
    norm1, norm21 : Expression
        At least the 1-norm, or the sum of row 2-norms, of H; equal to it when minimized.
    """

    def build(self, *index: Any, **options: Any) -> None:
        given = self.configure(index, options, own=("properties", "bounds"))
        require_model_size(self._coefficients())
        columns, rows = self.labels()
        self.columns, self.rows = Set(initialize=columns), Set(initialize=rows)
        lower, upper = _bounds(given.get("bounds"))
        self.H = Var(self.columns, self.rows, bounds=(lower, upper))
        if self.formulation == "compact":
            self._split_by_sign(lower, upper)
            self._write_compact()
        else:
            self._bound_by_envelope(lower, upper)
            self._write_textbook()

    def _coefficients(self) -> int:
        """An estimate, so that a hopeless model is refused before its variables exist."""
        (m, n), r = self.factors.shape, self.factors.rank
        if self.formulation == "textbook":
            return int((self.factors.A != 0).sum()) ** 2
        if self.properties in TRANSPOSES:
            m, n = n, m
        if self.properties == "P1":
            return r * r * (n - r + 1) * (m - r + 1)
        p2 = (n - r) * (m - r) * (r + 1) if "2" in self.properties else 0
        return r * m * (n - r + 1) + p2

    def entry_rows(self) -> list[list[Any]]:
        return [[self.H[i, j] for j in self.rows] for i in self.columns]

    def _split_by_sign(self, lower: float | None, upper: float | None) -> None:
        index = self.H.index_set()
        self.positive = Var(index, bounds=(0, None if upper is None else max(upper, 0)))
        self.negative = Var(index, bounds=(0, None if lower is None else max(-lower, 0)))
        self.split = Constraint(index, rule=_split_rule)
        self.norm1 = Expression(expr=quicksum([*self.positive.values(), *self.negative.values()]))

    def _bound_by_envelope(self, lower: float | None, upper: float | None) -> None:
        index = self.H.index_set()
        largest = None if lower is None or upper is None else max(-lower, upper)
        self.Z = Var(index, bounds=(0, largest))
        self.above = Constraint(index, rule={at: self.Z[at] - self.H[at] >= 0 for at in index})
        self.below = Constraint(index, rule={at: self.Z[at] + self.H[at] >= 0 for at in index})
        self.norm1 = Expression(expr=quicksum(self.Z.values()))

    def _add(self, name: str, rows: equations.Equations) -> None:
        self.add_component(name, equations.constraint(rows, name))

    def _write_compact(self) -> None:
        factors, H, properties = self.factors, self.entries(), self.properties
        if properties == "P1":
            return self._add("P1", equations.p1(factors, H))
        if properties == "P1234":
            return self._add("P1234", equations.pseudoinverse(factors, H))
        if properties in TRANSPOSES:
            factors, H = factors.transposed(), H.T
        self._add("P14" if properties in TRANSPOSES else "P13", equations.p13(factors, H))
        if "2" in properties:
            self._add("P2", equations.p2(factors, H, equations.free_rows(factors)))
        if properties == "P134":
            self._add("P4", equations.p4_given_p13(factors, H))

    def _write_textbook(self) -> None:
        straight = self.factors, self.entries()
        flipped = self.factors.transposed(), self.entries().T
        self._add("P1", equations.textbook_p1(*straight))
        if "2" in self.properties:
            self._add("P2", equations.textbook_p2(*straight if "3" in self.properties else flipped))
        if "3" in self.properties:
            self._add("P3", equations.textbook_p3(*straight))
        if "4" in self.properties:
            self._add("P4", equations.textbook_p3(*flipped))

    @property
    def norm21(self) -> Any:
        """Built on first use, since its cones would keep LP solvers from taking the model."""
        if self.component("row_cones") is None:
            self.row_cones = cones = Block(concrete=True)
            cones.length = Var(self.columns, domain=NonNegativeReals)
            cones.cone = Constraint(self.columns)
            for i, row in zip(self.columns, self.entry_rows(), strict=True):
                cones.cone[i] = quicksum(entry**2 for entry in row) <= cones.length[i] ** 2
            cones.total = Expression(expr=quicksum(cones.length.values()))
        return self.row_cones.total


def _split_rule(block: GeneralizedInverseData, *at: Any) -> Any:
    return block.H[at] - block.positive[at] + block.negative[at] == 0


def _bounds(bounds: Any) -> tuple[float | None, float | None]:
    try:
        lower, upper = (None if b is None else float(b) for b in bounds or (None, None))
        if lower is None or upper is None or lower <= upper:
            return lower, upper
    except (TypeError, ValueError):
        pass
    raise InputError(f"bounds must be a pair (lower, upper) with lower <= upper, not {bounds!r}.")
