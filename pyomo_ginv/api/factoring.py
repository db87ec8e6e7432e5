"""Factor A for the public functions, and warn if its rank was cut where it has no spectral gap."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from pyomo_ginv.errors import warn
from pyomo_ginv.factor.dense import factorize
from pyomo_ginv.factor.rank import Cutoff
from pyomo_ginv.linalg.factorization import Factorization
from pyomo_ginv.linalg.measures import residuals_as_given
from pyomo_ginv.results.inverse import Inverse, factors_of
from pyomo_ginv.results.text import format_residuals
from pyomo_ginv.runtime.deadline import Deadline


@contextmanager
def dense_factors(
    A: object, cutoff: Cutoff, properties: str, deadline: Deadline
) -> Iterator[tuple[Factorization, list[Inverse]]]:
    """Yield A's factors, and a list for the inverses that are found with them."""
    messages: list[str] = []
    found: list[Inverse] = []
    factors = factorize(A, cutoff, properties, messages.append, deadline)
    # The last message about a doubtful A is that about its rank.
    held = messages.pop() if factors.truncated and factors.doubtful and messages else None
    for message in messages:
        warn(message)
    try:
        yield factors, found
    finally:
        if held is not None:
            warn(held + worst_fit(found))


def worst_fit(inverses: list[Inverse]) -> str:
    """Return a sentence with the largest residuals of the inverses on A as it was given."""
    if not inverses:
        return ""
    residuals = [residuals_as_given(factors_of(each), each.H) for each in inverses]
    names = (f"P{digit}" for digit in inverses[0].properties[1:])
    worst = {name: max(each[name] for each in residuals) for name in names}
    return f" On A as given, the residuals reach {format_residuals(worst)}."
