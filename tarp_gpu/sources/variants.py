"""The variants of .bim files: counted and remembered without parsing, and matched when needed."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

_CHUNK_BYTES = 1 << 23
_UNKNOWN_ALLELES = (b"0", b".")


def _chunks(path: Path) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Runs of whole lines as bytes, with each line's length and whether it holds a variant."""
    with path.open("rb") as file:
        if file.read(3) != b"\xef\xbb\xbf":
            file.seek(0)
        while text := file.read(_CHUNK_BYTES) + file.readline():
            data = np.frombuffer(text if text.endswith(b"\n") else text + b"\n", dtype=np.uint8)
            ends = np.flatnonzero(data == ord("\n")) + 1
            lengths = np.diff(ends, prepend=0)
            filled = np.ones(len(ends), dtype=bool)
            for i in np.flatnonzero(data[ends - lengths] <= ord(" ")):
                filled[i] = bool(text[ends[i] - lengths[i] : ends[i]].strip())
            yield data, lengths, filled


def count_variants(path: Path) -> int:
    return sum(int(filled.sum()) for _, _, filled in _chunks(path))


def _records(text: np.ndarray, origin: object) -> Iterator[tuple[bytes, bytes, bytes, bytes]]:
    """ID, locus, counted allele and other allele of each line."""
    for line in text.tobytes().splitlines():
        if fields := line.split():
            if len(fields) != 6:
                raise ValueError(f"{origin} must have 6 fields on each line, but has {line!r}.")
            yield fields[1], fields[0] + b":" + fields[3], fields[4], fields[5]


@dataclass(frozen=True)
class Variants:
    """The .bim lines of some columns. Millions of them cost no more than their text."""

    columns: np.ndarray
    text: np.ndarray  # uint8

    @classmethod
    def read(cls, paths: Sequence[Path], columns: np.ndarray) -> Variants:
        pieces, first = [], 0
        for path in paths:
            for data, lengths, filled in _chunks(path):
                lines = np.flatnonzero(filled)
                low, high = np.searchsorted(columns, [first, first + len(lines)])
                wanted = np.zeros(len(lengths), dtype=bool)
                wanted[lines[columns[low:high] - first]] = True
                pieces.append(data[np.repeat(wanted, lengths)])
                first += len(lines)
        return cls(columns, np.concatenate(pieces))

    def find_in(self, paths: Sequence[Path]) -> tuple[np.ndarray, np.ndarray]:
        """Each variant's column in other files (-1 if absent), and whether its alleles are swapped.

        Variants match by ID. Those whose ID is "." or repeated must also agree in position.
        """
        swapped = np.zeros(len(self.columns), dtype=bool)
        if np.array_equal(Variants.read(paths, self.columns).text, self.text):
            return self.columns, swapped

        mine = list(_records(self.text, "The training .bim"))
        uses = Counter(record[0] for record in mine)
        wanted: dict[tuple[bytes, bytes], list[int]] = {}
        for i, (name, locus, _, _) in enumerate(mine):
            ambiguous = name == b"." or uses[name] > 1
            wanted.setdefault((name, locus if ambiguous else b""), []).append(i)

        found, exact = np.full(len(mine), -1), np.zeros(len(mine), dtype=bool)
        theirs = (r for path in paths for data, _, _ in _chunks(path) for r in _records(data, path))
        for column, (name, locus, counted, other) in enumerate(theirs):
            for i in wanted.get((name, b"")) or wanted.get((name, locus), []):
                same = _agree(mine[i][2:], (counted, other))
                better = found[i] < 0 or (not exact[i] and locus == mine[i][1])
                if better and (same or _agree(mine[i][2:], (other, counted))):
                    found[i], swapped[i], exact[i] = column, not same, locus == mine[i][1]
                    break
        return found, swapped


def _agree(left: Sequence[bytes], right: Sequence[bytes]) -> bool:
    """PLINK writes 0 for the allele that a monomorphic sample lacks."""
    return all(
        a.upper() == b.upper() or a in _UNKNOWN_ALLELES or b in _UNKNOWN_ALLELES
        for a, b in zip(left, right, strict=True)
    )
