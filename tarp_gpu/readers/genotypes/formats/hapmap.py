"""HapMap text, as TASSEL and GAPIT use it. The second of a site's listed alleles is counted."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tarp_gpu.readers.genotypes.conversion.convert import convert
from tarp_gpu.readers.genotypes.conversion.sites import Site
from tarp_gpu.readers.genotypes.file import GenotypeFile
from tarp_gpu.readers.genotypes.formats.hapmap_calls import interpret_calls, listed_alleles
from tarp_gpu.readers.text import open_text

Lines = Iterator[tuple[int, str]]  # each with its number

HEADER = re.compile(
    r"[\t ,;]?"  # an empty heading, above R's row numbers
    r"[^\t ,;]*"  # rs#, however it is spelled
    r"(?P<delimiter>[\t ,;])"
    r'[ "]*\w*alleles?\W+chr\w*\W+pos\w*\W+strand\b',
    re.IGNORECASE,
)
_LEADING_COLUMNS = 11  # before the samples, from rs# to QCcode. Some files leave a few out


class _Layout(NamedTuple):
    """What the header says of every line."""

    delimiter: str
    n_leading: int  # the columns before the samples
    n_samples: int


class _Spellings(NamedTuple):
    """A line's calls, with each distinct one given once."""

    distinct: tuple[str, ...]
    of_sample: np.ndarray  # (n,) positions in `distinct`


def read_hapmap(path: Path) -> GenotypeFile:
    with open_text(path) as text:
        lines = _content_lines(text)
        _, header = next(lines, (0, ""))
        match = HEADER.match(header)
        if match is None:
            raise ValueError(f"{path} lacks HapMap's header: rs#, alleles, chrom, pos, strand, ...")
        delimiter = match["delimiter"]
        header = header.strip(delimiter + " ")
        headings = [heading.strip() for heading in _split(header, delimiter)]

        n_leading = _count_leading_columns(headings)
        samples = headings[n_leading:]
        layout = _Layout(delimiter=delimiter, n_leading=n_leading, n_samples=len(samples))
        lines = _without_row_numbers(lines, delimiter, len(headings))
        return convert(path, samples, _sites(path, lines, layout))


def _content_lines(text: Iterable[str]) -> Lines:
    """The lines that are neither empty nor comments, without their quotes."""
    for number, line in enumerate(text, 1):
        if line.strip(" \t\r\n,;") and not line.startswith("##"):
            yield number, line.rstrip("\r\n").replace('"', "")


def _split(line: str, delimiter: str, most_splits: int = -1) -> list[str]:
    if delimiter == " ":
        return line.split(None, most_splits)  # any run of white space is one delimiter
    return line.split(delimiter, most_splits)


def _count_leading_columns(headings: list[str]) -> int:
    """The samples start after QCcode, or at their usual column if no heading is like it."""
    for index, heading in enumerate(headings[:_LEADING_COLUMNS]):
        if heading.upper().startswith("QC"):
            return index + 1
    return _LEADING_COLUMNS


def _without_row_numbers(lines: Lines, delimiter: str, n_headings: int) -> Lines:
    """R puts a number before each row, which moves the alleles to the third field."""
    first = next(lines, None)
    if first is None:
        return
    _, first_line = first
    fields = _split(first_line, delimiter)
    is_numbered = len(fields) == n_headings + 1 and fields[0].isdecimal() and "/" in fields[2]
    for number, line in chain([first], lines):
        if is_numbered:
            _, _, line = line.partition(delimiter)
        yield number, line


def _sites(path: Path, lines: Lines, layout: _Layout) -> Iterator[Site]:
    for number, line in lines:
        try:
            site = _site(line, layout)
        except ValueError as error:
            raise ValueError(f"Line {number} of {path} cannot be read: {error}.") from None
        yield site


def _site(line: str, layout: _Layout) -> Site:
    delimiter, n_leading, n = layout
    fields = _split(line, delimiter, n_leading)  # the calls stay together, as the last field
    if len(fields) <= n_leading:
        raise ValueError(f"it has {len(fields)} fields, but the header has {n_leading + n}")
    name, allele_list, chromosome, position = fields[:4]
    call_text = fields[n_leading]

    spellings = _split_calls_in_bulk(call_text, delimiter, n)
    if spellings is None:
        spellings = _split_calls(call_text, delimiter, n)
    alleles, distinct_calls = interpret_calls(listed_alleles(allele_list), spellings.distinct)
    calls = distinct_calls.take(spellings.of_sample, axis=0)
    return Site(chromosome, name, position.strip(), alleles, calls)


def _split_calls_in_bulk(text: str, delimiter: str, n: int) -> _Spellings | None:
    """The usual case, in which all n calls have one ASCII character or all have two. Else None."""
    stride = (len(text) + 1) // n  # a call and its delimiter, which the last call lacks
    width = stride - 1
    if width not in (1, 2) or len(text) + 1 != n * stride or not text.isascii():
        return None
    if text[width::stride] != delimiter * (n - 1) or text.count(delimiter) != n - 1:
        return None

    # Each call's bytes are read as one small integer.
    codes = np.ndarray(n, f"<u{width}", text.encode(), strides=(stride,))
    distinct_codes = np.flatnonzero(np.bincount(codes))
    distinct = [code.to_bytes(width, "little").decode() for code in distinct_codes.tolist()]
    return _Spellings(tuple(distinct), np.searchsorted(distinct_codes, codes))


def _split_calls(text: str, delimiter: str, n: int) -> _Spellings:
    """Calls of any widths. Empty cells may follow the last."""
    cells = _split(text, delimiter)
    surplus = "".join(cells[n:]).strip()
    if len(cells) < n or surplus:
        raise ValueError(f"it has {len(cells)} calls, but the header has {n} samples")
    calls = cells[:n]
    distinct = tuple(dict.fromkeys(calls))
    index_of = {call: index for index, call in enumerate(distinct)}
    return _Spellings(distinct, np.array([index_of[call] for call in calls]))
