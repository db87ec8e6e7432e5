"""Which solvers exist, what each can take, and which to pick."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from pyomo.opt import SolverFactory

from pyomo_ginv.errors import UnsuitableSolverError
from pyomo_ginv.options import suggestion
from pyomo_ginv.solvers.features import CONE, INTEGER, NONLINEAR, QUADRATIC, SECOND_ORDER, Features


@dataclass(frozen=True)
class Family:
    takes: set[str]
    install: str


_CONVEX = {QUADRATIC, SECOND_ORDER}
# In the order "auto" prefers. HiGHS accepts a quadratic objective but does not finish ours.
FAMILIES = {
    "highs": Family({INTEGER}, "pip install highspy"),
    "clarabel": Family({*_CONVEX, CONE}, "pip install cvxpy clarabel"),
    "scs": Family({*_CONVEX, CONE}, "pip install cvxpy scs"),
    "gurobi": Family({*_CONVEX, INTEGER}, "pip install gurobipy"),
    "mosek": Family({*_CONVEX, INTEGER}, "pip install mosek, and add a licence file"),
    "mosek_conic": Family({*_CONVEX, CONE}, "pip install mosek, and add a licence file"),
    "cbc": Family({INTEGER}, "apt install coinor-cbc"),
    "glpk": Family({INTEGER}, "apt install glpk-utils"),
    "ipopt": Family({*_CONVEX, NONLINEAR}, "conda install -c conda-forge ipopt"),
}
READY, MISSING, UNLICENSED = "ready", "not installed", "no licence"


def family_of(name: str) -> Family | None:
    words = name.lower().split("_")
    return FAMILIES.get(name) or next((FAMILIES[w] for w in words if w in FAMILIES), None)


def interface(name: str, needs: Features) -> str:
    """Pyomo's own MOSEK interface cannot pass on the cone; the bridge can."""
    return "mosek_conic" if name == "mosek" and CONE in needs else name


def can_take(name: str, needs: Features) -> bool:
    """A solver we know nothing about gets its chance, except at the cone, which is ours."""
    family = family_of(name)
    return CONE not in needs if family is None else needs <= family.takes


@contextmanager
def quiet_pyomo() -> Iterator[None]:
    """Keep Pyomo from logging what our own error is about to say."""
    logger = logging.getLogger("pyomo")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


def make(name: str) -> Any:
    import pyomo.environ  # noqa: F401  (registers the solvers, which takes a while)

    with quiet_pyomo():
        return SolverFactory(name)


def state_of(solver: Any, name: str) -> str:
    with quiet_pyomo():
        try:
            if not solver.available(exception_flag=False):
                # Pyomo reports an unlicensed MOSEK as absent.
                is_mosek = name.startswith("mosek") and make("mosek_conic").available(False)
                return UNLICENSED if is_mosek else MISSING
            return READY if getattr(solver, "license_is_valid", lambda: True)() else UNLICENSED
        except Exception:  # interfaces signal absence in many ways
            return MISSING


def candidates(needs: Features) -> list[str]:
    names = [name for name in FAMILIES if can_take(name, needs)]
    # An interior-point step on the cone costs far more than all of SCS's iterations.
    return sorted(names, key=lambda name: name != "scs") if CONE in needs else names


def alternatives(needs: Features, other_than: str = "") -> str:
    names = [name for name in candidates(needs) if family_of(name) is not family_of(other_than)]
    others = " or ".join(repr(name) for name in names[:3])
    use = f"Use solver={others}" if names else "Choose another method or solver"
    return f"{use}; for a plain matrix, solver='native' takes every method."


def pick(needs: Features) -> str:
    for name in candidates(needs):
        if state_of(make(name), name) == READY:
            return name
    installs = "; or ".join(FAMILIES[name].install for name in candidates(needs))
    raise UnsuitableSolverError(
        f"No installed solver takes {' with '.join(sorted(needs)) or 'a linear program'}. "
        + (f"Install one: {installs}. " if installs else "")
        + "The methods 'subspace', 'cutting-plane' and 'penalty-l1' keep a model linear."
    )


def require(solver: Any, name: str, needs: Features) -> None:
    family, instead = family_of(name), alternatives(needs, name)
    if not can_take(name, needs):
        lacking = needs - family.takes if family else {CONE}
        raise UnsuitableSolverError(
            f"Solver '{name}' cannot solve this problem: it has {' and '.join(sorted(lacking))}. "
            f"{instead}"
        )
    state = state_of(solver, name)
    if state == UNLICENSED:
        raise UnsuitableSolverError(
            f"Solver '{name}' is installed but has no valid licence. {instead}"
        )
    if state == MISSING:
        remedy = (
            f" To get it: {family.install}." if family else suggestion(name, ["native", *FAMILIES])
        )
        raise UnsuitableSolverError(f"Solver '{name}' is not installed.{remedy} {instead}")
