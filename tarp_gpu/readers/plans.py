"""What `guessing/` decides about a file. Parsing, turning and joining follow these plans."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from tarp_gpu.readers.text import Text


class FileFormat(Enum):
    PARQUET = auto()
    H5AD = auto()
    WORKBOOK = auto()
    TEXT = auto()


class Dialect(Enum):
    """The kinds of text table, by the lines that they have around the table itself."""

    PLAIN = auto()
    BED = auto()
    GCT = auto()
    GEO = auto()
    TASSEL = auto()


@dataclass(frozen=True)
class Layout:
    """Where a table is in a text, and how its rows split. Lines are numbered from 1."""

    text: Text
    delimiter: str  # a space stands for any run of spaces and tabs
    header_line: int | None
    first_line: int  # from which the rows below the header are read
    names: tuple[str, ...]  # a column without a heading has ""
    text_columns: tuple[int, ...]  # those whose text is likely to be wanted


@dataclass(frozen=True)
class Marks:
    """How a text table writes its numbers."""

    decimal: str  # "." or ","
    is_given: bool  # The user named this decimal mark.
    has_thousands: bool = True  # What looks like a thousands separator is removed.

    @property
    def other(self) -> str:
        """Whichever of the point and the comma is not the decimal mark."""
        return "," if self.decimal == "." else "."


@dataclass(frozen=True)
class Turn:
    """How to put a table on its side. Rows and columns that are not listed are left out."""

    rows: Sequence[int]  # those that become columns
    names: Sequence[str]  # the heading that each of them gets
    columns: Sequence[int]  # those that become rows


@dataclass(frozen=True)
class Key:
    """The columns of a sheet that say which sample a row is about."""

    column: int  # the samples' names
    family: int | None = None  # their FIDs


@dataclass(frozen=True)
class Clash:
    """Names that differ only in their spelling, with more than one on a side."""

    features: Sequence[str]  # a model's
    names: Sequence[str]  # those of new data


@dataclass(frozen=True, eq=False)
class FeatureMatch:
    """Where a model's features are among the names of new data."""

    positions: np.ndarray  # (p,): each feature's place among the names, or -1
    respelled: Sequence[int]  # the features that have another spelling there
    clashes: Sequence[Clash]

    @property
    def absent(self) -> np.ndarray:
        """The features that have no match."""
        return np.flatnonzero(self.positions < 0)
