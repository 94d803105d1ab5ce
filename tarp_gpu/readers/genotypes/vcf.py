"""VCF and BCF. ALT is counted: from DS or HDS where a sample has one, else from GT.

cyvcf2 reads them. It rejects a whole file for a flaw in any field, even one that is not used, so
text that it rejects is read by `vcf_text`, which also says where a real fault is.
"""

from __future__ import annotations

import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import numpy as np

from tarp_gpu.readers.genotypes import vcf_text
from tarp_gpu.readers.genotypes.conversion import UNKNOWN, Site, convert
from tarp_gpu.readers.genotypes.source import GenotypeFile
from tarp_gpu.readers.text import need, open_bytes

VCF_MAGIC, BCF_MAGIC = b"##fileformat=VCF", b"BCF\x02"
_CHROMOSOME = re.compile(rb"([\w.:|+-]+)\t")
_BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
_SILENT, _WARNINGS = 0, 3  # htslib's log levels, of which the second is its default


class _RejectedError(ValueError):
    pass


def read_vcf(path: Path, head: bytes) -> GenotypeFile:
    """`head` is how the file starts, once decompressed."""
    with np.errstate():  # importing cyvcf2 switches one of NumPy's warnings off
        cyvcf2 = need("cyvcf2", "vcf", "Reading VCF or BCF")
    _check_end(path)
    # htslib follows URLs, in a name or in some contents, and splits a name at "##idx##". It gets
    # only the absolute name of a file that starts as a VCF or a BCF.
    path = path.absolute()
    is_safe = "##" not in str(path)
    if head.startswith(BCF_MAGIC):
        if is_safe:
            return _read(cyvcf2, path, path)
        with tempfile.TemporaryDirectory() as folder:
            return _read(cyvcf2, shutil.copyfile(path, Path(folder, "calls")), path)
    if is_safe and head.startswith(VCF_MAGIC):
        with suppress(_RejectedError):
            return _read(cyvcf2, path, path, is_text=True)
    return vcf_text.read(path)


def _check_end(path: Path) -> None:
    """A bgzip file that is cut between two blocks reads to its end without an error."""
    with path.open("rb") as file:
        start = file.read(len(_BGZF_END))
        file.seek(-len(start), 2)
        end = file.read()
    if start[:4] == _BGZF_END[:4] and start[12:14] == b"BC" and end != _BGZF_END:
        raise ValueError(f"{path} is truncated: it lacks the mark that ends a bgzip file.")


def _read(cyvcf2: Any, actual: Path, path: Path, is_text: bool = False) -> GenotypeFile:
    cyvcf2.cyvcf2.set_htslib_log_level(_SILENT)
    try:
        try:
            reader = cyvcf2.VCF(str(actual))
            samples = list(reader.samples)
            if is_text:
                _declare_chromosomes(reader, actual)
        except Exception as error:  # cyvcf2 raises nothing more specific
            raise _RejectedError(f"The header of {path} cannot be read.") from error
        with closing(reader):
            return convert(path, samples, _sites(reader, path, len(samples)))
    finally:
        cyvcf2.cyvcf2.set_htslib_log_level(_WARNINGS)


def _declare_chromosomes(reader: Any, path: Path) -> None:
    """cyvcf2 crashes on a malformed record if that is the first of an undeclared chromosome."""
    known = set(re.findall(rb"##contig=<ID=([^,>]+)", reader.raw_header.encode()))
    with open_bytes(path) as file:
        for line in file:
            if line.startswith(b"#") or line[: line.find(b"\t")] in known:
                continue
            if not (name := _CHROMOSOME.match(line)):
                raise ValueError("a line is blank, or names no plain chromosome")
            reader.add_to_header(f"##contig=<ID={name[1].decode()}>")
            known.add(name[1])


def _sites(reader: Any, path: Path, n: int) -> Iterator[Site]:
    uncalled, site, count, any_calls = np.full((n, 2), UNKNOWN, dtype=np.int16), None, 0, False
    try:
        for record in reader:
            if not (keys := record.FORMAT) and str(record).count("\t") < 8 + n:
                raise ValueError("it ends before its samples")
            alleles = [record.REF, *(record.ALT or ["."])]
            calls = record.genotype.array()[:, :-1] if "GT" in keys else uncalled
            key = vcf_text.dosage_key(keys, alleles)
            dosages = vcf_text.dosages(_numbers(record, key), key, keys, alleles) if key else None
            any_calls |= "GT" in keys or bool(key)
            site = Site(record.CHROM, record.ID or ".", str(record.POS), alleles, calls, dosages)
            count += 1
            yield site
    except Exception as error:
        cause = error if type(error) is ValueError else "it is malformed, or the file is truncated"
        where = f", after {site}," if site else ""
        message = f"Record {count + 1} of {path}{where} cannot be read: {cause}."
        raise _RejectedError(message) from error
    if count and not any_calls:
        raise vcf_text.no_calls(path)


def _numbers(record: Any, key: str) -> np.ndarray:
    given = record.format(key)
    if given.dtype.kind in "SU":  # the header does not declare it
        return vcf_text.numbers(given.astype(str).tolist())
    if given.dtype.kind == "i":
        return np.where(given < -(2**31) + 8, np.nan, given)  # BCF's codes for "missing"
    return given
