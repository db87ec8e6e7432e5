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


def unseal(block: Any, *, but: str) -> list[Any]:
    """Forget the block's sealed constraints, except the one named `but`, and list them."""
    records = getattr(block, "sealed", [])
    forgotten = [constraint for constraint, _ in records if constraint.local_name != but]
    records[:] = [record for record in records if record[0].local_name == but]
    return forgotten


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
