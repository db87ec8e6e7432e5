"""Numbers and labels as people and spreadsheets spell them."""

from __future__ import annotations

import re
from collections.abc import Iterable

from pyomo_ginv.errors import InputError

_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
_SPELLINGS = {
    ".": re.compile(rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:,\d{{3}})+)(?:\.\d*)?|\.\d+){_EXPONENT}"),
    ",": re.compile(rf"[+-]?(?:\d+|[1-9]\d{{0,2}}(?:\.\d{{3}})+)(?:,\d+)?{_EXPONENT}"),
}
_GROUPING_SPACE = re.compile("(?<=\\d)['\u2019\u00a0\u202f](?=\\d{3}(?!\\d))")
_TRUTH = {"true": 1.0, "false": 0.0}
_MISSING = re.compile(r"[+-]?(nan|inf|infinity)|na|n/a|null|none|#n/a|#[\w/]+[!?]|-|\?|\.", re.I)
_FORMULA_START = ("=", "+", "-", "@", "\t", "\r")


def parse_number(text: str, decimal: str) -> float | None:
    text = _GROUPING_SPACE.sub("", text.replace("\u2212", "-"))
    if not _SPELLINGS[decimal].fullmatch(text):
        return _TRUTH.get(text.lower())
    digits = text.replace("," if decimal == "." else ".", "").replace(",", ".")
    return float(digits.lower().replace("d", "e"))


def is_number(text: str) -> bool:
    return parse_number(text, ".") is not None or parse_number(text, ",") is not None


def is_label(text: str) -> bool:
    """Whether this is a name, and neither a number nor a stand-in for a missing one."""
    return bool(text) and not is_number(text) and not _MISSING.fullmatch(text)


def decimal_mark(cells: Iterable[tuple[int, str]], delimiter: str) -> str:
    """Tell decimal points from decimal commas, given (line, text) for each cell."""
    doubtful = None
    for line, text in cells:
        if "." in text or "," in text:
            point, comma = parse_number(text, "."), parse_number(text, ",")
            if (point is None) != (comma is None):
                return "." if comma is None else ","
            if point is not None and ("," in text or delimiter == ";"):
                doubtful = doubtful or (line, text, point, comma)
    if doubtful is not None:
        line, text, point, comma = doubtful
        raise InputError(
            f"line {line}: {text!r} is {point:g} with a decimal point but {comma:g} with a decimal "
            "comma. Say which: --decimal . or --decimal , (decimal= in Python)."
        )
    return "."


def protect_label(label: str) -> str:
    """Keep a spreadsheet from running a label in a text file as a formula."""
    return f"'{label}" if label.lstrip("'").startswith(_FORMULA_START) else label


def restore_label(text: str) -> str:
    return (
        text[1:] if text.startswith("'") and text.lstrip("'").startswith(_FORMULA_START) else text
    )
