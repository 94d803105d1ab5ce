"""Which format a path holds."""

from __future__ import annotations

import codecs
import os
import warnings
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from tarp_gpu.readers.genotypes import exports, hapmap
from tarp_gpu.readers.genotypes.bed import open_bed
from tarp_gpu.readers.genotypes.foreign import refuse_foreign
from tarp_gpu.readers.genotypes.pgen import open_pgen
from tarp_gpu.readers.genotypes.source import GenotypeFile, Genotypes
from tarp_gpu.readers.genotypes.vcf import BCF_MAGIC, VCF_MAGIC, read_vcf

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

_PLINK_1 = (".bed", ".bim", ".fam")
_PLINK_2 = (".pgen", ".pvar", ".pvar.zst", ".psam")
_VCF = (".vcf", ".vcf.gz", ".vcf.bgz", ".bcf")
_HEAD_BYTES = 1 << 16


class _Found(NamedTuple):
    main: str  # the file that holds the calls
    open: Callable[[], GenotypeFile]


def open_plink(prefix_or_list: Paths) -> Genotypes:
    """Open one PLINK fileset, or one for each chromosome, as an X that stays on disk.

    A fileset is a .bed, or a .pgen with or without dosages. The result has `shape`, `sample_ids`,
    `variant_ids`, `phenotypes()`, and `g[rows]` for a lazy subset of the samples. Missing calls
    take the training mean.
    """
    names = _names(prefix_or_list, "open_plink needs at least one prefix.")
    found = []
    for name in names:
        if not (fileset := _fileset(name)) and _stream(name):
            raise ValueError(f"{name} is a VCF, BCF, HapMap or .traw file. Open it with open_vcf.")
        found.append(fileset or _Found(name, partial(open_bed, name)))
    return _join(found)


def open_vcf(path_or_list: Paths) -> Genotypes:
    """Open one VCF, BCF, HapMap or .traw file, or one for each chromosome, as `open_plink` does.

    Each is read once, into a compact copy that goes to a temporary file if it is large.
    """
    found = []
    for name in _names(path_or_list, "open_vcf needs at least one file."):
        if not (stream := _stream(name)):
            if _fileset(name):
                raise ValueError(f"{name} is a PLINK fileset. Open it with open_plink.")
            _require_file(name)
            raise ValueError(f"{name} is not a VCF, BCF, HapMap or .traw file.")
        found.append(stream)
    return _join(found)


def open_genotypes(paths: Sequence[str]) -> Genotypes | None:
    """Genotypes in any format, or None if the first path holds something else."""
    found: list[_Found] = []
    for name in paths:
        # A file is itself, even beside a fileset that has its name as a prefix.
        itself = os.path.isfile(name) and not _prefix(name)[1]
        if not (file := (not itself and _fileset(name)) or _stream(name)):
            if not found:
                return None
            _require_file(name)
            raise ValueError(f"{paths[0]} holds genotypes, but {name} does not.")
        found.append(file)
    return _join(found)


def files_of(path: str | os.PathLike[str]) -> list[Path]:
    """The existing files that a path or a PLINK prefix stands for."""
    name = os.fspath(path)
    names = [name, *(_prefix(name)[0] + ending for ending in _PLINK_1 + _PLINK_2)]
    return [Path(file) for file in dict.fromkeys(names) if os.path.isfile(file)]


def _names(given: Paths, if_none: str) -> list[str]:
    names = [given] if isinstance(given, str | os.PathLike) else list(given)
    if not names:
        raise ValueError(if_none)
    return [os.fspath(name) for name in names]


def _require_file(name: str) -> None:
    if not os.path.isfile(name):
        raise FileNotFoundError(f"{name} does not exist as a file. URLs and pipes are not read.")


def _join(found: Sequence[_Found]) -> Genotypes:
    """A pattern such as chr1.* names one fileset three times."""
    distinct = {os.path.abspath(file.main): file for file in found}
    return Genotypes([file.open() for file in distinct.values()])


def _prefix(name: str) -> tuple[str, str]:
    """The name without its PLINK ending, and that ending."""
    if not any(os.path.exists(name + ending) for ending in (".bed", ".pgen")):
        for ending in _PLINK_1 + _PLINK_2:
            if name.endswith(ending):
                return name.removesuffix(ending), ending
    return name, ""


def _fileset(name: str) -> _Found | None:
    prefix, ending = _prefix(name)
    there = {end for end in _PLINK_1 + _PLINK_2 if os.path.isfile(prefix + end)}
    if not ending and there <= {".fam", ".psam"}:
        return None
    if not ending and {".bed", ".pgen"} <= there:
        message = f"{prefix}.bed is read. To read {prefix}.pgen instead, give its whole name."
        warnings.warn(message, stacklevel=3)
    if ending in _PLINK_2 or (".bed" not in {ending, *there} and there & {*_PLINK_2}):
        return _Found(prefix + ".pgen", partial(open_pgen, prefix))
    return _Found(prefix + ".bed", partial(open_bed, prefix))


def _stream(name: str) -> _Found | None:
    """A file that is read from start to end, known by its content. Raises for a foreign one."""
    path = Path(name)
    head = _head(path) if os.path.isfile(name) else None
    if head is None:
        refuse_foreign(path, None)
        return None
    wide = head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    lines = head.decode("utf-16" if wide else "utf-8-sig", errors="replace").splitlines()
    header = next((line for line in lines if line.strip() and not line.startswith("##")), "")
    if hapmap.HEADER.match(header.replace('"', "")):
        return _Found(name, partial(hapmap.read_hapmap, path.absolute()))
    if exports.TRAW_HEADER.match(header):
        return _Found(name, partial(exports.read_traw, path.absolute()))
    declared = head.startswith(BCF_MAGIC) or "".join(lines[:1]).startswith(VCF_MAGIC.decode())
    if declared or header.startswith("#CHROM\tPOS\tID\tREF\tALT\tQUAL") or name.endswith(_VCF):
        return _Found(name, partial(read_vcf, path, head))
    refuse_foreign(path, head)
    return None


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    with suppress(zlib.error):
        return zlib.decompressobj(wbits=31).decompress(head, _HEAD_BYTES)
    return head
