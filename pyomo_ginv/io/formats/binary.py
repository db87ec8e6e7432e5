"""NumPy and MATLAB files. Sizes are checked first; nothing is unpickled."""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from pyomo_ginv.errors import InputError
from pyomo_ginv.io.formats.layout import Content, Layout, Notes, choose
from pyomo_ginv.io.formats.scipy_io import read_with
from pyomo_ginv.linalg.arrays import Array
from pyomo_ginv.runtime.memory import require_dense_size, require_sparse_size

_NUMERIC = (
    "double",
    "single",
    "logical",
    "sparse",
    "struct",
    *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)),
)
_MAT_HEADER_BYTES = 128


def _require_size(shape: Sequence[int]) -> None:
    require_dense_size(shape[0] if shape else 1, int(np.prod(shape[1:], dtype=object)))


def _load_npy(stream: IO[bytes]) -> Array:
    major, _ = np.lib.format.read_magic(stream)
    read = (
        np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read(stream)
    if dtype.hasobject:
        raise InputError("it holds pickled objects, which are never loaded. Save a numeric array.")
    _require_size(shape)
    stream.seek(0)
    return np.load(stream, allow_pickle=False)


def read_npy(stream: IO[bytes], layout: Layout, notes: Notes) -> Content:
    """Read the array of a NumPy .npy file."""
    return _load_npy(stream)


def read_npz(stream: IO[bytes], layout: Layout, notes: Notes) -> Content:
    """Read a SciPy sparse matrix, or one array, from an .npz archive."""
    with zipfile.ZipFile(stream) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist()]
        if not {"format", "shape", "data"} <= set(names):
            return _load_npy(archive.open(choose(names, layout.variable, "variable") + ".npy"))
        require_sparse_size(*_load_npy(archive.open("shape.npy")).tolist())
        for member in archive.namelist():
            _load_npy(archive.open(member))
    stream.seek(0)
    return _sound(scipy.sparse.load_npz(stream))


def _sound(matrix: Any) -> Any:
    if hasattr(matrix, "check_format"):  # a stray index would corrupt memory
        matrix.check_format(full_check=True)
    return matrix


def read_mat(stream: IO[bytes], layout: Layout, notes: Notes) -> Content:
    """Read one matrix from a MATLAB file older than v7.3."""
    try:
        stream, listed = _listed(stream, notes)
    except NotImplementedError as error:
        raise InputError(
            "it is a MATLAB v7.3 file. Save it again with save(..., '-v7')."
        ) from error
    if not listed:
        raise InputError("it holds no matrix. Save a table as table2array(T).")
    wanted = layout.variable
    shapes = {name: shape for name, shape, kind in listed if kind in _NUMERIC and name[:2] != "__"}
    structs = [name for name, _, kind in listed if kind == "struct"]
    arrays = [name for name in shapes if name not in structs]
    names = [name for name in arrays if shapes[name] != (1, 1) or name == wanted]
    inside = _matrices_inside(stream, structs)
    fields = [name for name in inside if re.fullmatch(r"\w+\.\w+", name)]
    if wanted in (None, "Problem", "A") and "Problem.A" in fields and not names:  # SuiteSparse
        wanted = "Problem.A"
    # What lies deeper is offered only where nothing else is, or where a name was given.
    if wanted not in (None, *names, *fields) or not (names or fields):
        inside |= _matrices_inside(stream, [name for name, _, kind in listed if kind == "cell"])
        fields = list(inside)
    name = choose([*names, *fields] or arrays, wanted, "variable")
    if name in inside:
        return _sound(inside[name])
    if (name, shapes[name], "sparse") not in listed:
        _require_size(shapes[name])
    return _sound(read_with(scipy.io.loadmat, stream, variable_names=[name])[name])


def _matrices_inside(stream: IO[bytes], variables: list[str]) -> dict[str, Any]:
    """The matrices in some structs and cell arrays, by the names that MATLAB has for them."""
    loaded = read_with(scipy.io.loadmat, stream, variable_names=variables)
    return dict(pair for name in variables for pair in _walk(name, loaded[name]))


def _walk(name: str, item: Any) -> Iterator[tuple[str, Any]]:
    if _is_matrix(item):
        yield name, item
    elif isinstance(item, np.ndarray) and item.dtype.hasobject:
        for count, place in enumerate(np.ndindex(item.shape), start=1):
            is_vector = item.size in item.shape
            index = str(count) if is_vector else ",".join(str(k + 1) for k in place)
            if item.dtype.names is None:
                yield from _walk(f"{name}{{{index}}}", item[place])
            for key in item.dtype.names or ():
                owner = name if item.size == 1 else f"{name}({index})"
                yield from _walk(f"{owner}.{key}", item[place][key])


def _listed(stream: IO[bytes], notes: Notes) -> tuple[IO[bytes], list[Any]]:
    """The variables, and the file without the MATLAB objects that SciPy cannot list."""
    with suppress(TypeError):
        return stream, scipy.io.whosmat(stream)
    stream.seek(0)
    kept = [stream.read(_MAT_HEADER_BYTES)]
    for name, alone in scipy.io.matlab.varmats_from_mat(stream):
        if name not in ("", "None"):
            kept.append(alone.getvalue()[_MAT_HEADER_BYTES:])
    notes.append("skipped its MATLAB objects, such as strings and tables")
    rest = io.BytesIO(b"".join(kept))
    return rest, scipy.io.whosmat(rest) if len(kept) > 1 else []


def _is_matrix(item: Any) -> bool:
    is_numeric = getattr(getattr(item, "dtype", None), "kind", "O") in "biufc"
    return is_numeric and item.shape != (1, 1) and min(item.shape, default=0) > 0
