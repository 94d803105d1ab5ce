"""Genotype formats that are recognised but not read, and how to convert each."""

from __future__ import annotations

import re
import shlex
from pathlib import Path

# By ending: the format's name, and plink2's options for it.
_FORMATS = {
    ".bgen": ("BGEN", "--bgen {file} ref-first --sample {sample}"),
    ".gen": ("Oxford .gen", "--gen {file} ref-unknown --sample {sample}"),
    ".haps": ("Oxford .haps", "--haps {file} --sample {sample}"),
    ".ped": ("PLINK text", "--pedmap {prefix}"),
    ".map": ("PLINK text", "--pedmap {prefix}"),
    ".tped": ("transposed PLINK text", "--tfile {prefix}"),
    ".tfam": ("transposed PLINK text", "--tfile {prefix}"),
    ".vcf.zst": ("Zstandard-compressed VCF", "--vcf {file}"),
}
_CALL = re.compile(rb"[-+.\deE]+|[ACGTDIN]{1,2}")
_BIMBAM = re.compile(rb"[^\s,]+([ \t,]+[A-Z]+){2}([ \t,]+(NA|[012](\.\d*)?)){8,}[ \t,\r]*")


def refuse_foreign(path: Path, head: bytes | None) -> None:
    """Raise if this is such a file, or with no `head` the prefix of one."""
    name = str(path).removesuffix(".gz")
    for ending, (kind, options) in _FORMATS.items():
        if head is None:
            file, prefix = f"{path}{ending}", str(path)
            found = Path(file).is_file()
        else:
            named = name.lower().endswith(ending)
            file, prefix = str(path), name[: -len(ending)] if named else name
            marked = ending == ".bgen" and head[16:20] == b"bgen"
            found = marked or (named and not _is_table(head))
        if found:
            places = {"file": file, "prefix": prefix, "sample": f"{prefix}.sample"}
            options = options.format_map({k: shlex.quote(v) for k, v in places.items()})
            raise ValueError(
                f"{file} holds genotypes as {kind}, which is not read. Convert it, and use the "
                f"result: plink2 {options} --make-pgen --out converted"
            )
    if head is not None and _BIMBAM.fullmatch(head.partition(b"\n")[0].rstrip(b"N")):
        raise ValueError(
            f"{path} holds genotypes as BIMBAM, which names no samples and is not read. Put the "
            "header `marker, allele1, allele2` above it, followed by the samples' names, and it is "
            "a table."
        )
    if head is not None and head.startswith(b"COREARRAY"):
        raise ValueError(
            f"{path} holds genotypes as GDS, which is not read, by plink2 either. Export it from "
            "R, with SeqArray's seqGDS2VCF or SNPRelate's snpgdsGDS2BED."
        )


def _is_table(head: bytes) -> bool:
    """A table may have any name. Its first line has headings where these formats have calls."""
    fields = head.partition(b"\n")[0].split()[:7]
    return b"\0" not in head and bool(fields) and not _CALL.fullmatch(fields[-1])
