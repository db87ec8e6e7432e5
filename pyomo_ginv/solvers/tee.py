"""Where a solver's log goes."""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TextIO

from pyomo.common.log import LogStream
from pyomo.common.tee import TeeStream, capture_output


def streams_of(tee: Any) -> list[TextIO]:
    """List the streams that ``tee=`` means. It is a truth value, a stream, a logger, or a list of
    them.
    """
    streams = []
    for item in tee if isinstance(tee, Sequence) and not isinstance(tee, str) else [tee]:
        if isinstance(item, logging.Logger):
            streams.append(LogStream(level=logging.INFO, logger=item))
        elif hasattr(item, "write"):
            streams.append(item)
        elif item:
            streams.append(sys.stdout)
    return streams


@contextmanager
def printing_to(streams: Sequence[TextIO]) -> Iterator[None]:
    """Send what a solver prints to these streams, for solvers that know only standard output."""
    if all(stream is sys.stdout for stream in streams):
        yield
        return
    with capture_output(TeeStream(*streams), capture_fd=True):
        yield
