"""The fields that name variants, handled in bulk: millions of lines make no Python objects."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

CHROMOSOME, ID, POSITION, COUNTED, OTHER = range(5)  # the order of a tidy line's fields
NO_PLACE = 0  # the key of a variant whose position is unknown

_NUMBERED = {
    b"X": b"23",
    b"Y": b"24",
    b"XY": b"25",
    b"PAR1": b"25",
    b"PAR2": b"25",
    b"M": b"26",
    b"MT": b"26",
}
_LOW_BYTES = np.array([(1 << 8 * count) - 1 for count in range(9)], dtype=np.uint64)
_ODD = np.uint64(0x9E3779B97F4A7C15)


@lru_cache(maxsize=1 << 12)
def plain_chromosome(name: bytes) -> bytes:
    """One spelling for chr1, Chr01 and 1, and for X and PLINK's 23."""
    name = re.sub(rb"^(CHROMOSOME|CHROM|CHR)?_?0*(?=.)", b"", name.upper())
    return _NUMBERED.get(name, name)


@dataclass(frozen=True)
class Fields:
    """Lines of `width` fields, with one byte of white space after each field."""

    data: np.ndarray  # uint8: a newline, the lines, and 8 spare bytes
    gaps: np.ndarray  # where the white space is
    width: int
    places: tuple[int, ...]  # of CHROMOSOME, ID, POSITION, COUNTED and OTHER in a line

    @classmethod
    def find(cls, text: bytes, width: int, places: tuple[int, ...]) -> Fields | None:
        """None if the lines are not all of that form."""
        data = np.frombuffer(b"".join([b"\n", text, b"????????"]), dtype=np.uint8)
        blank = data <= ord(" ")
        gaps, lines = np.flatnonzero(blank), np.count_nonzero(data == ord("\n")) - 1
        regular = (
            len(gaps) == lines * width + 1
            and (data[gaps[::width]] == ord("\n")).all()
            and not (blank[1:] & blank[:-1]).any()
        )
        return cls(data, gaps, width, places) if regular else None

    @classmethod
    def of_tidy(cls, text: bytes) -> Fields:
        fields = cls.find(text, 5, (0, 1, 2, 3, 4))
        if fields is None:
            raise ValueError("Each variant needs a chromosome, an ID, a position and two alleles.")
        return fields

    def __len__(self) -> int:
        return len(self.gaps) // self.width

    def _bounds(self, field: int) -> tuple[np.ndarray, np.ndarray]:
        """Where a field starts in each line, and its length."""
        place = self.places[field]
        starts = self.gaps[place : -1 : self.width] + 1
        return starts, self.gaps[place + 1 :: self.width] - starts

    def tidy(self) -> np.ndarray:
        """The lines with only their five fields, in order, and tabs between them."""
        starts, lengths = np.array([self._bounds(field) for field in range(5)]).transpose(1, 2, 0)
        lengths = lengths.ravel() + 1
        ends = np.cumsum(lengths)
        sources = np.repeat(starts.ravel() - ends + lengths, lengths)
        text = self.data.take(sources + np.arange(len(sources)))
        text[ends - 1], text[ends[4::5] - 1] = ord("\t"), ord("\n")
        return text

    def id_keys(self) -> np.ndarray:
        """A hash of each ID."""
        return self._hashes(ID)

    def allele_keys(self) -> tuple[np.ndarray, np.ndarray]:
        """A hash of each counted allele and of each other, whatever their letter case."""
        upper = replace(self, data=np.frombuffer(self.data.tobytes().upper(), dtype=np.uint8))
        return upper._hashes(COUNTED), upper._hashes(OTHER)

    def place_keys(self) -> np.ndarray:
        """A hash of each chromosome and position."""
        spelled, (starts, lengths) = self._hashes(CHROMOSOME), self._bounds(CHROMOSOME)
        runs = np.flatnonzero(np.diff(spelled, prepend=~spelled[:1]))
        _, firsts, kinds = np.unique(spelled[runs], return_index=True, return_inverse=True)
        names = [self.data[starts[i] : starts[i] + lengths[i]].tobytes() for i in runs[firsts]]
        # Python's hash of bytes differs between processes, but no key outlives its own.
        plain = np.array([hash(plain_chromosome(name)) for name in names], dtype=np.int64)
        positions = self._hashes(POSITION)
        keys = positions ^ np.repeat(plain.view(np.uint64)[kinds], np.diff(runs, append=len(self)))
        keys[positions == _mix(np.array([ord("0")], dtype=np.uint64))] = NO_PLACE
        return keys

    def _hashes(self, field: int) -> np.ndarray:
        starts, lengths = self._bounds(field)
        words = np.ndarray(len(self.data) - 7, "<u8", self.data, strides=(1,))  # one at each byte
        hashes = _mix(words[starts] & _LOW_BYTES.take(lengths, mode="clip"))
        longer, done = np.flatnonzero(lengths > 8), 8
        while len(longer):
            left = lengths[longer] - done
            word = words[starts[longer] + done] & _LOW_BYTES.take(left, mode="clip")
            hashes[longer] = _mix(_mix(hashes[longer]) ^ word)
            longer, done = longer[left > 8], done + 8
        return hashes


def _mix(words: np.ndarray) -> np.ndarray:
    words = words * _ODD
    words ^= words >> np.uint64(32)
    return words


def among(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The positions of the keys that are wanted. A sieve spares nearly all of them a search."""
    shift = np.uint64(64 - min(len(wanted).bit_length() + 4, 24))
    sieve = np.zeros(1 << 64 - int(shift), dtype=bool)
    sieve[(wanted >> shift).view(np.int64)] = True
    blocks = np.split(keys, range(1 << 16, len(keys), 1 << 16))
    likely = np.flatnonzero(np.concatenate([sieve[(b >> shift).view(np.int64)] for b in blocks]))
    return likely[occurrences(keys[likely], wanted) > 0]


def occurrences(keys: np.ndarray, pool: np.ndarray) -> np.ndarray:
    """How often each key is in the pool."""
    pool, order = np.sort(pool), np.argsort(keys)  # searches in order stay in cache
    counts, keys = np.empty(len(keys), dtype=np.int64), keys[order]
    counts[order] = np.searchsorted(pool, keys, side="right") - np.searchsorted(pool, keys)
    return counts
