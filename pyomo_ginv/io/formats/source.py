"""Open a path, a pipe or standard input as bytes that can be read twice."""

from __future__ import annotations

import gzip
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from pyomo_ginv.errors import InputError
from pyomo_ginv.io.atomic import PathLike
from pyomo_ginv.limits import MAX_FILE_BYTES

STANDARD_INPUT = "-"
_CHUNK = 1 << 24
_held: dict[PathLike, bytes] = {}


@contextmanager
def opened(path: PathLike) -> Iterator[IO[bytes]]:
    """Gzip is undone on the way."""
    with _raw(path) as raw:
        stream: Any = raw if raw.seekable() else io.BytesIO(whole(raw))
        is_packed = stream.read(2) == b"\x1f\x8b"
        stream.seek(0)
        yield gzip.GzipFile(fileobj=stream) if is_packed else stream  # type: ignore[misc]


@contextmanager
def held(path: PathLike) -> Iterator[None]:
    """Inside this, a pipe or standard input can be opened more than once."""
    if path == STANDARD_INPUT or (os.path.exists(path) and Path(path).is_fifo()):
        with _raw(path) as raw:
            _held[path] = whole(raw)
    try:
        yield
    finally:
        _held.pop(path, None)


def _raw(path: PathLike) -> IO[bytes]:
    if path in _held:
        return io.BytesIO(_held[path])
    if path == STANDARD_INPUT and not os.path.isfile(path):
        source: Any = getattr(sys.stdin, "buffer", None)
        return io.BytesIO(whole(source) if source else sys.stdin.read().encode())
    try:
        return open(path, "rb")
    except FileNotFoundError:
        raise InputError("no such file was found.") from None
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror}.") from None


def whole(stream: IO[bytes]) -> bytes:
    chunks, size = [], 0
    if isinstance(stream, io.BufferedReader) and stream.seekable():
        _require_file_size(os.fstat(stream.fileno()).st_size)
    while chunk := stream.read(_CHUNK):
        chunks.append(chunk)
        _require_file_size(size := size + len(chunk))
    return b"".join(chunks)


def _require_file_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(f"it is larger than the limit of {MAX_FILE_BYTES / 1e9:.0f} GB.")
