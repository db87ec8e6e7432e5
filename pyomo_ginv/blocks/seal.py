"""Remember constraints as they were built, so that a solver may rely on what they mean."""

from __future__ import annotations

from typing import Any


def seal(block: Any, *constraints: Any) -> None:
    """Record the expressions of these constraints on `block`, so that later edits can be found.

    Pyomo's expressions are immutable, so a row is unchanged while it holds the same one. The
    records of the block's other constraints stay.
    """
    others = [
        record
        for record in getattr(block, "sealed", ())
        if all(record[0] is not constraint for constraint in constraints)
    ]
    block.sealed = others + [(each, [row.expr for row in each.values()]) for each in constraints]


def alteration(block: Any) -> str | None:
    """Describe the first edit to the block's sealed constraints, or return None."""
    if (sealed := getattr(block, "sealed", None)) is None:
        return f"'{block.name}' was built by an earlier release, which kept no record of its rows"
    for constraint, expressions in sealed:
        if constraint.parent_block() is not block or len(constraint) != len(expressions):
            return f"rows of '{constraint.name}' were added or deleted in '{block.name}'"
        for row, expression in zip(constraint.values(), expressions, strict=True):
            if not row.active or row.expr is not expression:
                return f"'{row.name}' was {'changed' if row.active else 'deactivated'}"
    return None
