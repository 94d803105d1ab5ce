"""A list of variants in text, as a .bim or a .pvar: counted when opened, parsed when needed."""

from __future__ import annotations

import codecs
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np

from tarp_gpu.readers.genotypes.fields import Fields
from tarp_gpu.readers.genotypes.stores import Store

Map = Callable[[Any, Any], Iterator[Any]]  # like `map`, but perhaps on threads

_CHUNK_BYTES = 1 << 19
_BLANKS = re.compile(rb"[\0- ]+")
_PVAR_HEADINGS = (b"#CHROM", b"ID", b"POS", b"ALT", b"REF")
_HEADLESS = {5: (0, 1, 2, 3, 4), 6: (0, 1, 3, 4, 5)}  # the sixth field is centimorgans


def tidy_line(chromosome: bytes, name: bytes, position: bytes, *alleles: bytes) -> bytes:
    """The one form in which variants are compared and remembered, whatever their file's."""
    if not position.isdigit():
        position = _whole(position)
    fields = chromosome, name, position, *alleles
    if not all(fields) or _BLANKS.search(b"".join(fields)):
        fields = tuple(_BLANKS.sub(b"_", field.strip()) or b"." for field in fields)
    return b"\t".join(fields) + b"\n"


def _whole(position: bytes) -> bytes:
    """R writes 100000 as 1e+05. What is no number is an unknown position."""
    try:
        number = float(position)
    except ValueError:
        return b"0"
    if not math.isfinite(number):
        return b"0"
    return b"%d" % number if number.is_integer() else position


class _Chunk(NamedTuple):
    offset: int
    size: int
    count: int  # type: ignore[assignment]
    one_a_line: bool  # no line is blank, and none holds several variants


@dataclass
class Listing:
    """One file's variants. With `several`, each of a line's ALT alleles is a variant."""

    store: Store
    name: str
    several: bool = False

    def __post_init__(self) -> None:
        self._chunks: list[_Chunk] = []
        with self.store.reading() as file:
            self._width, self._places = self._read_header(file)
            offset = file.tell()
            while raw := file.read(_CHUNK_BYTES) + file.readline():
                self._chunks.append(_Chunk(offset, len(raw), *self._count(_ended(raw))))
                offset += len(raw)
        self.count = sum(chunk.count for chunk in self._chunks)

    def _read_header(self, file: IO[bytes]) -> tuple[int, tuple[int, ...]]:
        """The fields in a line, and which are ours. Leaves the file at the first variant."""
        start = 3 * (file.read(3) == codecs.BOM_UTF8)
        file.seek(start)
        while line := file.readline():
            fields = line.split()
            if line.startswith(b"#CHROM"):
                if absent := [name.decode() for name in _PVAR_HEADINGS if name not in fields]:
                    raise ValueError(f"{self.name} has no {absent[0]} column.")
                return len(fields), tuple(map(fields.index, _PVAR_HEADINGS))
            if fields and not (self.several and line.startswith(b"#")):
                break
            start += len(line)
        file.seek(start)
        width = 5 if len(line.split()) == 5 and line.count(b"\t") < 5 else 6
        return width, _HEADLESS[width]

    def _count(self, text: bytes) -> tuple[int, bool]:
        data = np.frombuffer(text, dtype=np.uint8)
        ends, blank = data == ord("\n"), data <= ord(" ")
        if blank[0] or (ends[:-1] & blank[1:]).any() or (self.several and b"," in text):
            counts = self._alternatives(text)
            return sum(counts), len(counts) == sum(counts) == np.count_nonzero(ends)
        return int(np.count_nonzero(ends)), True

    def _alternatives(self, text: bytes) -> list[int]:
        return [1 + self.several * fields[3].count(b",") for fields in self._lines(text)]

    def alternatives(self) -> np.ndarray | None:
        """How many variants each line holds, or None if that is always one."""
        if all(chunk.one_a_line for chunk in self._chunks):
            return None
        counts = [
            np.ones(c.count) if c.one_a_line else self._alternatives(self._text(c))
            for c in self._chunks
        ]
        return np.concatenate([np.asarray(part, dtype=np.int32) for part in counts])

    def _lines(self, text: bytes) -> Iterator[list[bytes]]:
        """The slow way, for any line at all."""
        needed = max(self._places) + 1
        for line in text.split(b"\n"):
            fields = line.split()
            if fields and len(fields) != self._width and line.count(b"\t") == self._width - 1:
                fields = line.split(b"\t")  # only tabs can leave a field empty, or a space in it
            if len(fields) >= needed:
                yield [fields[place] for place in self._places]
            elif fields:
                raise ValueError(
                    f"{self.name} must have {self._width} fields on each line, but has "
                    f"{line[:80].decode(errors='replace')!r}."
                )

    def _fields(self, text: bytes, one_a_line: bool) -> Fields:
        text = text.replace(b"\r\n", b"\n") if b"\r" in text else text
        usual = one_a_line and not (b"+" in text and b"e+" in text)
        if usual and (fields := Fields.find(text, self._width, self._places)) is not None:
            return fields
        lines = (
            tidy_line(chromosome, name, position, allele, other)
            for chromosome, name, position, counted, other in self._lines(text)
            for allele in (counted.split(b",") if self.several else [counted])
        )
        return Fields.of_tidy(b"".join(lines))

    def parsers(self) -> list[Callable[[], Fields]]:
        """A task for each few thousand variants."""
        return [partial(self._parse, chunk) for chunk in self._chunks]

    def pickers(self, variants: np.ndarray) -> list[Callable[[], np.ndarray]]:
        """Tasks for the tidy lines of some variants, in increasing order. No other is parsed."""
        edges = np.cumsum([0, *(chunk.count for chunk in self._chunks)])
        groups = np.split(variants, np.searchsorted(variants, edges[1:]))
        return [
            partial(self._pick, chunk, wanted - first)
            for chunk, first, wanted in zip(self._chunks, edges, groups, strict=False)
            if len(wanted)
        ]

    def _parse(self, chunk: _Chunk) -> Fields:
        return self._fields(self._text(chunk), chunk.one_a_line)

    def _pick(self, chunk: _Chunk, wanted: np.ndarray) -> np.ndarray:
        if not chunk.one_a_line:
            return pick_lines(self._parse(chunk).tidy(), wanted)
        lines = pick_lines(np.frombuffer(self._text(chunk), dtype=np.uint8), wanted)
        return self._fields(lines.tobytes(), True).tidy()

    def _text(self, chunk: _Chunk) -> bytes:
        with self.store.reading() as file:
            file.seek(chunk.offset)
            return _ended(file.read(chunk.size))


def _ended(text: bytes) -> bytes:
    return text if text.endswith(b"\n") else text + b"\n"


def pick_lines(data: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    edges = np.concatenate([[0], np.flatnonzero(data == ord("\n")) + 1])
    lengths = edges[wanted + 1] - edges[wanted]
    sources = np.repeat(edges[wanted] - np.cumsum(lengths) + lengths, lengths)
    return data.take(sources + np.arange(len(sources)))


@dataclass(frozen=True)
class Catalogue:
    """The variants of several files, numbered as the columns of X."""

    listings: Sequence[Listing]

    def fields(self) -> Iterator[Fields]:
        """Every variant, some thousands at a time."""
        return (parse() for parse in self._parsers())

    def keys(self, each: Map = map) -> tuple[np.ndarray, np.ndarray]:
        """Hashes of every variant's ID, and of its place."""

        def hashes(parse: Callable[[], Fields]) -> tuple[np.ndarray, np.ndarray]:
            fields = parse()
            return fields.id_keys(), fields.place_keys()

        count = sum(listing.count for listing in self.listings)
        (ids, places), done = np.empty((2, count), dtype=np.uint64), 0
        for some in each(hashes, self._parsers()):
            span = slice(done, done := done + len(some[0]))
            ids[span], places[span] = some
        return ids, places

    def select(self, columns: np.ndarray, each: Map = map) -> np.ndarray:
        """The tidy lines of some columns, given in increasing order, as uint8."""
        pickers, first = [], 0
        for listing in self.listings:
            low, high = np.searchsorted(columns, [first, first + listing.count])
            pickers += listing.pickers(columns[low:high] - first)
            first += listing.count
        return np.concatenate([np.empty(0, dtype=np.uint8), *each(lambda pick: pick(), pickers)])

    def _parsers(self) -> list[Callable[[], Fields]]:
        return [parse for listing in self.listings for parse in listing.parsers()]
