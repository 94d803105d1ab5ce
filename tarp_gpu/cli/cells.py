"""What the text in a table's cell means: a number, a gap, or a heading."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

_MISSING = {"", "na", "n/a", "nan", "null", "#n/a", ".", "?"}
_MISSING_NUMBERS = _MISSING | {"none", "-"}  # as labels, these two are classes
_USUAL_GAPS = dict.fromkeys(("", "NA"), "nan")
_SAMPLE_HEADING = re.compile(r"iid|id|name|rownames?|(sample|subject|patient)(id|name)?")
_INDEX_HEADING = re.compile(r"(?i:|index|fid|unnamed: 0|.*[\W_]id)|.*[a-z]I[Dd]")


def fold(name: str) -> str:
    """A heading without its letter case, stray spaces, and way of storing accents."""
    return unicodedata.normalize("NFC", " ".join(name.split()).casefold())


def heads_samples(heading: str) -> bool:
    """Whether this heading means sample names, wherever its column is."""
    return bool(_SAMPLE_HEADING.fullmatch(re.sub(r"[\s_.#-]", "", heading.lower())))


def heads_index(heading: str) -> bool:
    """Whether it does above the first column. Elsewhere, `index` may well be a measurement."""
    return bool(_INDEX_HEADING.fullmatch(heading))


def is_missing_label(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def is_word(cell: str, decimal: str) -> bool:
    return number(cell, decimal) is None or cell.lower() in ("true", "false")


def number(cell: str, decimal: str) -> float | None:
    """NaN if the cell is missing, and None if it is not a number."""
    text = cell.strip().replace("\N{MINUS SIGN}", "-").lower()
    if text in _MISSING_NUMBERS:
        return np.nan
    if _misleads_float(text, decimal):
        return None
    try:
        return float(text.replace(decimal, "."))
    except ValueError:
        return {"true": 1.0, "false": 0.0}.get(text)


def plain_numbers(cells: Sequence[str], decimal: str) -> np.ndarray | None:
    """What `number` gives for a whole row, several times faster; None if any cell is unusual."""
    joined = "\0".join(cells)
    if not _misleads_float(joined, decimal):
        plain = cells if decimal == "." else joined.replace(",", ".").split("\0")
        with suppress(ValueError):
            return np.fromiter(map(float, map(_USUAL_GAPS.get, plain, plain)), float, len(cells))
    return None


def _misleads_float(text: str, decimal: str) -> bool:
    """`float` would take 1_2 for twelve, and a thousands point for a decimal one."""
    return "_" in text or (decimal == "," and "." in text)
