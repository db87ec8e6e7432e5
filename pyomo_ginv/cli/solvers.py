"""List the solvers: installed, licensed, and fit for which method."""

from __future__ import annotations

import argparse
from typing import Any

from pyomo_ginv.cli import shared
from pyomo_ginv.methods import METHODS
from pyomo_ginv.results.text import text_table
from pyomo_ginv.solvers import catalog
from pyomo_ginv.solvers.features import PENALTY_NEEDS

LISTED = (
    *("highs", "appsi_highs", "glpk", "cbc", "clarabel", "scs"),
    *("gurobi", "gurobi_persistent", "mosek"),
)
KINDS = {"l1": "linear", "frobenius": "quadratic", "nuclear": "nuclear"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """This command has none of its own."""


def _describe(name: str) -> dict[str, Any]:
    state, note = catalog.READY, "built in; plain matrices only"
    fit = list(METHODS)
    if name != "native":
        state, family = catalog.state_of(catalog.make(name), name), catalog.family_of(name)
        note = family.install if family and state != catalog.READY else ""
        if state == catalog.READY and name.startswith("gurobi"):
            note = "the pip licence takes only small models"
        needs = {method.name: PENALTY_NEEDS[method.penalty] for method in METHODS.values()}
        fit = [m for m in fit if catalog.can_take(catalog.interface(name, needs[m]), needs[m])]
    return {
        "name": name,
        "state": state,
        "installed": state != catalog.MISSING,
        "licensed": state == catalog.READY,
        "methods": fit,
        "note": note,
    }


def run(arguments: argparse.Namespace) -> int:
    solvers = [_describe(name) for name in ("native", *LISTED)]
    if arguments.json:
        shared.print_json({"solvers": solvers})
        return shared.DONE
    groups = {
        kind: [method.name for method in METHODS.values() if method.penalty == penalty]
        for penalty, kind in KINDS.items()
    }
    rows = [["solver", "state", *groups, ""]]
    for solver in solvers:
        fit = ["yes" if methods[0] in solver["methods"] else "no" for methods in groups.values()]
        rows.append([solver["name"], solver["state"], *fit, solver["note"]])
    print(text_table(rows, left=len(rows[0])), end="\n\n")
    print(text_table([[f"{kind}:", ", ".join(names)] for kind, names in groups.items()], left=2))
    return shared.DONE
