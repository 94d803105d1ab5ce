"""What the text in a table's cell means: a number, a gap or a word."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

WORD = np.inf  # stands for a cell that is not a number. Like infinity, it can never be fitted

_TCGA_GAPS = ("[not available]", "[not applicable]", "[not evaluated]", "[unknown]", "'--")
_GAPS = frozenset({"", "na", "n/a", "nan", "null", "#n/a", "<na>", ".", "?", "--", *_TCGA_GAPS})
_GAPS_AMONG_NUMBERS = _GAPS | {"none", "-"}  # Among labels, these two are classes.
_BOOLEANS = {"true": 1.0, "false": 0.0}
_SPELLED_VALUES = dict.fromkeys(_GAPS_AMONG_NUMBERS, np.nan) | _BOOLEANS
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?(nan|inf|infinity)")
# With thousands separators, or with a decimal comma.
_SEPARATED_NUMBER = re.compile(r"[+-]?(\d{1,3}([\s.,']\d{3})+([.,]\d+)?|\d*,\d+)")


def number(cell: str, decimal: str) -> float | None:
    """The cell's value: NaN if it is missing, and None if it is not a number."""
    text = cell.strip().replace("\N{MINUS SIGN}", "-").lower()
    if text in _SPELLED_VALUES:
        return _SPELLED_VALUES[text]
    if decimal == "," and "." in text:  # It may separate thousands.
        return None
    text = text.replace(decimal, ".")
    return float(text) if _NUMBER.fullmatch(text) else None


def parse_cells(cells: Sequence[str], decimal: str) -> np.ndarray:
    """A float for each cell, with `WORD` where it is not a number. Slow, but takes any text."""
    value_of = {}
    for cell in set(cells):
        value = number(cell, decimal)
        value_of[cell] = WORD if value is None else value
    return np.array([value_of[cell] for cell in cells], dtype=float)


def is_missing_label(cell: str) -> bool:
    return cell.strip().lower() in _GAPS


def is_word(cell: str, decimal: str) -> bool:
    """TRUE is a word, though it is read as a number. 1,234.5 is none, though it is not read."""
    if cell.lower() in _BOOLEANS:
        return True
    return number(cell, decimal) is None and not _SEPARATED_NUMBER.fullmatch(cell)


def is_value(cell: str) -> bool:
    """A number with either decimal mark, TRUE, FALSE or NA: what a header seldom has."""
    return bool(cell.strip()) and number(cell.replace(",", "."), ".") is not None


def has_digit(text: str) -> bool:
    return any(map(str.isdigit, text))


def composed(text: str) -> str:
    """With each accent joined to its letter. macOS stores them apart."""
    return text if text.isascii() else unicodedata.normalize("NFC", text)


def spell(value: object) -> str:
    """The text for a value from a file that has types. It is empty for None and NaN."""
    if value is None or value != value:
        return ""
    if isinstance(value, bool | np.bool_):
        return "TRUE" if value else "FALSE"
    if isinstance(value, float | np.floating):
        return repr(float(value)).removesuffix(".0")
    return str(value).strip()
