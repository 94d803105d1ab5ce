"""Working out the shape of a text table: its delimiter and its header."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

from tarp_gpu.readers.tables.cells import fold, heads_samples, is_value, is_word
from tarp_gpu.readers.tables.rows import Layout, Row, Text, broken, split

_DELIMITERS = "\t;,| "  # in order of preference, as a comma may also be a decimal mark
_SAMPLE_ROWS = 60
_LONG_LINE = 1 << 16  # Four such lines are sample enough.
_EDGE = 100  # cells at either end of a row, where its words and known headings usually are
_MOST_AS_TEXT = 8


@dataclass(frozen=True)
class Expected:
    """What the caller knows of a table, which tells a header from a title or a first row."""

    headings: Sequence[str] = ()  # some that it may have
    samples: Collection[str] = frozenset()  # If any are given, it may have no header.
    header: bool = True  # False if it certainly has none
    plink: bool = False  # Tabs and spaces may be mixed.

    @cached_property
    def _folded(self) -> set[str]:
        return {"fid", "iid", *map(fold, _ends(self.headings))}

    def is_named_in(self, fields: Sequence[str]) -> bool:
        """A lone heading beside values may be in a row of a table on its side."""
        found = [fold(field) in self._folded for field in _ends(fields)]
        if not _has_value(fields[1:]):
            return any(found)
        return 2 * sum(found[1:]) >= max(1, min(len(found), len(_ends(self.headings))) - 1)

    def columns_in(self, names: Sequence[str]) -> list[int]:
        """Those near either end that are asked for by name, unless that is nearly all."""
        ends = _ends(range(len(names))) if len(self.headings) < _EDGE else ()
        return [j for j in ends if fold(names[j]) in self._folded][:_MOST_AS_TEXT]

    def has_sample_in(self, fields: Sequence[str]) -> bool:
        return any(field.strip() in self.samples for field in _ends(fields))


def find_layout(text: Text, expected: Expected) -> Layout:
    lines = _first_lines(text)
    delimiter, rows = _find_delimiter(text, lines, expected)
    start = _header_index(rows, expected) if expected.header else 0
    if rows and (not expected.header or _is_data(rows[start:], expected)):
        line, fields = rows[start]
        width = max(len(_without_padding(f)) for _, f in rows[start:] if len(f) == len(fields))
        return Layout(text, delimiter, None, line, [""] * width, _worded(rows[start:], width))
    if len(rows) < 2:
        quote = " Is a quote not closed?" * any(line.count('"') % 2 for line in lines)
        raise ValueError(f"{text.path} needs a header and at least one row below it.{quote}")

    (line, heading), below = rows[start], rows[start + 1 :]
    names, width = [name.strip() for name in heading], _usual_width(rows)
    if names[0] == "#" and len(names) == width + 1:  # as numpy.savetxt writes it
        names.pop(0)
    if len(names) == width - 1 and _has_row_names(names, [fields for _, fields in below]):
        names = ["", *names]
    names = _without_padding(names)
    as_text = [*_worded(below, len(names)), *expected.columns_in(names)]
    return Layout(text, delimiter, line, below[0][0], names, as_text)


def _first_lines(text: Text) -> list[str]:
    lines: list[str] = []
    filled = long = 0
    for line in text:
        # Of the comments at the top, only the last may be a header.
        if filled == 1 and lines[-1].startswith("#") and line.startswith(("# ", "##")):
            lines[-1], filled = "\n", 0
        lines.append(line)
        filled += bool(line.strip(_DELIMITERS + "\r\n"))
        long += len(line) > _LONG_LINE
        if filled >= _SAMPLE_ROWS or long >= 4:
            break
    return lines


def _find_delimiter(text: Text, lines: list[str], expected: Expected) -> tuple[str, list[Row]]:
    def sample(delimiter: str) -> list[Row]:
        try:
            rows = list(split(text.path, lines, delimiter))
        except ValueError:  # With the wrong delimiter, one field may be a whole long line.
            return []
        return [row for row in rows if any(map(str.strip, row[1]))]

    samples = {mark: sample(mark) for mark in _DELIMITERS if any(mark in line for line in lines)}
    best = max(samples, key=lambda mark: _agreement(samples[mark], mark, expected), default="\t")
    if expected.plink and (best == "\t" or not expected.header):
        spaced = sample(" ")
        widths = {len(fields) for _, fields in spaced}
        if len(widths) == 1 and min(widths) > 1:
            return " ", spaced
    rows = samples.get(best, [])
    if best not in samples or (rows and _is_one_column(rows)):
        return "\t", sample("\t")
    return best, rows


def _agreement(rows: list[Row], delimiter: str, expected: Expected) -> tuple[int, ...]:
    """How well a delimiter explains the sample: a header that it splits, and rows of one width."""
    if not rows or (width := _usual_width(rows)) < 2:
        return (0,) * 4
    heading = rows[_header_index(rows, expected)][1]
    has_words = any(re.search(r"[^\d\s.,;eE+-]", field) for field in heading)
    # A wrong delimiter leaves the right one inside the fields.
    fits = len(heading) >= max(2, width - 1) and has_words and not re.search('[\t;]| "', heading[0])
    clean = not any(other in field for other in "\t;" for field in rows[-1][1][:50])
    return fits and delimiter != " ", clean, fits, sum(len(fields) == width for _, fields in rows)


def _usual_width(rows: list[Row]) -> int:
    """The width that holds most of the fields in the later rows, which no title can be among."""
    whole = [fields for _, fields in rows if not broken(fields)] or [rows[0][1]]
    counts = Counter(map(len, whole[len(whole) // 2 :]))
    return max(counts, key=lambda width: (counts[width] * min(width, 20), width))


def _is_one_column(rows: list[Row]) -> bool:
    """One heading, above values such as `1,5` or `not ill` that only seem to be two fields."""
    (_, heading), *below = rows
    if len(heading) > 1 or any(len(fields) > 2 for _, fields in below):
        return False
    firsts = [fields[0] for _, fields in below]
    if all(re.fullmatch(r"[+-]?\d+", field) for _, fields in below for field in fields):
        return firsts != [str(i + 1) for i in range(len(firsts))]  # R's own row numbers
    return len(set(firsts)) < len(firsts)


def _header_index(rows: list[Row], expected: Expected) -> int:
    """The first row that is about as full as the table is wide. Those above it are a title."""
    if len(rows) < 2:
        return 0
    width, wide = _usual_width(rows), []
    for index, (_, fields) in enumerate(rows[:-1]):
        # R's header lacks one field, but then the row below it is whole.
        fits = len(fields) >= width or len(fields) == width - 1 < len(rows[index + 1][1])
        if fits and len(fields) - fields.count("") >= max(2, width // 2):
            wide.append(index)
            if (
                expected.is_named_in(fields)
                and _are_distinct(fields)
                and not _is_title(rows[index:])
            ):
                return index
            if expected.has_sample_in(fields) and len(wide) > 1:
                break
    for index in wide:
        fields = rows[index][1]
        certain = expected.is_named_in(fields) and heads_samples(fields[0])
        if certain or expected.has_sample_in(fields) or not _is_title(rows[index:]):
            return index
    return 0


def _is_title(rows: list[Row]) -> bool:
    """A title can be as wide as a header, but then a header follows it, above numbers."""
    if len(rows) < 3:
        return False
    heading, below = rows[1][1], [fields for _, fields in rows[2:12]]
    if len(heading) < 2 or _has_value(heading) or not _are_distinct(heading):
        return False
    columns = zip(*(fields[-min(len(heading), _EDGE) :] for fields in below), strict=False)
    return any(all(map(_is_figure, column)) and _has_digit(column) for column in columns)


def _is_data(rows: list[Row], expected: Expected) -> bool:
    """Whether the first row is that of a sample, in a file that needs no header."""
    first, *below = (fields for _, fields in rows)
    if not expected.samples or expected.is_named_in(first) or any(map(heads_samples, first[:2])):
        return False
    if not first[0].strip() or (below and len(first) < len(below[0])):
        return False
    columns = list(zip(*below, strict=False))
    across, *down = (
        2 * sum(field.strip() in expected.samples for field in set(fields)) > max(4, len(fields))
        for fields in (first, *columns[:2])
    )
    if across and not any(down):
        return False  # the header of a table on its side
    pairs = list(zip(first, columns, strict=False))[1:]
    if any(
        not _is_figure(top) and all(map(_is_figure, rest)) for top, rest in pairs[len(pairs) > 1 :]
    ):
        return False
    recurs = any(top in rest for top, rest in pairs)
    return expected.has_sample_in(first[:2]) or _has_value(first[1:] or first) or recurs


def _has_row_names(names: list[str], below: list[list[str]]) -> bool:
    """R writes no heading above its row names. A stray delimiter in every row looks much alike."""
    distinct = len({fields[0] for fields in below}) == len(below)
    first, second = [*below[0], ""][:2]
    headed = heads_samples(names[0]) and is_word(first, ".") and not is_word(second, ".")
    return distinct and not headed and any(fields[-1].strip() for fields in below)


def _worded(rows: list[Row], width: int) -> list[int]:
    """Which columns hold words, going by the last row of the sample. It only affects speed."""
    fields = rows[-1][1][:width]
    return [j for j in _ends(range(len(fields))) if not _is_figure(fields[j])]


def _without_padding(fields: list[str]) -> list[str]:
    return fields[: next((j for j in range(len(fields), 1, -1) if fields[j - 1].strip()), 1)]


def _are_distinct(fields: Sequence[str]) -> bool:
    """As headings are, give or take a mistake."""
    return len(set(_ends(fields))) >= len(_ends(fields)) - (len(fields) > 3)


def _has_value(fields: Sequence[str]) -> bool:
    return any(map(is_value, _ends(fields)))


def _has_digit(fields: Sequence[str]) -> bool:
    return any(map(str.isdigit, "".join(fields)))


def _is_figure(field: str) -> bool:
    return is_value(field) or not field.strip()


def _ends(fields: Sequence) -> Sequence:
    return fields if len(fields) <= 2 * _EDGE else [*fields[:_EDGE], *fields[-_EDGE:]]
