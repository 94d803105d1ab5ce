"""Where a table is in a text: its delimiter, its header and its first row."""

from __future__ import annotations

from tarp_gpu.readers.guessing.clues import Expected, edges, is_value_or_empty, usual_width
from tarp_gpu.readers.guessing.delimiter import DELIMITERS, find_delimiter
from tarp_gpu.readers.guessing.header import (
    find_first_row,
    has_unheaded_row_names,
    starts_with_feature,
    starts_with_sample,
)
from tarp_gpu.readers.plans import Layout
from tarp_gpu.readers.rows import Row
from tarp_gpu.readers.text import Text

# The guess looks at this many lines that are not empty, or stops sooner after a few long ones.
_ENOUGH_LINES = 60
_ENOUGH_LONG_LINES = 4
_LONG_LINE = 1 << 16  # characters


def find_layout(text: Text, expected: Expected) -> Layout:
    lines = _first_lines(text)
    delimiter, rows = find_delimiter(text.path, lines, expected)
    if rows and not expected.may_have_header:
        return _without_header(text, delimiter, rows)
    table_rows = rows[find_first_row(rows, expected) :]
    if rows and (
        starts_with_sample(table_rows, expected) or starts_with_feature(table_rows, expected)
    ):
        return _without_header(text, delimiter, table_rows)
    if len(rows) < 2:
        message = f"{text.path} needs a header and at least one row below it."
        if any(line.count('"') % 2 for line in lines):
            message += " Is a quote not closed?"
        raise ValueError(message)

    header, *below = table_rows
    names = _headings(header, below, usual_width(rows))
    return Layout(
        text,
        delimiter,
        header_line=header.line,
        first_line=below[0].line,
        names=tuple(names),
        text_columns=(*_word_columns(below[-1], len(names)), *expected.asked_columns(names)),
    )


def _first_lines(text: Text) -> list[str]:
    lines: list[str] = []
    n_filled = 0
    n_long = 0
    for line in text:
        # Of the comments at the top, only the last may be a header.
        if n_filled == 1 and lines[-1].startswith("#") and line.startswith(("# ", "##")):
            lines[-1] = "\n"
            n_filled = 0
        lines.append(line)
        if line.strip(DELIMITERS + "\r\n"):
            n_filled += 1
        if len(line) > _LONG_LINE:
            n_long += 1
        if n_filled >= _ENOUGH_LINES or n_long >= _ENOUGH_LONG_LINES:
            break
    return lines


def _without_header(text: Text, delimiter: str, rows: list[Row]) -> Layout:
    first = rows[0]
    like_first = [row.fields for row in rows if len(row.fields) == len(first.fields)]
    width = max(map(_unpadded_width, like_first))
    return Layout(
        text,
        delimiter,
        header_line=None,
        first_line=first.line,
        names=("",) * width,
        text_columns=tuple(_word_columns(rows[-1], width)),
    )


def _headings(header: Row, below: list[Row], width: int) -> list[str]:
    """One for each column, where most rows have `width` fields."""
    names = [name.strip() for name in header.fields]
    if names[0] == "#" and len(names) == width + 1:  # as numpy.savetxt writes it
        names = names[1:]
    if len(names) == width - 1 and has_unheaded_row_names(names, below):
        names = ["", *names]
    return names[: _unpadded_width(names)]


def _unpadded_width(fields: list[str]) -> int:
    """Without the empty fields at the end of a row, but at least 1."""
    width = len(fields)
    while width > 1 and not fields[width - 1].strip():
        width -= 1
    return width


def _word_columns(row: Row, width: int) -> list[int]:
    """The columns in which this row has words. A wrong guess only costs time."""
    fields = row.fields[:width]
    return [j for j in edges(range(len(fields))) if not is_value_or_empty(fields[j])]
