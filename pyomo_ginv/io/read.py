"""`read_matrix`"""

from __future__ import annotations

import gzip
import io
from collections.abc import Callable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from pyomo_ginv.errors import InputError, warn
from pyomo_ginv.io import binary
from pyomo_ginv.io.atomic import PathLike
from pyomo_ginv.io.delimited import read_delimited
from pyomo_ginv.io.frames import to_frame
from pyomo_ginv.io.objects import Matrix, as_matrix
from pyomo_ginv.io.table import Layout
from pyomo_ginv.limits import MAX_FILE_BYTES
from pyomo_ginv.linalg.arrays import EPS
from pyomo_ginv.options import one_of, reject_unknown, whole_number

Reader = Callable[[bytes, Layout, list[str]], Any]
_BY_SUFFIX: dict[str, Reader] = {
    ".mtx": binary.read_matrix_market,
    ".npy": binary.read_npy,
    ".npz": binary.read_npz,
    ".mat": binary.read_mat,
    ".xlsx": binary.read_xlsx,
    ".xlsm": binary.read_xlsx,
}
_BY_CONTENT: dict[bytes, Reader] = {
    b"%%MatrixMarket": binary.read_matrix_market,
    b"\x93NUMPY": binary.read_npy,
}
_UNREAD = (".pkl", ".pickle", ".xls", ".ods", ".h5", ".hdf5", ".parquet", ".json", ".zip", ".pdf")


def suffix_of(path: PathLike) -> str:
    """The ending that names the format, which may stand before ".gz"."""
    return Path(Path(path).name.lower().removesuffix(".gz")).suffix


def read_matrix(
    path: PathLike, *, as_frame: bool = False, sparse: bool = False, **layout: Any
) -> Any:
    """Read a matrix from CSV, TSV, text, xlsx, Matrix Market, .npy, .npz or .mat.

    What is detected as a title or labels is reported in a `GinvWarning`. A file that can be
    read in two ways is an `InputError` that names the option to settle it.

    Parameters
    ----------
    path : path
        The file, which may be gzipped.
    as_frame : bool
        Return a pandas DataFrame with the labels, instead of an array.
    sparse : bool
        Return a SciPy CSR array. A file that stores a sparse matrix is then never made dense.
    header, row_labels : bool, optional
        Whether the first row, or column, holds labels.
    skip_rows : int, optional
        Lines to pass over at the top.
    delimiter, decimal, encoding : str, optional
        For text files.
    sheet, variable : str, optional
        Which one to read, where a file has several.
    """
    reject_unknown(layout, [field.name for field in fields(Layout)], "read_matrix")
    if sparse and as_frame:
        raise InputError("sparse=True and as_frame=True cannot be combined; choose one.")
    matrix = read_labelled(path, Layout(**layout))
    if sparse:
        return scipy.sparse.csr_array(
            matrix.values, dtype=np.float32 if matrix.eps > EPS else float
        )
    values = as_matrix(matrix, f"{path}: the matrix").values
    for dtype in (np.float16, np.float32):  # the precision decides the rank cut-off later
        if matrix.eps == np.finfo(dtype).eps:
            values = values.astype(dtype)
    return to_frame(values, matrix.rows, matrix.columns) if as_frame else values


def read_labelled(path: PathLike, layout: Layout, vector_ok: bool = False) -> Matrix:
    layout = replace(layout, skip_rows=whole_number("skip_rows", layout.skip_rows))
    if layout.decimal is not None:
        one_of("decimal mark", layout.decimal, (".", ","))
    if not isinstance(path, str) and not hasattr(path, "__fspath__"):
        raise InputError(f"read_matrix needs the path of a file, not a {type(path).__name__}.")
    notes: list[str] = []
    try:
        data = _content(Path(path))
        found = _reader(path, data)(data, layout, notes)
        if vector_ok and getattr(found, "ndim", 2) == 1:
            found = found[:, None]
        matrix = as_matrix(found, "the matrix", keep_sparse=True)
        if not min(matrix.values.shape):
            raise InputError("it holds labels but no numbers.")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # the libraries have no common class for a damaged file
        raise InputError(
            f"{path}: it is damaged, or not a {suffix_of(path) or 'matrix'} file ({error}). "
            "Save it again, or correct its ending."
        ) from error
    if notes:
        warn(f"{path}: {'; '.join(notes)}.")
    return matrix


def _content(path: Path) -> bytes:
    too_large = InputError(f"it is larger than the limit of {MAX_FILE_BYTES / 1e9:.0f} GB.")
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise too_large
        data = path.read_bytes()
    except FileNotFoundError:
        raise InputError("no such file was found.") from None
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror}.") from None
    if data.startswith(b"\x1f\x8b"):
        unpacked = bytearray()
        with gzip.open(io.BytesIO(data)) as stream:
            while chunk := stream.read(1 << 24):
                unpacked += chunk
                if len(unpacked) > MAX_FILE_BYTES:
                    raise too_large
        data = bytes(unpacked)
    if not data or data.isspace():
        raise InputError("the file is empty.")
    return data


def _reader(path: PathLike, data: bytes) -> Reader:
    suffix = suffix_of(path)
    for start, reader in _BY_CONTENT.items():
        if data.startswith(start):
            return reader
    if suffix in _UNREAD:
        raise InputError(
            f"{suffix} files are not read. Save it as .csv, .tsv, .txt, {', '.join(_BY_SUFFIX)}."
        )
    if suffix not in _BY_SUFFIX and data.startswith(b"PK\x03\x04"):
        return binary.read_xlsx
    return _BY_SUFFIX.get(suffix, read_delimited)
