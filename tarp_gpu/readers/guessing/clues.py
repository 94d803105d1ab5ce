"""What the caller expects of a text table, and what its first rows show."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

from tarp_gpu.readers.cells import is_value
from tarp_gpu.readers.headings import fold
from tarp_gpu.readers.rows import Row, multiline_fields

T = TypeVar("T")

EDGE = 100  # cells at either end of a row, where its words and known headings usually are
_MOST_ASKED_COLUMNS = 8  # whose text is kept because their headings are expected
_MOST_COUNTED_FIELDS = 20  # of a row, so that one very long row cannot outweigh the others


@dataclass(frozen=True)
class Expected:
    """What the caller knows of a table, which tells a header from a title or a first row."""

    headings: Sequence[str] = ()  # some that it may have
    samples: Collection[str] = frozenset()  # If any are given, it may have no header.
    features: Sequence[str] = ()  # a model's. If its rows start with them, it may have none too.
    may_have_header: bool = True
    plink: bool = False  # Tabs and spaces may be mixed.

    @cached_property
    def _folded_headings(self) -> set[str]:
        return {"fid", "iid", *map(fold, edges(self.headings))}

    @cached_property
    def _features(self) -> set[str]:
        return set(self.features)

    def has_heading_in(self, fields: Sequence[str]) -> bool:
        """Whether a row has expected headings, as the header would.

        Beside values it needs about half of them, as one alone may start a row of a table on its
        side.
        """
        is_expected = [fold(field) in self._folded_headings for field in edges(fields)]
        if not has_value(fields[1:]):
            return any(is_expected)
        most_possible = min(len(is_expected), len(edges(self.headings))) - 1
        return 2 * sum(is_expected[1:]) >= max(1, most_possible)

    def is_row_of_feature(self, fields: Sequence[str]) -> bool:
        """Whether a row starts with a feature's name, or has only one, beside other values."""
        texts = [field.strip() for field in edges(fields)]
        named = [text for text in texts if text in self._features]
        if len(named) != 1 and texts[0] not in named:
            return False
        return any(is_value(text) and text not in self._features for text in texts)

    def has_sample_in(self, fields: Sequence[str]) -> bool:
        return any(field.strip() in self.samples for field in edges(fields))

    def asked_columns(self, names: Sequence[str]) -> list[int]:
        """The first few columns near either end that have expected headings."""
        if len(self.headings) >= EDGE:  # So many are a model's features, which are numbers.
            return []
        asked = [j for j in edges(range(len(names))) if fold(names[j]) in self._folded_headings]
        return asked[:_MOST_ASKED_COLUMNS]


def edges(fields: Sequence[T]) -> Sequence[T]:
    """All of a short row, and the two ends of a long one."""
    if len(fields) <= 2 * EDGE:
        return fields
    return [*fields[:EDGE], *fields[-EDGE:]]


def has_value(fields: Sequence[str]) -> bool:
    return any(map(is_value, edges(fields)))


def is_value_or_empty(field: str) -> bool:
    return is_value(field) or not field.strip()


def usual_width(rows: list[Row]) -> int:
    """The width that holds most of the fields in the later rows, which no title can be among."""
    widths = [len(row.fields) for row in rows if not multiline_fields(row.fields)]
    if not widths:
        return len(rows[0].fields)
    rows_of_width = Counter(widths[len(widths) // 2 :])

    def weight(width: int) -> int:
        return rows_of_width[width] * min(width, _MOST_COUNTED_FIELDS)

    widest_first = sorted(rows_of_width, reverse=True)  # which wins a tie
    return max(widest_first, key=weight)
