"""Genotype formats that are recognised but not read, and how to convert each."""

from __future__ import annotations

import re
import shlex
from pathlib import Path
from typing import NamedTuple


class _Format(NamedTuple):
    name: str
    options: str  # with which plink2 reads it


_PLINK_TEXT = _Format("PLINK text", options="--pedmap {prefix}")
_TRANSPOSED_TEXT = _Format("transposed PLINK text", options="--tfile {prefix}")
_FORMAT_OF_ENDING = {
    ".bgen": _Format("BGEN", options="--bgen {file} ref-first --sample {sample}"),
    ".gen": _Format("Oxford .gen", options="--gen {file} ref-unknown --sample {sample}"),
    ".haps": _Format("Oxford .haps", options="--haps {file} --sample {sample}"),
    ".ped": _PLINK_TEXT,
    ".map": _PLINK_TEXT,
    ".tped": _TRANSPOSED_TEXT,
    ".tfam": _TRANSPOSED_TEXT,
    ".vcf.zst": _Format("Zstandard-compressed VCF", options="--vcf {file}"),
}

_BGEN_MAGIC = b"bgen"
_BGEN_MAGIC_OFFSET = 16
_GDS_MAGIC = b"COREARRAY"

_FIELDS_TO_A_CALL = 7  # a .ped's first call is its seventh field, and the others' come sooner
_CALL = re.compile(rb"[-+.\deE]+|[ACGTDIN]{1,2}")  # a number, or one or two alleles
_BIMBAM_LINE = re.compile(
    rb"[^\s,]+"  # a marker
    rb"([ \t,]+[A-Z]+){2}"  # its two alleles
    rb"([ \t,]+(NA|[012](\.\d*)?)){8,}"  # at least eight dosages
    rb"[ \t,\r]*"
)


def refuse_prefix(prefix: Path) -> None:
    """Raise if a file of such a format has this prefix."""
    for ending, file_format in _FORMAT_OF_ENDING.items():
        file = f"{prefix}{ending}"
        if Path(file).is_file():
            raise _conversion_advice(file_format, file=file, prefix=str(prefix))


def refuse_file(path: Path, head: bytes) -> None:
    """Raise if this file is of such a format. `head` is how it starts, once decompressed."""
    name = str(path).removesuffix(".gz")
    has_bgen_magic = head.startswith(_BGEN_MAGIC, _BGEN_MAGIC_OFFSET)
    for ending, file_format in _FORMAT_OF_ENDING.items():
        has_ending = name.lower().endswith(ending)
        is_marked = ending == ".bgen" and has_bgen_magic
        if is_marked or (has_ending and not _is_table(head)):
            prefix = name[: -len(ending)] if has_ending else name
            raise _conversion_advice(file_format, file=str(path), prefix=prefix)

    # The head may end in the middle of an NA.
    if _BIMBAM_LINE.fullmatch(_first_line(head).rstrip(b"N")):
        raise ValueError(
            f"{path} holds genotypes as BIMBAM, which names no samples and is not read. Put the "
            "header `marker, allele1, allele2` above it, followed by the samples' names, and it is "
            "a table."
        )
    if head.startswith(_GDS_MAGIC):
        raise ValueError(
            f"{path} holds genotypes as GDS, which is not read, by plink2 either. Export it from "
            "R, with SeqArray's seqGDS2VCF or SNPRelate's snpgdsGDS2BED."
        )


def _conversion_advice(file_format: _Format, file: str, prefix: str) -> ValueError:
    options = file_format.options.format(
        file=shlex.quote(file),
        prefix=shlex.quote(prefix),
        sample=shlex.quote(f"{prefix}.sample"),
    )
    return ValueError(
        f"{file} holds genotypes as {file_format.name}, which is not read. Convert it, and use the "
        f"result: plink2 {options} --make-pgen --out converted"
    )


def _is_table(head: bytes) -> bool:
    """A table may have any name. Its first line has headings where these formats have calls."""
    fields = _first_line(head).split()[:_FIELDS_TO_A_CALL]
    if b"\0" in head or not fields:
        return False
    return not _CALL.fullmatch(fields[-1])


def _first_line(head: bytes) -> bytes:
    return head.partition(b"\n")[0]
