"""Which format a path holds.

A PLINK fileset is known by its files' names. A stream, which is a single file that is read from
start to end, is known by its content.
"""

from __future__ import annotations

import os
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from tarp_gpu.messages import warn
from tarp_gpu.readers.genotypes.file import GenotypeFile
from tarp_gpu.readers.genotypes.formats import bed, foreign, hapmap, pgen, traw, vcf

_PLINK_1_ENDINGS = (".bed", ".bim", ".fam")
_PLINK_2_ENDINGS = (".pgen", ".pvar", ".pvar.zst", ".psam")
_PLINK_ENDINGS = _PLINK_1_ENDINGS + _PLINK_2_ENDINGS
_VCF_ENDINGS = (".vcf", ".vcf.gz", ".vcf.bgz", ".bcf")
_VCF_HEADER = "#CHROM\tPOS\tID\tREF\tALT\tQUAL"

_HEAD_BYTES = 1 << 16  # bounds how much of a file is looked at
_GZIP_WBITS = 16 + zlib.MAX_WBITS  # tells zlib to expect a gzip header


class Recognised(NamedTuple):
    """Genotypes whose format is known, but which are not yet opened."""

    calls_path: str  # of the file that holds the calls
    open: Callable[[], GenotypeFile]


class PlinkName(NamedTuple):
    prefix: str
    ending: str  # such as ".bim", or "" if the name has none of PLINK's


def plink_name(name: str) -> PlinkName:
    """The name split before its PLINK ending, unless all of it is the prefix of a fileset."""
    is_prefix = os.path.exists(name + ".bed") or os.path.exists(name + ".pgen")
    if not is_prefix:
        for ending in _PLINK_ENDINGS:
            if name.endswith(ending):
                return PlinkName(prefix=name.removesuffix(ending), ending=ending)
    return PlinkName(prefix=name, ending="")


def files_of(path: str | os.PathLike[str]) -> list[Path]:
    """The existing files that a path or a PLINK prefix stands for."""
    name = os.fspath(path)
    prefix = plink_name(name).prefix
    companions = [prefix + ending for ending in _PLINK_ENDINGS]
    distinct = dict.fromkeys([name, *companions])
    return [Path(file) for file in distinct if os.path.isfile(file)]


def find_fileset(name: str) -> Recognised | None:
    """The PLINK fileset that has this prefix, or of which this names one file."""
    prefix, ending = plink_name(name)
    present = {companion for companion in _PLINK_ENDINGS if os.path.isfile(prefix + companion)}
    if not ending and present <= {".fam", ".psam"}:  # a list of samples alone is no fileset
        return None
    if not ending and {".bed", ".pgen"} <= present:
        warn(f"{prefix}.bed is read. To read {prefix}.pgen instead, give its whole name.")

    if ending in _PLINK_2_ENDINGS:
        return _pgen_fileset(prefix)
    if ending == ".bed" or ".bed" in present:
        return bed_fileset(prefix)
    if present.intersection(_PLINK_2_ENDINGS):
        return _pgen_fileset(prefix)
    return bed_fileset(prefix)


def bed_fileset(prefix: str) -> Recognised:
    return Recognised(prefix + ".bed", partial(bed.open_bed, prefix))


def _pgen_fileset(prefix: str) -> Recognised:
    return Recognised(prefix + ".pgen", partial(pgen.open_pgen, prefix))


def find_stream(name: str) -> Recognised | None:
    """The HapMap, .traw, VCF or BCF file of this name. Raises for a format that is not read."""
    path = Path(name)
    if not os.path.isfile(name):
        foreign.refuse_prefix(path)
        return None

    head = _read_head(path)
    lines = head.replace(b"\0", b"").decode("ascii", "ignore").splitlines()  # headings are ASCII
    header = _find_header(lines)
    if hapmap.HEADER.match(header.replace('"', "")):
        return Recognised(name, partial(hapmap.read_hapmap, path.absolute()))
    if traw.HEADER.match(header):
        return Recognised(name, partial(traw.read_traw, path.absolute()))

    first_line = lines[0] if lines else ""
    is_declared = head.startswith(vcf.BCF_MAGIC) or first_line.startswith(vcf.VCF_MAGIC.decode())
    if is_declared or header.startswith(_VCF_HEADER) or name.endswith(_VCF_ENDINGS):
        return Recognised(name, partial(vcf.read_vcf, path, head))

    foreign.refuse_file(path, head)
    return None


def _read_head(path: Path) -> bytes:
    """The start of a file, decompressed if it is gzipped."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    try:
        return zlib.decompressobj(wbits=_GZIP_WBITS).decompress(head, _HEAD_BYTES)
    except zlib.error:
        return head


def _find_header(lines: list[str]) -> str:
    """The first line that is neither blank nor a "##" comment, or "" if there is none."""
    for line in lines:
        if line.strip() and not line.startswith("##"):
            return line
    return ""
