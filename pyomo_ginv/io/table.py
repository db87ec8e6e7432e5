"""Find the matrix in a grid of cells: pass over titles, and take headers and labels off."""

from __future__ import annotations

import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pyomo_ginv.errors import InputError
from pyomo_ginv.io.cells import decimal_mark, is_label, is_number, parse_number
from pyomo_ginv.io.objects import Matrix
from pyomo_ginv.limits import require_dense_size
from pyomo_ginv.linalg.arrays import Array

Row = tuple[int, list[str]]
"""A line's number in the file, and its cells."""

# We write this in the corner when the labels could pass for numbers.
LABELLED_CORNER = "labels"
_INDEX_CORNERS = ("", "unnamed: 0", LABELLED_CORNER)
_COUNTER_NAMES = ("id", "index", "idx", "row", "#", "no", "no.", "nr", "obs")
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt)\b", re.I)
_HEADER_FLAGS = "--header or --no-header (header= in Python)"
_LABEL_FLAGS = "--row-labels or --no-row-labels (row_labels= in Python)"


@dataclass(frozen=True)
class Layout:
    """How to read a file; None means that it is detected."""

    header: bool | None = None
    row_labels: bool | None = None
    skip_rows: int = 0
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    variable: str | None = None


def find_matrix(rows: list[Row], layout: Layout, delimiter: str, notes: list[str]) -> Matrix:
    rows = _without_margins(rows)
    if not any(is_number(text) for _, cells in rows for text in cells):
        raise InputError("it holds no numbers. Check --delimiter and --encoding if it should.")
    width = Counter(len(cells) for _, cells in rows[::-1][:200]).most_common(1)[0][0]
    start = _first_table_row(rows, width, layout)
    if start:
        notes.append(f"skipped the title above line {rows[start][0]}")
    rows = _without_margins(rows[start:])

    header = None
    if _has_header(rows, notes) if layout.header is None else layout.header:
        (line, header), rows = rows[0], rows[1:]
        if not rows:
            raise InputError("it has a header but no rows of numbers.")
        if layout.header is None:
            notes.append(f"took line {line} as column labels ({_sample(header)})")
    width = max(len(cells) for _, cells in rows)
    first_column = [cells[0] for _, cells in rows]
    labelled = layout.row_labels
    if labelled is None and (labelled := _has_row_labels(header, first_column, width)):
        notes.append(f"took the first column as row labels ({_sample(first_column)})")
    if header is not None:
        if labelled and len(header) == width - 1 and header[0]:  # as R's write.table does
            header = ["", *header]
        if len(header) < width:
            raise InputError(
                f"line {line} has {len(header)} labels, but rows below have {width} cells. If it "
                f"is a title, pass --skip-rows {line} (skip_rows= in Python)."
            )
        width = len(header)
    skip = 1 if labelled else 0
    require_dense_size(len(rows), width - skip)
    cells = ((line, text) for line, row in rows for text in row[skip:])
    decimal = layout.decimal or decimal_mark(cells, delimiter)
    values = _numbers(rows, skip, width, decimal, below_header=header is not None)
    if labelled and _TOTAL.match(first_column[-1]):
        notes.append(f"took the last row, {first_column[-1]!r}, as data; delete it if it is a sum")
    return Matrix(
        values,
        rows=tuple(first_column) if labelled else None,
        columns=None if header is None else tuple(header[skip:]),
    )


def _without_margins(rows: list[Row]) -> list[Row]:
    """Drop blank lines, separators at the ends of lines, and empty columns on the left."""
    for _, cells in rows:
        while cells and not cells[-1]:
            cells.pop()
    rows = [row for row in rows if row[1]]
    indent = min((next(j for j, text in enumerate(cells) if text) for _, cells in rows), default=0)
    return [(line, cells[indent:]) for line, cells in rows] if indent else rows


def _sample(labels: list[str]) -> str:
    shown = [label for label in labels if label]
    return ", ".join(shown[:3]) + ", ..." * (len(shown) > 3)


def _counts(texts: list[str], starts: tuple[int, ...] = (0, 1)) -> bool:
    return any(texts == [str(start + k) for k in range(len(texts))] for start in starts)


def _is_text(cells: list[str]) -> bool:
    return any(map(is_label, cells)) and not any(map(is_number, cells))


def _first_table_row(rows: list[Row], width: int, layout: Layout) -> int:
    at = 0
    while at + 1 < len(rows):
        cells, below = rows[at][1], rows[at + 1][1]
        if _is_text(cells) and len(cells) >= max(2, width - 1):
            is_title = _is_text(below) and len(below) >= len(cells)
        elif _is_text(cells) and len(cells) == width:
            is_title = _is_text(below)
        else:
            # A short row that starts with a name is data if the next row starts with one too.
            could_be_data = not _is_text(cells) and is_label(below[0]) and not _is_text(below)
            could_be_header = layout.header and len(cells) >= width - 1 and not _is_text(below)
            is_title = is_label(cells[0]) and len(cells) != width
            is_title = is_title and not could_be_data and not could_be_header
        if not is_title:
            break
        at += 1
    return at


def _has_header(rows: list[Row], notes: list[str]) -> bool:
    (line, top), body = rows[0], [cells for _, cells in rows[1:]]
    if not body:
        return False
    if _is_text(top) or top[0] == LABELLED_CORNER:
        return True
    first_column = [cells[0] for cells in body]
    named_rows = all(map(is_label, first_column))
    if not top[0]:
        numbered = _counts(top[1:]) and _counts(first_column)
        return named_rows or numbered or (len(top) > 2 and sum(map(is_label, top)) > 1)
    numbers = top[1:] if named_rows else top
    years = named_rows and numbers[:1] > ["1899"] and len(numbers[0]) == 4
    starts = (0, int(numbers[0])) if years and numbers[0].isdecimal() else (0,)
    if len(numbers) > 1 and _counts(numbers, starts):
        doubt = f"line {line} ({_sample(top)}) could be column numbers or data"
        if years or any("." in text or "," in text for cells in body for text in cells[1:]):
            raise InputError(f"{doubt}. Say which: {_HEADER_FLAGS}.")
        if len(numbers) > 2:
            notes.append(f"{doubt}; took it as data (else pass --header)")
    return False


def _has_row_labels(header: list[str] | None, first_column: list[str], width: int) -> bool:
    if width < 2:
        return False
    names = sum(map(is_label, first_column))
    if names and not any(map(is_number, first_column)):
        return True
    if header is None:
        return False
    if header[0].lower() in _INDEX_CORNERS:
        return True
    if len(header) == width - 1:
        return _counts(first_column)
    if header[0].lower() in _COUNTER_NAMES and len(set(first_column)) == len(first_column):
        raise InputError(
            f"the first column, {header[0]!r}, could be row labels or data. "
            f"Say which: {_LABEL_FLAGS}."
        )
    return False


def _numbers(rows: list[Row], skip: int, width: int, decimal: str, below_header: bool) -> Array:
    values = np.empty((len(rows), width - skip))
    usual = Counter(len(cells) for _, cells in rows).most_common(1)[0][0]
    if usual < width == max(len(cells) for _, cells in rows) and len(rows[0][1]) == usual:
        line, cells = next(row for row in rows if len(row[1]) > usual)
        raise InputError(
            f"row {line} has {len(cells)} cells but row {rows[0][0]} has {usual}, so its column "
            f"{usual + 1} is empty. Every row needs the same number."
        )
    for at, (line, cells) in enumerate(rows):
        cells = cells + [""] * (width - len(cells))
        with suppress(ValueError):  # the quick way, which is right for plain numbers
            if decimal == "." and "_" not in "".join(cells[skip:]):
                values[at] = np.array(cells[skip:], dtype=float)
                if np.isfinite(values[at]).all():
                    continue
        for j in range(skip, width):
            number = parse_number(cells[j], decimal)
            if number is None or not np.isfinite(number):
                if j and len(rows) > 1 and all(is_label("".join(c[j : j + 1])) for _, c in rows):
                    raise InputError(
                        f"row {line}, column {j + 1}: this column holds text ({cells[j]!r}). Only "
                        "the first column can be labels; encode this one as numbers, or drop it."
                    )
                raise _bad_cell(line, j, cells[j], at == 0 and not below_header, decimal)
            values[at, j - skip] = number
    return values


def _bad_cell(line: int, j: int, text: str, on_top: bool, decimal: str) -> InputError:
    problem = (
        f"{text!r} is not a finite number." if text else "the cell is empty. Write 0 for a zero."
    )
    if text and is_number(text) and parse_number(text, decimal) is None:
        problem = f"{text!r} does not use the decimal mark {decimal!r} of the rest (--decimal)."
    elif on_top and (is_label(text) or j == 0):
        problem += " If this row holds labels, pass --header (header=True in Python)."
    if j == 0 and (is_label(text) or on_top):
        problem += " If this column holds labels, pass --row-labels (row_labels=True in Python)."
    return InputError(f"row {line}, column {j + 1}: {problem}")
