"""A list of variants in text, as a .bim or a .pvar: counted when opened, parsed when needed."""

from __future__ import annotations

import codecs
from collections.abc import Callable, Iterator
from functools import partial
from typing import IO, NamedTuple

import numpy as np

from tarp_gpu.readers.genotypes.stores import Store
from tarp_gpu.readers.genotypes.variants.fields import (
    NEWLINE,
    SPACE,
    TIDY_LAYOUT,
    Fields,
    LineLayout,
    pick_lines,
)
from tarp_gpu.readers.genotypes.variants.tidy import COUNTED, N_FIELDS, tidy_line

_CHUNK_BYTES = 1 << 19  # bounds the text that one task parses
_SHOWN_BYTES = 80  # of a bad line, in an error

_PVAR_HEADINGS = (b"#CHROM", b"ID", b"POS", b"ALT", b"REF")  # in the order of a tidy line
_BIM_LAYOUT = LineLayout(width=6, indices=(0, 1, 3, 4, 5))  # field 2 is in centimorgans


class _Chunk(NamedTuple):
    """Some whole lines of the file."""

    offset: int
    size: int
    n_variants: int
    one_per_line: bool  # no line is blank, and none holds several variants


class Listing:
    """One file's variants, of which there are `count`. Errors call the file `name`.

    With `multiallelic`, as for a .pvar, a line gives a variant for each of its ALT alleles, and
    lines that start with "#" may come before the first.
    """

    def __init__(self, store: Store, name: str, multiallelic: bool = False) -> None:
        self.store = store
        self.name = name
        self.multiallelic = multiallelic
        self._chunks: list[_Chunk] = []
        with store.reading() as file:
            self._layout = self._read_header(file)
            offset = file.tell()
            while text := _read_whole_lines(file):
                self._chunks.append(self._measure(text, offset))
                offset += len(text)
        self.count = sum(chunk.n_variants for chunk in self._chunks)

    def variants_per_line(self) -> np.ndarray | None:
        """How many variants each line holds, or None if that is always one."""
        if all(chunk.one_per_line for chunk in self._chunks):
            return None
        parts = []
        for chunk in self._chunks:
            if chunk.one_per_line:
                parts.append(np.ones(chunk.n_variants, dtype=np.int32))
            else:
                counts = self._count_by_line(self._read(chunk))
                parts.append(np.array(counts, dtype=np.int32))
        return np.concatenate(parts)

    def parsers(self) -> list[Callable[[], Fields]]:
        """Tasks that each give the fields of some thousands of variants, in order."""
        return [partial(self._parse, chunk) for chunk in self._chunks]

    def pickers(self, variants: np.ndarray) -> list[Callable[[], np.ndarray]]:
        """Tasks that give the tidy lines of these increasing variants, and parse few others."""
        chunk_ends = np.cumsum([chunk.n_variants for chunk in self._chunks])
        groups = np.split(variants, np.searchsorted(variants, chunk_ends))
        tasks: list[Callable[[], np.ndarray]] = []
        first = 0
        # The last group lies past every chunk, and is left out.
        for chunk, wanted in zip(self._chunks, groups, strict=False):
            if len(wanted):
                tasks.append(partial(self._pick, chunk, wanted - first))
            first += chunk.n_variants
        return tasks

    def _read_header(self, file: IO[bytes]) -> LineLayout:
        """Find how the lines are laid out, and leave the file at the first variant."""
        start = 0
        if file.read(len(codecs.BOM_UTF8)) == codecs.BOM_UTF8:
            start = len(codecs.BOM_UTF8)
        file.seek(start)

        while line := file.readline():
            if line.startswith(b"#CHROM"):
                return self._layout_of_headings(line.split())
            is_comment = self.multiallelic and line.startswith(b"#")
            if line.strip() and not is_comment:
                break
            start += len(line)
        file.seek(start)

        # Five fields with five tabs are a line of six, of which one is empty.
        if len(line.split()) == N_FIELDS and line.count(b"\t") < N_FIELDS:
            return TIDY_LAYOUT
        return _BIM_LAYOUT

    def _layout_of_headings(self, headings: list[bytes]) -> LineLayout:
        absent = [heading for heading in _PVAR_HEADINGS if heading not in headings]
        if absent:
            raise ValueError(f"{self.name} has no {absent[0].decode()} column.")
        indices = tuple(headings.index(heading) for heading in _PVAR_HEADINGS)
        return LineLayout(width=len(headings), indices=indices)

    def _measure(self, text: bytes, offset: int) -> _Chunk:
        """Count a chunk's variants. Usually it is enough to count its newlines."""
        size = len(text)
        text = _with_final_newline(text)
        characters = np.frombuffer(text, dtype=np.uint8)
        is_newline = characters == NEWLINE
        is_blank = characters <= SPACE
        n_lines = int(np.count_nonzero(is_newline))

        may_have_blank_lines = is_blank[0] or (is_newline[:-1] & is_blank[1:]).any()
        may_have_several_alleles = self.multiallelic and b"," in text
        n_variants = n_lines
        one_per_line = True
        if may_have_blank_lines or may_have_several_alleles:
            counts = self._count_by_line(text)
            n_variants = sum(counts)
            one_per_line = len(counts) == n_variants == n_lines
        return _Chunk(offset=offset, size=size, n_variants=n_variants, one_per_line=one_per_line)

    def _count_by_line(self, text: bytes) -> list[int]:
        """The variants on each line that is not blank."""
        lines = self._split_lines(text)
        if self.multiallelic:
            return [fields[COUNTED].count(b",") + 1 for fields in lines]
        return [1 for _ in lines]

    def _read(self, chunk: _Chunk) -> bytes:
        with self.store.reading() as file:
            file.seek(chunk.offset)
            return _with_final_newline(file.read(chunk.size))

    def _parse(self, chunk: _Chunk) -> Fields:
        return self._find_fields(self._read(chunk), chunk.one_per_line)

    def _pick(self, chunk: _Chunk, wanted: np.ndarray) -> np.ndarray:
        """The tidy lines of some of a chunk's variants."""
        if not chunk.one_per_line:
            return pick_lines(self._parse(chunk).tidy(), wanted)
        lines = pick_lines(np.frombuffer(self._read(chunk), dtype=np.uint8), wanted)
        return self._find_fields(lines.tobytes(), one_per_line=True).tidy()

    def _find_fields(self, text: bytes, one_per_line: bool) -> Fields:
        """In bulk if the lines are regular, and otherwise by tidying them one at a time."""
        # Both tests search for one byte first, which is faster than a search for two.
        if b"\r" in text:
            text = text.replace(b"\r\n", b"\n")
        if one_per_line and not (b"+" in text and b"e+" in text):  # as in the position 1e+05
            fields = Fields.find(text, self._layout)
            if fields is not None:
                return fields
        return Fields.of_tidy(b"".join(self._tidy_lines(text)))

    def _tidy_lines(self, text: bytes) -> Iterator[bytes]:
        for chromosome, name, position, counted, other in self._split_lines(text):
            alleles = counted.split(b",") if self.multiallelic else [counted]
            for allele in alleles:
                yield tidy_line(chromosome, name, position, allele, other)

    def _split_lines(self, text: bytes) -> Iterator[list[bytes]]:
        """The five fields of each line that is not blank. This is slow, but takes any line."""
        width, indices = self._layout
        needed = max(indices) + 1
        for line in text.split(b"\n"):
            fields = line.split()
            if not fields:
                continue
            if len(fields) != width and line.count(b"\t") == width - 1:
                fields = line.split(b"\t")  # only tabs can leave a field empty, or a space in it
            if len(fields) < needed:
                shown = line[:_SHOWN_BYTES].decode(errors="replace")
                raise ValueError(
                    f"{self.name} must have {width} fields on each line, but has {shown!r}."
                )
            yield [fields[index] for index in indices]


def _read_whole_lines(file: IO[bytes]) -> bytes:
    """The next _CHUNK_BYTES, and the rest of the line in which they end."""
    return file.read(_CHUNK_BYTES) + file.readline()


def _with_final_newline(text: bytes) -> bytes:
    return text if text.endswith(b"\n") else text + b"\n"
