"""CSV, TSV and whitespace text: from bytes to cells."""

from __future__ import annotations

import codecs
import csv
import re
from collections.abc import Iterator

from pyomo_ginv.errors import InputError
from pyomo_ginv.io.cells import is_number, restore_label
from pyomo_ginv.io.objects import Matrix
from pyomo_ginv.io.table import Layout, Row, find_matrix
from pyomo_ginv.limits import require_dense_size

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = ("\t", ";", ",", "|", " ")
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " "}
_COMMENT = re.compile(r"\s*[#%]([#%]| |$)")
_SAMPLE_LINES = 30


def decode(data: bytes, encoding: str | None, notes: list[str]) -> list[str]:
    """Return the lines, whatever their ends."""
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:200].count(0) > len(data[:200]) / 4:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[0:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError as error:
        raise InputError(f"{encoding!r} is not an encoding; try utf-8 or cp1252.") from error
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise InputError(
                f"it is not {encoding} text. Name its encoding with --encoding."
            ) from error
        text = data.decode("cp1252", errors="replace")  # digits are the same in all code pages
        notes.append("it is not UTF-8, so labels were read as cp1252 (else pass --encoding)")
    return re.split("\r\n|\r|\n", text.replace("\ufeff", "").rstrip("\x1a"))


def read_delimited(data: bytes, layout: Layout, notes: list[str]) -> Matrix:
    lines = decode(data, layout.encoding, notes)
    delimiter = _DELIMITER_NAMES.get(layout.delimiter or "", layout.delimiter)
    if delimiter is not None and len(delimiter) != 1:
        raise InputError(
            f"the delimiter must be one character, 'tab' or 'space', not {delimiter!r}."
        )
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0]):  # Excel's own hint
        delimiter, lines[0] = delimiter or declared[1], ""
    lines = [
        "" if at < layout.skip_rows or _COMMENT.match(line) else line
        for at, line in enumerate(lines)
    ]
    filled = [line for line in lines if line.strip()]
    if delimiter is None:
        delimiter = _detect_delimiter(filled[-_SAMPLE_LINES:], layout.decimal)
        if filled and delimiter == "," and layout.decimal is None:
            _refuse_one_column_of_commas(filled)
    if filled:
        require_dense_size(len(filled), len(next(_split(filled[-1:], delimiter))[1]))
    matrix = find_matrix(list(_split(lines, delimiter)), layout, delimiter, notes)
    rows, columns = (
        labels and [restore_label(str(label)) for label in labels]
        for labels in (matrix.rows, matrix.columns)
    )
    return matrix.relabelled(rows, columns)


def _refuse_one_column_of_commas(lines: list[str]) -> None:
    """Lines like "1,5" are two columns, unless a lone heading or a leading zero casts doubt."""
    heading = "," not in lines[0] and not is_number(lines[0].strip())
    body = [line.strip() for line in lines[heading:]]
    if not body or not all(re.fullmatch(r"-?\d+,\d+([eE][+-]?\d+)?", line) for line in body):
        return
    if heading or any(re.search(r",0\d|^-0,", line) for line in body):
        raise InputError(
            f"{body[0]!r} could be one number with a decimal comma, or two. Say which: "
            "--decimal , or --decimal . (decimal= in Python)."
        )


def _split(lines: list[str], delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, [text.strip() for text in cells]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} is not delimited text: {error}.") from error


def _detect_delimiter(lines: list[str], decimal: str | None) -> str:
    """The one under which the largest share of cells are numbers."""
    lines = [line[:2000] for line in lines]

    def score(delimiter: str) -> float:
        rows = [cells for _, cells in _split(lines, delimiter)]
        texts = [text for cells in rows for text in cells if text]
        if not any(len(cells) > 1 and any(map(is_number, cells)) for cells in rows):
            return 0
        return sum(map(is_number, texts)) / len(texts)

    return max((mark for mark in _DELIMITERS if mark != decimal), key=score)
