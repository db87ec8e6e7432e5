"""Which options of `sparse_inverse` go together.

`CONFLICTS` is the one place that says so. It gives the error messages, and a test holds the
manual's table to it.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from pyomo_ginv.errors import InputError

MAX_RANK, MAX_ROWS, MAX_NOISE, SYMMETRIC = "max_rank", "max_rows", "max_noise", "symmetric=True"
NNZ, L21, ROWS = "objective='nnz'", "objective='l21'", "objective='rows'"
COSTS, BOUNDS, P4, SOLVER = "costs=", "bounds= or infinite costs", "P4", "a Pyomo solver"


class Conflict(NamedTuple):
    """No option in `these` goes with another in `those`. The error ends with the `advice`."""

    these: tuple[str, ...]
    those: tuple[str, ...]
    advice: str = "Choose one."


_IN_A_MODEL = "Leave one out, or state both in a model around a GeneralizedInverse block."
_CHOOSE_ROWS_OR_RANK = (MAX_RANK, MAX_ROWS, L21, ROWS)
CONFLICTS = (
    Conflict((MAX_NOISE,), (MAX_RANK,), "Choose one. For the least rank, ask for 'P123'."),
    Conflict((MAX_NOISE,), (MAX_ROWS, NNZ, L21, ROWS)),
    Conflict((SYMMETRIC,), _CHOOSE_ROWS_OR_RANK),
    Conflict(_CHOOSE_ROWS_OR_RANK, (*_CHOOSE_ROWS_OR_RANK, NNZ)),
    Conflict(_CHOOSE_ROWS_OR_RANK, (P4,), "It gives P1 and P3. For P4, invert A.T and transpose."),
    Conflict(_CHOOSE_ROWS_OR_RANK, (BOUNDS,), _IN_A_MODEL),
    Conflict((L21, ROWS), (COSTS,), _IN_A_MODEL),
    Conflict((ROWS,), (SOLVER,), "It is a local search and uses no solver; leave out solver=."),
)


def refuse_conflicts(given: Mapping[str, str]) -> None:
    """Raise an `InputError` for the first two options that do not go together.

    `given` maps each option that is in use to the way the message should show it.
    """
    for conflict in CONFLICTS:
        for one in filter(given.__contains__, conflict.these):
            for other in filter(given.__contains__, conflict.those):
                if one != other:
                    raise InputError(
                        f"{given[one]} and {given[other]} cannot be combined. {conflict.advice}"
                    )
