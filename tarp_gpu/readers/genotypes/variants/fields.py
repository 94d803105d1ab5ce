"""The fields that name variants, handled in bulk: millions of lines make no Python objects."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tarp_gpu.readers.genotypes.variants.hashing import WORD_BYTES, hash_ranges, key_of
from tarp_gpu.readers.genotypes.variants.tidy import (
    CHROMOSOME,
    COUNTED,
    ID,
    N_FIELDS,
    OTHER,
    POSITION,
    UNKNOWN_POSITION,
)

NEWLINE = ord("\n")
SPACE = ord(" ")  # every byte up to this one is taken as white space
_TAB = ord("\t")
_PADDING = b"?" * WORD_BYTES  # hashing reads a whole word, even at the end of the text

NO_PLACE = 0  # the place key of a variant whose position is unknown
_UNKNOWN_POSITION_KEY = key_of(UNKNOWN_POSITION)

_CHROMOSOME_PREFIX = re.compile(rb"^(CHROMOSOME|CHROM|CHR)?_?0*(?=.)")
_PLINK_NUMBERS = {
    b"X": b"23",
    b"Y": b"24",
    b"XY": b"25",
    b"PAR1": b"25",
    b"PAR2": b"25",
    b"M": b"26",
    b"MT": b"26",
}
_CACHED_CHROMOSOMES = 1 << 12  # bounds the cache, as an assembly may have any number of scaffolds


class LineLayout(NamedTuple):
    """How a file arranges the fields of a variant on a line."""

    width: int  # the fields in a line
    indices: tuple[int, ...]  # which of them are CHROMOSOME, ID, POSITION, COUNTED and OTHER


TIDY_LAYOUT = LineLayout(width=N_FIELDS, indices=(CHROMOSOME, ID, POSITION, COUNTED, OTHER))


@dataclass(frozen=True)
class Fields:
    """Lines of one variant each, with exactly one byte of white space after each field."""

    text: np.ndarray  # uint8: a newline, the lines, and _PADDING
    separators: np.ndarray  # where the white space is in `text`
    layout: LineLayout

    @classmethod
    def find(cls, lines: bytes, layout: LineLayout) -> Fields | None:
        """None unless every line has that form, with the layout's number of fields."""
        text = np.frombuffer(b"".join([b"\n", lines, _PADDING]), dtype=np.uint8)
        is_blank = text <= SPACE
        separators = np.flatnonzero(is_blank)
        n_lines = np.count_nonzero(text == NEWLINE) - 1

        if len(separators) != n_lines * layout.width + 1:
            return None
        line_ends = separators[:: layout.width]
        if not (text[line_ends] == NEWLINE).all():
            return None
        has_empty_field = (is_blank[1:] & is_blank[:-1]).any()
        if has_empty_field:
            return None
        return cls(text=text, separators=separators, layout=layout)

    @classmethod
    def of_tidy(cls, lines: bytes) -> Fields:
        fields = cls.find(lines, TIDY_LAYOUT)
        if fields is None:
            raise ValueError("Each variant needs a chromosome, an ID, a position and two alleles.")
        return fields

    def __len__(self) -> int:
        return len(self.separators) // self.layout.width

    def tidy(self) -> np.ndarray:
        """The tidy lines, as uint8."""
        starts = np.empty((len(self), N_FIELDS), dtype=np.intp)
        lengths = np.empty_like(starts)
        for field in range(N_FIELDS):
            starts[:, field], lengths[:, field] = self._bounds(field)
        lengths += 1  # the byte after each field comes along, to be overwritten

        lines, ends = _join_ranges(self.text, starts.ravel(), lengths.ravel())
        separators = ends.reshape(len(self), N_FIELDS) - 1
        lines[separators] = _TAB
        lines[separators[:, -1]] = NEWLINE
        return lines

    def strings(self, field: int) -> list[str]:
        """One field of each line, decoded."""
        starts, lengths = self._bounds(field)
        lines, ends = _join_ranges(self.text, starts, lengths + 1)
        lines[ends - 1] = NEWLINE
        return lines.tobytes().decode(errors="replace").split("\n")[:-1]

    def id_keys(self) -> np.ndarray:
        """A hash of each ID."""
        return self._keys(ID)

    def allele_keys(self) -> tuple[np.ndarray, np.ndarray]:
        """A hash of each counted allele and of each other allele, whatever their letter case."""
        upper_text = np.frombuffer(self.text.tobytes().upper(), dtype=np.uint8)
        upper = replace(self, text=upper_text)
        return upper._keys(COUNTED), upper._keys(OTHER)

    def place_keys(self) -> np.ndarray:
        """A hash of each place, which is a chromosome and a position on it, or else NO_PLACE."""
        positions = self._keys(POSITION)
        places = positions ^ self._chromosome_keys()
        places[positions == _UNKNOWN_POSITION_KEY] = NO_PLACE
        return places

    def _chromosome_keys(self) -> np.ndarray:
        """A hash of each line's chromosome, however it is spelled.

        Lines come in long runs of one spelling, so Python sees each distinct spelling only once.
        """
        starts, lengths = self._bounds(CHROMOSOME)
        spellings = hash_ranges(self.text, starts, lengths)
        # What is prepended differs from the first spelling, so that a run starts at line 0.
        run_starts = np.flatnonzero(np.diff(spellings, prepend=~spellings[:1]))
        run_lengths = np.diff(run_starts, append=len(self))
        _, first_runs, spelling_of_run = np.unique(
            spellings[run_starts], return_index=True, return_inverse=True
        )

        hashes = []
        for line in run_starts[first_runs]:
            name = self.text[starts[line] : starts[line] + lengths[line]].tobytes()
            # Python's hash of bytes differs between processes, but no key leaves its process.
            hashes.append(hash(plain_chromosome(name)))
        keys = np.array(hashes, dtype=np.int64).view(np.uint64)
        return np.repeat(keys[spelling_of_run], run_lengths)

    def _keys(self, field: int) -> np.ndarray:
        starts, lengths = self._bounds(field)
        return hash_ranges(self.text, starts, lengths)

    def _bounds(self, field: int) -> tuple[np.ndarray, np.ndarray]:
        """Where a field starts in each line, and its length."""
        index = self.layout.indices[field]
        width = self.layout.width
        starts = self.separators[index:-1:width] + 1
        stops = self.separators[index + 1 :: width]
        return starts, stops - starts


@lru_cache(maxsize=_CACHED_CHROMOSOMES)
def plain_chromosome(name: bytes) -> bytes:
    """One spelling for chr1, Chr01 and 1, and for X and PLINK's 23."""
    name = _CHROMOSOME_PREFIX.sub(b"", name.upper())
    return _PLINK_NUMBERS.get(name, name)


def pick_lines(text: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The lines of a uint8 text that have these numbers, each with its newline."""
    edges = np.concatenate([[0], np.flatnonzero(text == NEWLINE) + 1])
    starts = edges[wanted]
    lines, _ = _join_ranges(text, starts, edges[wanted + 1] - starts)
    return lines


def _join_ranges(
    text: np.ndarray, starts: np.ndarray, lengths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A new array of these ranges one after another, and where each ends in it."""
    ends = np.cumsum(lengths)
    # All the bytes of a range move by the same distance.
    distances = np.repeat(starts - (ends - lengths), lengths)
    return text.take(distances + np.arange(len(distances))), ends
