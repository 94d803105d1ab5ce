"""Output files: refusing a bad path, and writing cells that a spreadsheet will not run."""

from __future__ import annotations

import csv
import gzip
import io
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tarp_gpu.readers.genotypes import files_of
from tarp_gpu.readers.options import split_part
from tarp_gpu.storage.files import atomic_write, check_writable

_FORMULA_STARTS = ("=", "+", "-", "@")  # a spreadsheet runs text that begins with one of these
_LONE_SIGNS = {"+", "-"}  # these do not run, and may be alleles that another program must match


class Column(NamedTuple):
    heading: str
    cells: Sequence[object]


def known(values: np.ndarray) -> list[Any]:
    """As cells, which are empty in place of NaN."""
    return [value if value == value else None for value in values.tolist()]


def check_output(output: Path, inputs: Sequence[str | Path]) -> None:
    """Refuse a path that cannot be written, or that is an input. Call it before any long work."""
    obstacle = _obstacle(output)
    if obstacle is not None:
        raise ValueError(f"Cannot write {output}: {obstacle}.")
    check_writable(output)
    for name in inputs:
        for path in _files_behind(name):
            if path.exists() and output.exists() and path.samefile(output):
                raise ValueError(f"The output {output} would overwrite an input.")


def check_outputs(outputs: Mapping[str, Path | None], inputs: Sequence[str | Path]) -> None:
    """The same for each option that was given. No two may name one file."""
    option_of: dict[Path, str] = {}
    for option, path in outputs.items():
        if path is None:
            continue
        check_output(path, inputs)
        is_replaced = path.is_file() or not path.exists()  # a device can take them all
        first_option = option_of.setdefault(path.resolve(), option)
        if first_option != option and is_replaced:
            raise ValueError(f"{first_option} and {option} are the same file, {path}.")


def _obstacle(output: Path) -> str | None:
    """Why the path cannot be written, if there is a reason."""
    if output.is_dir():
        return "it is a folder"
    if output.exists() and not output.is_file():  # a pipe or a device is written in place
        return None
    folder = output.resolve().parent
    if not folder.is_dir():
        return "its folder does not exist"
    if not os.access(folder, os.W_OK):
        return "its folder is read-only"
    return None


def _files_behind(name: str | Path) -> list[Path]:
    """The files that an input may stand for, as a worksheet's name or a genotype prefix does."""
    file, _ = split_part(Path(name))
    return [file, *files_of(str(name))]


def write_table(path: Path, blocks: Iterable[list[Column]], for_programs: bool = False) -> None:
    """Write blocks of rows, which all have the same headings.

    The table is CSV or TSV as its name says, and a .gz is compressed. Any other name gets CSV, or
    TSV if the table is `for_programs`.
    """
    delimiter = _delimiter(path, for_programs)
    compressed = path.name.lower().endswith(".gz")
    with atomic_write(path) as file:
        for number, columns in enumerate(blocks):
            is_first = number == 0
            text = _as_text(columns, delimiter, with_headings=is_first, keep_signs=for_programs)
            # Excel needs a byte-order mark to read accents. It trips other tools: ASCII gets none.
            needs_mark = is_first and not text.isascii()
            content = text.encode("utf-8-sig" if needs_mark else "utf-8")
            if compressed:
                content = gzip.compress(content, mtime=0)  # the same table gives the same bytes
            file.write(content)


def _delimiter(path: Path, for_programs: bool) -> str:
    uncompressed_name = path.name.lower().removesuffix(".gz")
    suffix = Path(uncompressed_name).suffix
    if suffix == ".tsv":
        return "\t"
    if suffix == ".csv":
        return ","
    return "\t" if for_programs else ","


def _as_text(
    columns: list[Column], delimiter: str, *, with_headings: bool, keep_signs: bool
) -> str:
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    if with_headings:
        headings = [column.heading for column in columns]
        writer.writerow(_escape_formulas(headings, keep_signs=False))
    cells_by_column = [_escape_formulas(column.cells, keep_signs) for column in columns]
    writer.writerows(zip(*cells_by_column, strict=True))
    return text.getvalue()


def _escape_formulas(cells: Sequence[Any], keep_signs: bool) -> Sequence[object]:
    """A leading apostrophe stops a spreadsheet from running text as a formula."""
    texts = (cell for cell in set(cells) if isinstance(cell, str))
    formulas = {text for text in texts if text.lstrip().startswith(_FORMULA_STARTS)}
    if keep_signs:
        formulas -= _LONE_SIGNS
    if not formulas:
        return cells
    return [f"'{cell}" if cell in formulas else cell for cell in cells]
