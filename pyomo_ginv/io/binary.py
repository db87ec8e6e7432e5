"""Matrix Market, NumPy, MATLAB and Excel files. Sizes are checked first; nothing is unpickled."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Sequence
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from pyomo_ginv.errors import InputError
from pyomo_ginv.io.cells import is_number
from pyomo_ginv.io.delimited import decode
from pyomo_ginv.io.objects import Matrix
from pyomo_ginv.io.table import Layout, find_matrix
from pyomo_ginv.limits import require_dense_size, require_sparse_size

_NUMBERS_ONLY = re.compile(r"\s*(?:[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?:\s+|$))*")


def _choose(names: Sequence[str], wanted: str | None, what: str) -> str:
    if wanted in names or (wanted is None and len(names) == 1):
        return wanted or names[0]
    if not names:
        raise InputError("it holds no matrix.")
    problem = f"it has several {what}s" if wanted is None else f"it has no {what} {wanted!r}"
    raise InputError(
        f"{problem}; choose from {', '.join(names)} with --{what} NAME ({what}= in Python)."
    )


def _require_size(shape: Sequence[int]) -> None:
    require_dense_size(shape[0] if shape else 1, int(np.prod(shape[1:], dtype=object)))


def read_matrix_market(data: bytes, layout: Layout, notes: list[str]) -> Any:
    lines = decode(data, layout.encoding, [])
    for number, line in enumerate(lines, start=1):
        # SciPy would read "1,5" as 1.
        if not line.lstrip().startswith("%") and not _NUMBERS_ONLY.fullmatch(line):
            raise InputError(
                f"line {number} ({line[:40]!r}) is not Matrix Market data, which has only finite "
                "numbers, with decimal points and spaces between them."
            )
    text = "".join(f"{line.strip()}\n" for line in lines if line.strip()).encode()
    rows, columns, entries, form, *_ = scipy.io.mminfo(io.BytesIO(text))
    (require_sparse_size if form == "coordinate" else require_dense_size)(rows, columns)
    if form == "coordinate" and entries > len(lines):
        raise InputError(f"it declares {entries:,} entries but has only {len(lines):,} lines.")
    return scipy.io.mmread(io.BytesIO(text))


def _load_npy(stream: IO[bytes]) -> Any:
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


def read_npy(data: bytes, layout: Layout, notes: list[str]) -> Any:
    return _load_npy(io.BytesIO(data))


def read_npz(data: bytes, layout: Layout, notes: list[str]) -> Any:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist()]
        if not {"format", "shape", "data"} <= set(names):
            return _load_npy(archive.open(_choose(names, layout.variable, "variable") + ".npy"))
        require_sparse_size(*_load_npy(archive.open("shape.npy")).tolist())
        for member in archive.namelist():
            _load_npy(archive.open(member))
    return _sound(scipy.sparse.load_npz(io.BytesIO(data)))


def _sound(matrix: Any) -> Any:
    if hasattr(matrix, "check_format"):  # a stray index would corrupt memory
        matrix.check_format(full_check=True)
    return matrix


def read_mat(data: bytes, layout: Layout, notes: list[str]) -> Any:
    try:
        listed = scipy.io.whosmat(io.BytesIO(data))
    except NotImplementedError as error:
        raise InputError(
            "it is a MATLAB v7.3 file. Save it again with save(..., '-v7')."
        ) from error
    wanted = layout.variable
    shapes = {name: shape for name, shape, kind in listed if kind not in ("char", "cell")}
    structs = [name for name, _, kind in listed if kind == "struct"]
    arrays = [name for name in shapes if name not in structs]
    names = [name for name in arrays if shapes[name] != (1, 1) or name == wanted]
    fields = {}
    for name, struct in scipy.io.loadmat(io.BytesIO(data), variable_names=structs).items():
        if name in structs and struct.size == 1:
            found = {f"{name}.{key}": struct[key].item() for key in struct.dtype.names or ()}
            fields.update({key: item for key, item in found.items() if _is_matrix(item)})
    if wanted in (None, "Problem", "A") and "Problem.A" in fields and not names:  # SuiteSparse
        wanted = "Problem.A"
    name = _choose([*names, *fields] or arrays, wanted, "variable")
    if name in fields:
        return _sound(fields[name])
    if (name, shapes[name], "sparse") not in listed:
        _require_size(shapes[name])
    return _sound(scipy.io.loadmat(io.BytesIO(data), variable_names=[name])[name])


def _is_matrix(item: Any) -> bool:
    is_numeric = getattr(getattr(item, "dtype", None), "kind", "O") in "biufc"
    return is_numeric and item.shape != (1, 1)


def read_xlsx(data: bytes, layout: Layout, notes: list[str]) -> Matrix:
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles, which do not matter here
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # writers often misstate them
    filled = [
        sheet.title
        for sheet in book.worksheets
        if any(is_number(str(value)) for row in sheet.values for value in row)
    ]
    rows, widest = [], 0
    for line, row in enumerate(book[_choose(filled, layout.sheet, "sheet")].values, start=1):
        if line > layout.skip_rows and any(value is not None for value in row):
            rows.append((line, ["" if value is None else str(value).strip() for value in row]))
            require_dense_size(len(rows), widest := max(widest, len(row)))
    return find_matrix(rows, layout, "", notes)
