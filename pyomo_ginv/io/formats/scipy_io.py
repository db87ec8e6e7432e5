"""Call the readers of `scipy.io` in the same way on every version of SciPy that we support."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import IO, Any


def read_with(reader: Callable[..., Any], source: IO[Any], **options: Any) -> Any:
    """Ask for sparse arrays where the reader can give them, as SciPy 1.18 warns otherwise."""
    if "spmatrix" in inspect.signature(reader).parameters:
        options["spmatrix"] = False
    return reader(source, **options)
