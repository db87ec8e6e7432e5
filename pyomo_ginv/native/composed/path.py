"""Follow the central path of a composed problem, and finish on a vertex."""

from __future__ import annotations

import time
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pyomo_ginv.errors import TimeLimitError
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.native.answer import Report
from pyomo_ginv.native.composed.terms import Terms
from pyomo_ginv.native.interior import path as interior
from pyomo_ginv.native.interior.face import LOOSE
from pyomo_ginv.native.interior.path import Direction, Point, step
from pyomo_ginv.native.interior.route import FINISH_GAP, SLOW_FLOPS, has_stalled
from pyomo_ginv.native.interior.ties import LEAVING_PRICES, PERTURBATION, SMALL_SHARE
from pyomo_ginv.runtime import GRACE, LATE, Deadline

# A proximal term, over mu, that keeps directions without any cost or limit from being singular.
RIDGE = 1e-7
# With less, the rounding in the forces would push the point along such directions.
LEAST_RIDGE = 1e-12
# No weight of a cautious path exceeds one over this.
LEAST_DAMPING = 1e-9
# A term this cheap starts cold: off centre, its narrow box would cut every step short.
IDLE_WIDTH = 1e-6
# Scaled variables are about 1, so a point this far out is following a ray.
RUNAWAY = 1e10
# From here on it may be.
FAR_OUT = 1e5
# A path whose error has not halved in this many steps is given up.
PATIENCE = 30
# An optimum below this, in scaled units, is solved to an absolute accuracy.
LEAST_OBJECTIVE = 1e-2
# The error at which an optimum is accepted if the path stalls before its face is found.
ACCEPTED = 1e-7
# Multipliers with this gap still prove the optimum, and have far more room than their errors need.
INNER_GAP = 1e-7
# Fine terms measure errors beside the usual cost, or this share of the dearest, which leaves room
# for its rounding.
FINE_SHARE = 1e-6
# What a scaled row may be violated by.
FEASIBLE = 1e-8
# In scaled units, what a projection on a face leaves in place of a zero.
RESIDUE = 1e-12
# Float32 or unrefined factors serve while the error is above this, but not for a path that drags
# on.
ROUGH_ERROR, ROUGH_STEPS = 1e-3, 25
# Beside the entries of H, how much the limits count in choosing among tied vertices.
LIMIT_SHARE = 1e-2


@dataclass(frozen=True)
class End:
    """Where a path ended. `zeros` is the face that `u` has been put on, if one was found.

    `inner` is the last point before the gap fell to INNER_GAP.
    """

    point: Point
    error: float
    u: Array
    zeros: Array | None = None
    inner: Point | None = None

    @property
    def converged(self) -> bool:
        return self.error <= ACCEPTED

    def short_of_the_end(self) -> tuple[Array, Array]:
        """The unknowns and multipliers on the way back to `inner`, at about INNER_GAP."""
        inner, last = self.inner or self.point, self.point
        share = INNER_GAP / max(inner.gap, INNER_GAP)
        return last.Y + share * (inner.Y - last.Y), last.dual + share * (inner.dual - last.dual)


class CentralPath:
    """Minimizes the terms at the prices `box`, with or without the `smooth` part."""

    def __init__(
        self, terms: Terms, box: Array, smooth: bool, deadline: Deadline, report: Report
    ) -> None:
        self._terms, self._box, self._smooth, self._deadline, self._report = (
            terms,
            box,
            smooth,
            deadline,
            report,
        )
        self._force = max(1.0, np.abs(terms.linear).max() * smooth)

    def start(
        self, u: Array | None = None, earlier: Point | None = None, share: float = 1.0
    ) -> Point:
        terms, box = self._terms, self._box
        u = np.zeros(terms.size) if u is None else u
        values, width = terms.values(u), box.sum(axis=0)
        # Multipliers must be able to balance the largest cost, or the first steps run away.
        inside = np.minimum(width / 2, self._force / 2)
        slacks = np.clip(box, inside, width - inside)
        # A broken limit starts as a miss: at its price it would set mu for all the others.
        is_cheap = slacks <= 1e3 * self._force
        parts = np.maximum(np.stack([values, -values]), 0) * is_cheap
        typical = max(
            np.abs(values[: terms.pieces.entries]).mean(), terms.violation(values) / 10, 1e-3
        )
        margins = self._force * typical / np.maximum(slacks, 1e-2)
        if earlier is None:
            return Point(u, parts + margins, slacks, box)
        pieces = terms.pieces
        u = (1 - share) * np.r_[
            pieces.projected(earlier.Y[: pieces.coordinates]), earlier.Y[pieces.coordinates :]
        ]
        values = terms.values(u)
        parts = np.maximum(np.stack([values, -values]), 0) * is_cheap + share * margins
        shares = np.where(width < IDLE_WIDTH, 1.0, share)
        earlier_slacks = earlier.slacks * (width / earlier.box.sum(axis=0))
        return Point(u, parts, (1 - shares) * earlier_slacks + shares * slacks, box)

    def follow(self, point: Point, cautious: bool = False) -> End:
        """`cautious` caps the weights sooner: surer near degeneracy, slower under large duals."""
        terms, errors, best, inner = self._terms, [], End(point, np.inf, point.Y), None
        seconds = terms.system.flops / SLOW_FLOPS
        finish_gap = FINISH_GAP * (1e-2 if terms.first_limit > terms.pieces.entries else 1)
        for _ in range(2 * interior.MAX_STEPS):
            clock, u = time.perf_counter(), point.Y
            other = abs(terms.smooth(u)[0]) if self._smooth else 0.0
            other *= FINE_SHARE if terms.is_fine else 1
            point = replace(point, other_costs=other + LEAST_OBJECTIVE)
            forces, miss = (
                terms.forces(u, point.dual, self._smooth),
                terms.values(u) - point.parts[0] + point.parts[1],
            )
            size = max(1.0, np.abs(u).max(initial=0))
            pull = max(self._force, np.abs(forces[1]).max())
            yardstick = max(1.0, FINE_SHARE * pull) if terms.is_fine else pull
            imbalance = 0.1 * terms.imbalance(*forces) / yardstick
            errors.append(max(point.gap, imbalance, np.abs(miss).max() / size))
            self._report(f"gap {point.gap:.1e}, error {errors[-1]:.1e}")
            if size > RUNAWAY:
                return End(point, np.inf, u)
            inner = point if point.gap > INNER_GAP else inner
            if errors[-1] < best.error:
                best = End(point, errors[-1], u, inner=inner)
            if (
                point.gap < finish_gap
                and errors[-1] <= ACCEPTED / 10
                and (found := self._on_face(point))
            ):
                return End(point, errors[-1], *found, inner)
            is_stuck = min(errors[-PATIENCE:]) > min(errors[:-PATIENCE], default=np.inf) / 2
            if point.gap < 1e-15 or has_stalled(errors) or is_stuck:
                break
            if self._deadline.remaining <= max(0.0, seconds - GRACE):
                raise TimeLimitError(LATE)
            mu = point.damping / interior.DAMPING
            rough = errors[-1] > ROUGH_ERROR and len(errors) < ROUGH_STEPS and not cautious
            refine = point.gap < ROUGH_ERROR and imbalance > point.gap / 10
            newton = terms.newton(
                forces,
                max(RIDGE * min(mu, 1), LEAST_RIDGE),
                1.0 if self._smooth else LOOSE,
                rough,
                refine,
            )
            try:
                with np.errstate(all="ignore"):
                    point = step(
                        point,
                        newton,
                        miss,
                        terms.system.order,
                        terms.is_curved and self._smooth,
                        max(point.damping / pull**2, cautious * LEAST_DAMPING),
                    )
            except np.linalg.LinAlgError:
                break
            if not np.isfinite(point.gap):
                break
            seconds = time.perf_counter() - clock
        if not best.converged and size > FAR_OUT:
            return End(point, np.inf, u)
        found = self._on_face(best.point) if best.converged else None
        return End(best.point, best.error, *found, best.inner) if found else best

    def objective(self, u: Array) -> float:
        """Without the price of broken limits."""
        terms, values = self._terms, self._terms.values(u)
        paid = np.maximum(self._box[0] * values, -self._box[1] * values)[: terms.first_limit]
        rounding = np.abs(values[: terms.first_limit]) < 1e-14
        return float(paid[~rounding].sum()) + (terms.smooth(u)[0] if self._smooth else 0.0)

    def _face(self, zeros: Array) -> Direction:
        return self._terms.newton((0.0, 0.0), LOOSE / 100, LOOSE)(np.where(zeros, 1.0, LOOSE))

    def _on_face(self, point: Point) -> tuple[Array, Array] | None:
        """Project on the terms that are heading for zero, as in `interior/face.py`."""
        terms, u = self._terms, point.Y
        sizes = point.parts.sum(axis=0)
        zeros = sizes < max(
            np.abs(terms.values(u)[: terms.pieces.entries]).mean(), 1e-3
        ) * point.slacks.min(axis=0)
        with suppress(np.linalg.LinAlgError):
            solve, scale = self._face(zeros), max(1.0, np.abs(u).max(initial=0))
            for _ in range(4):
                if np.abs((values := terms.values(u)) * zeros).max() <= 1e-14 * scale:
                    break
                u = u + solve(-values * zeros)[0]
            values = terms.values(u)
            holds = (
                np.abs(values * zeros).max() <= 1e-11 * scale
                and terms.violation(values) <= FEASIBLE * scale / 10
            )
            if holds and self.is_no_worse(u, point, 1e-9):
                return u, zeros
        return None

    def ray_near(self, u: Array) -> Array:
        """A change of w in about the direction of u, which holds still what hardly moves."""
        terms, ray = self._terms, u / (np.abs(u).max(initial=0) or 1)
        at_rest = terms.values(np.zeros(terms.size))
        zeros = np.abs(terms.values(ray) - at_rest) < 1e-4
        with suppress(np.linalg.LinAlgError):
            solve = terms.newton((0.0, 0.0), LOOSE / 100, 1.0)(np.where(zeros, 1.0, LOOSE))
            for _ in range(4):
                ray = ray + solve((at_rest - terms.values(ray)) * zeros)[0]
        change = terms.change(ray)
        return change * (np.abs(change) > RESIDUE)

    def is_no_worse(self, u: Array, point: Point, slack: float) -> bool:
        value = self.objective(point.Y)
        return self.objective(u) <= value + (slack + 10 * point.gap) * (
            abs(value) + point.other_costs
        )

    def vertex(self, end: End) -> Array:
        """Leave tied optima as `interior/ties.py` does; `end.u` itself if there are none."""
        terms, rng = self._terms, np.random.default_rng(0)
        zeros = end.zeros if end.zeros is not None else np.zeros(end.point.parts.shape[1], bool)
        with suppress(np.linalg.LinAlgError):
            if end.zeros is not None and self._is_one_point(zeros, rng):
                return end.u
            sizes = np.abs(terms.values(end.u))
            change = rng.uniform(1, 1.5, len(sizes)) / np.sqrt(
                sizes / (sizes[: terms.pieces.entries].mean() or 1) + SMALL_SHARE
            )
            change[terms.first_limit :] *= LIMIT_SHARE
            for leaving_price in LEAVING_PRICES:
                box = (
                    np.where(
                        zeros,
                        leaving_price,
                        np.minimum(end.point.slacks / PERTURBATION, leaving_price),
                    )
                    + change
                )
                tilted = CentralPath(terms, box, False, self._deadline, self._report)
                corner = tilted.follow(tilted.start(end.u))
                fits = terms.violation(terms.values(corner.u)) <= FEASIBLE * max(
                    1, np.abs(corner.u).max(initial=0)
                )
                if (
                    corner.converged
                    and fits
                    and self.is_no_worse(corner.u, end.point, 2 * PERTURBATION)
                ):
                    return corner.u
        return end.u

    def _is_one_point(self, zeros: Array, rng: np.random.Generator) -> bool:
        terms, solve = self._terms, self._face(zeros)
        at_rest = terms.values(np.zeros(terms.size))
        du = solve(LOOSE * rng.standard_normal(len(zeros)) * ~zeros)[0]
        for _ in range(2):
            du = du + solve((at_rest - terms.values(du)) * zeros)[0]
        return bool(np.linalg.norm(terms.change(du)[: terms.pieces.entries]) < 1e-4)
