"""Which mark in a table's numbers is the decimal one, and which separates thousands."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import islice

from tarp_gpu.readers.tables.rows import Layout

_SEARCHED_CELLS = 1 << 20
_PLAIN_SEPARATORS = "'\N{RIGHT SINGLE QUOTATION MARK}\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}"
_OTHER = {".": ",", ",": "."}
# These search a row's cells, each with a NUL at either end.
_LEAD = r"[+-]?[1-9]\d{0,2}"
_TWO_READINGS = rf"\0 *({_LEAD}[.,]\d{{3}}) *(?=\0)"  # 1,234 or 1.234
_ONE_READING = rf"(?!{_TWO_READINGS})\0 *[+\N{{MINUS SIGN}}-]?\d*([.,])\d+(?:[eE][+-]?\d+)? *(?=\0)"
_GROUPED = rf"\0 *{_LEAD}([.,])\d{{3}}(?:(?:\1\d{{3}})+|(?:\1\d{{3}})*(?!\1)[.,]\d+) *(?=\0)"


def find_decimal(layout: Layout, ignored: Sequence[int], given: str | None) -> str:
    """The usual mark in the first row whose numbers can be read in only one way.

    A `given` mark holds unless that row has only the other, as one option serves several files.
    """
    doubtful, european = None, layout.delimiter == ";"
    whole: set[int] = set()
    for count, (line, fields) in enumerate(layout.rows()):
        if count * len(fields) > _SEARCHED_CELLS and not (doubtful or european):
            break
        for j in ignored:
            fields[j] = ""
        row = "\0".join(["", *fields, ""])
        if "," not in row and "." not in row:
            continue
        if marks := [match[2] for match in islice(re.finditer(_ONE_READING, row), 1000)]:
            return given if given and given in row else max(".,", key=marks.count)
        if grouped := re.search(_GROUPED, row):
            return _OTHER[grouped[1]]
        if doubtful:
            continue
        # A point is a decimal one, unless semicolons suggest a country where it is not, or one
        # column has both 870 and 1.250: what drops the zeros of one would drop those of the other.
        found = [cell for cell in re.findall(_TWO_READINGS, row) if "," in cell or european]
        if layout.delimiter != ",":
            whole.update(j for j, cell in enumerate(fields) if cell.isdecimal() and cell != "0")
            found += [fields[j] for j in whole if re.fullmatch(rf"{_LEAD}\.\d\d0", fields[j])]
        doubtful = (line, found[0]) if found else None
    if doubtful and not given:
        raise ValueError(
            f"{layout.text.path}, line {doubtful[0]}: {doubtful[1]!r} may have a decimal mark or a "
            "thousands separator. Give the decimal mark with --decimal."
        )
    return given or "."


class Thousands:
    """Removes thousands separators, and remembers whether any could be nothing else."""

    def __init__(self, decimal: str, delimiter: str, enabled: bool = True) -> None:
        self.example, self.is_certain = "", False
        self._marks = (_OTHER[decimal] + _PLAIN_SEPARATORS) * enabled
        self._decimal, self._delimiter = decimal, delimiter

    def __call__(self, text: str, gap: str) -> str:
        """For cells that have this between them."""
        for mark in (mark for mark in self._marks if mark != gap and mark in text):
            inside, point = f"[^{re.escape(gap)}]", re.escape(self._decimal)
            number = rf"{_LEAD}(?:({re.escape(mark)})\d{{3}})+(?:{point}\d+)?"
            text = re.sub(rf"(?<!{inside}) *{number} *(?!{inside})", self._plain, text)
        return text

    def _plain(self, found: re.Match[str]) -> str:
        cell, mark = found[0].strip(), found[1]
        self.example = self.example or cell
        # A spreadsheet that has commas between its cells has none as a decimal mark.
        self.is_certain = (
            self.is_certain or mark == self._delimiter or not re.match(_TWO_READINGS, f"\0{cell}\0")
        )
        return cell.replace(mark, "")
