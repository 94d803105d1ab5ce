"""Which mark in a table's numbers is the decimal one, and whether the other separates thousands."""

from __future__ import annotations

import re
from itertools import islice

from tarp_gpu.readers.formats.thousands import FIRST_GROUP, TWO_READINGS, Separated
from tarp_gpu.readers.headings import heads_index, heads_samples
from tarp_gpu.readers.plans import Layout, Marks
from tarp_gpu.readers.rows import read_rows

_SEARCHED_CELLS = 1 << 20  # after which the search ends, unless there is cause for doubt
_COUNTED_MARKS = 1000  # of one row, to find its usual one

# These search a row's cells, each with a NUL at either end.
_EITHER_WAY = re.compile(rf"\0 *({TWO_READINGS}) *(?=\0)")
_DECIMAL = re.compile(  # 0,5 or 1.25e3
    rf"(?!{_EITHER_WAY.pattern})"
    r"\0 *[+\N{MINUS SIGN}-]?\d*(?P<mark>[.,])\d+(?:[eE][+-]?\d+)? *(?=\0)"
)
_MORE_GROUPS = r"(?:(?P=separator)\d{3})"
_GROUPED = re.compile(  # 1,234,567 or 1,234.5
    rf"\0 *{FIRST_GROUP}(?P<separator>[.,])\d{{3}}"
    rf"(?:{_MORE_GROUPS}+|{_MORE_GROUPS}*(?!(?P=separator))[.,]\d+) *(?=\0)"
)

_ENDS_IN_ZERO = re.compile(rf"{FIRST_GROUP}\.\d\d0")  # a whole cell such as 1.250


def find_marks(layout: Layout, given: str | None) -> Marks:
    """`given` is the decimal mark that the user named, if any."""
    if layout.text.is_worksheet:  # Its numbers have types, and were spelled with points.
        return Marks(given or ".", is_given=bool(given))
    decimal = _find_decimal(layout, given)
    return Marks(decimal, is_given=decimal == given)


def separates_thousands(marks: Marks, separated: Separated) -> bool:
    """Whether what parsing took for thousands separators really were such.

    A stray 1.234 among decimal commas is no number, unless the user has named the decimal mark.
    """
    return separated.is_certain or marks.is_given


def _find_decimal(layout: Layout, given: str | None) -> str:
    """The mark of the first row whose numbers can be read in only one way."""
    is_european = layout.delimiter == ";"
    name_columns = _name_columns(layout)
    whole_columns: set[int] = set()  # those that have had a whole number
    doubt = None
    for rows_read, (line, fields) in enumerate(read_rows(layout)):
        if rows_read * len(fields) > _SEARCHED_CELLS and not (doubt or is_european):
            break
        for column in name_columns:
            fields[column] = ""
        joined = "\0".join(["", *fields, ""])
        if "," not in joined and "." not in joined:
            continue
        decimal = _evident_decimal(joined, given)
        if decimal:
            return decimal
        if doubt:
            continue
        # A point is a decimal one, unless semicolons suggest a country where it is not.
        doubtful = [cell for cell in _EITHER_WAY.findall(joined) if "," in cell or is_european]
        if layout.delimiter != ",":
            # Or one column has 870 and 1.250: what drops the zeros of one would drop the other's.
            whole_columns.update(_whole_number_columns(fields))
            doubtful += [fields[j] for j in whole_columns if _ENDS_IN_ZERO.fullmatch(fields[j])]
        if doubtful:
            doubt = f"line {line}: {doubtful[0]!r}"
    if doubt and not given:
        raise ValueError(
            f"{layout.text.path}, {doubt} may have a decimal mark or a "
            "thousands separator. Give the decimal mark with --decimal."
        )
    return given or "."


def _name_columns(layout: Layout) -> list[int]:
    """Names such as 1.10 say nothing of the numbers."""
    columns = [j for j, name in enumerate(layout.names) if heads_samples(name)]
    if heads_index(layout.names[0]):
        columns.append(0)
    return columns


def _evident_decimal(joined: str, given: str | None) -> str | None:
    """The decimal mark, if this row shows it.

    A `given` mark holds unless the row has only the other, as one option serves several files.
    """
    marks = [match["mark"] for match in islice(_DECIMAL.finditer(joined), _COUNTED_MARKS)]
    if marks:
        if given and given in joined:
            return given
        return "," if marks.count(",") > marks.count(".") else "."
    grouped = _GROUPED.search(joined)
    if grouped:
        return "." if grouped["separator"] == "," else ","
    return None


def _whole_number_columns(fields: list[str]) -> list[int]:
    return [j for j, cell in enumerate(fields) if cell.isdecimal() and cell != "0"]
