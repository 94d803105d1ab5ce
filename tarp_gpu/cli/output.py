"""Output files: refusing a bad path, and writing cells that a spreadsheet will not run."""

from __future__ import annotations

import csv
import gzip
import io
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from tarp_gpu.readers.genotypes import files_of
from tarp_gpu.readers.tables.formats import split_part
from tarp_gpu.storage.files import atomic_write, check_writable

Columns = list[tuple[str, Sequence[object]]]


def check_output(output: Path, inputs: Sequence[str | Path]) -> None:
    """Called before any long work."""
    if reason := _obstacle(output):
        raise ValueError(f"Cannot write {output}: {reason}.")
    check_writable(output)
    for given in inputs:
        for path in (split_part(Path(given))[0], *files_of(str(given))):
            if path.exists() and output.exists() and path.samefile(output):
                raise ValueError(f"The output {output} would overwrite an input.")


def _obstacle(output: Path) -> str | None:
    if output.is_dir():
        return "it is a folder"
    if output.exists() and not output.is_file():  # a pipe or a device is written in place
        return None
    folder = output.resolve().parent
    if not folder.is_dir():
        return "its folder does not exist"
    return None if os.access(folder, os.W_OK) else "its folder is read-only"


def write_table(path: Path, blocks: Iterable[Columns], for_programs: bool = False) -> None:
    """CSV or TSV, as the name says, and gzip for a .gz. Other names get TSV `for_programs`.

    The blocks of rows share their headings.
    """
    name = path.name.lower()
    kind = Path(name.removesuffix(".gz")).suffix
    delimiter = "\t" if kind == ".tsv" or (for_programs and kind != ".csv") else ","
    with atomic_write(path) as file:
        for k, columns in enumerate(blocks):
            text, (headings, values) = io.StringIO(), zip(*columns, strict=True)
            writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
            if k == 0:
                writer.writerow(_inert(headings, False))
            writer.writerows(zip(*(_inert(cells, for_programs) for cells in values), strict=True))
            # Excel needs a byte-order mark to read accents. It trips other tools: ASCII has none.
            marked = k == 0 and not text.getvalue().isascii()
            content = text.getvalue().encode("utf-8-sig" if marked else "utf-8")
            file.write(gzip.compress(content, mtime=0) if name.endswith(".gz") else content)


def plain(label: object) -> object:
    """A class's label as it was written: 1, and not 1.0."""
    return int(label) if isinstance(label, float) and label.is_integer() else label


def _inert(cells: Sequence[Any], has_alleles: bool) -> Sequence[object]:
    """A leading apostrophe stops a spreadsheet from running text as a formula."""
    texts = (cell for cell in set(cells) if isinstance(cell, str))
    formulas = {text for text in texts if text.lstrip().startswith(("=", "+", "-", "@"))}
    formulas -= {"+", "-"} if has_alleles else set()  # A lone sign does not run.
    return [f"'{cell}" if cell in formulas else cell for cell in cells] if formulas else cells
