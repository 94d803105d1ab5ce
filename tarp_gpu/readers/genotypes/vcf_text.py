"""What a VCF's fields mean, and a slow reader of its text that skips those it does not use."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from tarp_gpu.readers.genotypes.conversion import NO_COPY, UNKNOWN, Site, convert
from tarp_gpu.readers.genotypes.source import GenotypeFile
from tarp_gpu.readers.text import open_text

_HEADINGS = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"]
_CALL = re.compile(r"[/|]?(\d{1,4}|\.)([/|](\d{1,4}|\.))*", re.ASCII)


def dosage_key(keys: Sequence[str], alleles: Sequence[str]) -> str:
    """Minimac may give only HDS, a dosage for each haplotype."""
    return "DS" if "DS" in keys else "HDS" if "HDS" in keys and len(alleles) == 2 else ""


def dosages(given: np.ndarray, key: str, keys: Sequence[str], alleles: Sequence[str]) -> np.ndarray:
    """(n, alleles - 1), from the numbers of that key."""
    if key == "HDS":
        copies = (given == given).sum(axis=1, keepdims=True)
        total = np.where(copies, np.where(given == given, given, 0).sum(axis=1)[:, None], np.nan)
        return total if "GT" in keys else 2 * total / np.maximum(copies, 1)
    if given.shape[1] != len(alleles) - 1 and not np.isnan(given).all():
        raise ValueError("DS must have one value for each ALT allele")
    return given[:, : len(alleles) - 1]


def numbers(cells: Sequence[str]) -> np.ndarray:
    rows = [[np.nan if v in (".", "") else float(v) for v in cell.split(",")] for cell in cells]
    return np.array(_padded(rows, np.nan))


def no_calls(path: Path) -> ValueError:
    return ValueError(
        f"{path} has neither GT nor DS. If it has GP, convert it: "
        f"plink2 --vcf {path} dosage=GP --make-pgen --out converted"
    )


def read(path: Path) -> GenotypeFile:
    with open_text(path) as text:
        lines = (
            (number, line.rstrip())
            for number, line in enumerate(text, 1)
            if line.strip() and not line.startswith("##")
        )
        _, header = next(lines, (0, ""))
        is_tabbed = header.startswith("\t".join(_HEADINGS))
        headings = header.split("\t" if is_tabbed else None)
        samples = headings[len(_HEADINGS) :]
        if headings[:8] != _HEADINGS[:8] or len(set(samples) - {""}) < len(samples):
            raise ValueError(
                f"The header of {path} cannot be read. It must end in a #CHROM line, with no "
                "sample named twice."
            )
        return convert(path, samples, _sites(path, lines, len(headings)))


def _sites(path: Path, lines: Iterable[tuple[int, str]], width: int) -> Iterator[Site]:
    site, any_calls = None, False
    for number, line in lines:
        fields = line.split("\t")
        fields = fields if len(fields) == width else line.split()
        try:
            if len(fields) != width:
                raise ValueError(f"it has {len(fields)} fields, but the header has {width}")
            site = _site(fields)
        except ValueError as error:
            raise ValueError(f"Line {number} of {path} cannot be read: {error}.") from None
        any_calls |= "GT" in fields[8].split(":") or site.dosages is not None
        yield site
    if site and not any_calls:
        raise no_calls(path)


def _site(fields: list[str]) -> Site:
    chromosome, position, name, reference, others = fields[:5]
    keys, alleles = fields[8].split(":"), [reference, *others.split(",")]
    cells = [cell.split(":") for cell in fields[9:]]

    def column(key: str) -> list[str]:
        k = keys.index(key)  # A sample may leave out its last fields.
        return [cell[k] if k < len(cell) else "." for cell in cells]

    calls = _calls(column("GT") if "GT" in keys else ["./."] * len(cells))
    key = dosage_key(keys, alleles)
    given = dosages(numbers(column(key)), key, keys, alleles) if key else None
    return Site(chromosome, name, position, alleles, calls, given)


def _calls(cells: list[str]) -> np.ndarray:
    distinct = {call: i for i, call in enumerate(dict.fromkeys(cells))}
    for call in (call for call in distinct if not _CALL.fullmatch(call)):
        raise ValueError(f"{call[:20]!r} is not a call such as 0/1")
    copies = [[UNKNOWN if a == "." else int(a) for a in re.findall(r"\d+|\.", c)] for c in distinct]
    return np.array(_padded(copies, NO_COPY), dtype=np.int16)[[distinct[cell] for cell in cells]]


def _padded(rows: list[list], filler: float) -> list[list]:
    width = max(map(len, rows))
    return [row + [filler] * (width - len(row)) for row in rows]
