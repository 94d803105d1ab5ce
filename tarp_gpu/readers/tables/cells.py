"""What the text in a table's cell means: a number, a gap, or a heading."""

from __future__ import annotations

import re
import unicodedata

import numpy as np

_TCGA = ("[not available]", "[not applicable]", "[not evaluated]", "[unknown]", "'--")
MISSING = frozenset({"", "na", "n/a", "nan", "null", "#n/a", "<na>", ".", "?", *_TCGA})
# As labels, "none" and "-" are classes.
_SPELLED = dict.fromkeys(MISSING | {"none", "-"}, np.nan) | {"true": 1.0, "false": 0.0}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?(nan|inf|infinity)")
_SEPARATED = re.compile(r"[+-]?(\d{1,3}([\s.,']\d{3})+([.,]\d+)?|\d*,\d+)")
_DECIMAL_HEADING = re.compile(r"(-?\d+)[.,](\d*?)0*")
_SAMPLE_HEADING = re.compile(r"iid|id|name|rownames?|(sample|subject|patient)(id|name)?")
_INDEX_HEADING = re.compile(r"(?i:|index|fid|unnamed: 0|.*[\W_]id)|.*[a-z]I[Dd]")
_SUMMARIES = {"total", "totals", "grand total", "subtotal", "sum", "mean", "average"}
_PUNCTUATION = re.compile(r"[\s_.#<>-]")


def fold(name: str) -> str:
    """A heading without what programs and people change in it.

    That is its letter case, stray spaces, a comment sign, the way accents are stored, and the
    spelling of a number: 1100, 1100.0 and 1100,0 are one wavelength.
    """
    name = " ".join(name.split()).casefold()
    name = name.lstrip("# ") or name
    if parts := _DECIMAL_HEADING.fullmatch(name):
        return f"{parts[1]}.{parts[2]}".rstrip(".")
    return composed(name)


def composed(text: str) -> str:
    """macOS stores an accent apart from its letter."""
    return text if text.isascii() else unicodedata.normalize("NFC", text)


def bare(heading: str) -> str:
    """For comparing with the headings that tools use: `Sample_ID` is `sampleid`."""
    return _PUNCTUATION.sub("", heading.lower())


def heads_samples(heading: str) -> bool:
    """Whether this heading means sample names, wherever its column is."""
    return not heading[-1:].isdigit() and bool(_SAMPLE_HEADING.fullmatch(bare(heading)))


def heads_index(heading: str) -> bool:
    """Whether it does above the first column. Elsewhere, `index` may well be a measurement."""
    return bool(_INDEX_HEADING.fullmatch(heading))


def is_summary(name: str) -> bool:
    """Whether a row of this name is a spreadsheet's total or average."""
    return name.lower().rstrip(":") in _SUMMARIES


def is_missing_label(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def is_word(cell: str, decimal: str) -> bool:
    """1,234.5 is no word, though it is not read as a number."""
    is_unread = number(cell, decimal) is None and not _SEPARATED.fullmatch(cell)
    return is_unread or cell.lower() in ("true", "false")


def is_value(cell: str) -> bool:
    """A number with either decimal mark, TRUE, FALSE or NA: what a header seldom has."""
    return bool(cell.strip()) and number(cell.replace(",", "."), ".") is not None


def number(cell: str, decimal: str) -> float | None:
    """NaN if the cell is missing, and None if it is not a number."""
    text = cell.strip().replace("\N{MINUS SIGN}", "-").lower()
    if text in _SPELLED:
        return _SPELLED[text]
    if decimal == "," and "." in text:  # It may separate thousands.
        return None
    text = text.replace(decimal, ".")
    return float(text) if _NUMBER.fullmatch(text) else None


def spell(value: object) -> str:
    """The text for a value from a file that has types."""
    if value is None or value != value:
        return ""
    if isinstance(value, bool | np.bool_):
        return "TRUE" if value else "FALSE"
    if isinstance(value, float | np.floating):
        return repr(float(value)).removesuffix(".0")
    return str(value).strip()
