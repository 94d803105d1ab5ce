"""Thousands separators in the numbers of a text table."""

from __future__ import annotations

import re
from typing import NamedTuple

from tarp_gpu.readers.plans import Marks

FIRST_GROUP = r"[+-]?[1-9]\d{0,2}"  # the digits before the first separator
TWO_READINGS = rf"{FIRST_GROUP}[.,]\d{{3}}"  # 1,234 or 1.234, whose mark may be the decimal one

_NEVER_DECIMAL = "'\N{RIGHT SINGLE QUOTATION MARK}\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}"


class Separated(NamedTuple):
    """What a table showed of thousands separators."""

    example: str  # the first number that had one
    is_certain: bool  # Some number had one that could be nothing else.


class SeparatorRemover:
    """Removes thousands separators from numbers, and remembers what it has seen of them."""

    def __init__(self, marks: Marks, delimiter: str) -> None:
        self._separators = marks.other + _NEVER_DECIMAL if marks.has_thousands else ""
        self._decimal = marks.decimal
        self._delimiter = delimiter
        self._example = ""
        self._is_certain = False

    @property
    def seen(self) -> Separated | None:
        return Separated(self._example, self._is_certain) if self._example else None

    def remove(self, text: str, joiner: str) -> str:
        """`text` is some cells with the character `joiner` between them."""
        for separator in self._separators:
            if separator != joiner and separator in text:
                text = re.sub(self._cell_pattern(separator, joiner), self._without_separator, text)
        return text

    def _cell_pattern(self, separator: str, joiner: str) -> str:
        """Matches a whole cell that is a number with this separator."""
        later_groups = rf"(?:(?P<separator>{re.escape(separator)})\d{{3}})+"
        fraction = rf"(?:{re.escape(self._decimal)}\d+)?"
        within_cell = f"[^{re.escape(joiner)}]"
        return rf"(?<!{within_cell}) *{FIRST_GROUP}{later_groups}{fraction} *(?!{within_cell})"

    def _without_separator(self, match: re.Match[str]) -> str:
        cell = match[0].strip()
        separator = match["separator"]
        if not self._example:
            self._example = cell
        if not self._is_certain:
            # A spreadsheet that has commas between its cells has none as a decimal mark.
            self._is_certain = separator == self._delimiter or not re.fullmatch(TWO_READINGS, cell)
        return cell.replace(separator, "")
