"""VCF and BCF. ALT is counted: from DS or HDS where a sample has one, else from GT.

cyvcf2 reads them, through htslib. It rejects a whole file for a flaw in any field, even one that
is not used, so text that it rejects is read by `vcf_text`, which also says where a real fault is.
"""

from __future__ import annotations

import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tarp_gpu.readers.genotypes.conversion.convert import convert
from tarp_gpu.readers.genotypes.conversion.sites import DiploidDotsError, Site, unknown_calls
from tarp_gpu.readers.genotypes.file import GenotypeFile
from tarp_gpu.readers.genotypes.formats import vcf_fields, vcf_text
from tarp_gpu.readers.text import need, open_bytes

VCF_MAGIC = b"##fileformat=VCF"
BCF_MAGIC = b"BCF\x02"

# The empty block that ends a bgzip file. Every block has the same bytes in these two parts.
_BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
_BGZF_SIGNATURE = (slice(0, 4), slice(12, 14))

_OLDEST_CYVCF2 = (0, 33)  # as in pyproject.toml

_HTSLIB_SILENT = 0
_HTSLIB_DEFAULT_LOG_LEVEL = 3  # errors and warnings

_DECLARED_CHROMOSOME = re.compile(rb"##contig=<ID=([^,>]+)")
_PLAIN_CHROMOSOME = re.compile(rb"([\w.:|+-]+)\t")
_LOWEST_BCF_INTEGER = -(2**31) + 8  # the values below it are codes, such as that for "missing"


class _RejectedError(ValueError):
    """cyvcf2 cannot read the file."""


def read_vcf(path: Path, head: bytes) -> GenotypeFile:
    """`head` is how the file starts, once decompressed."""
    cyvcf2 = _import_cyvcf2()
    _check_end(path)
    try:
        return _read(cyvcf2, path, head, haploid_dots=True)
    except DiploidDotsError:
        return _read(cyvcf2, path, head, haploid_dots=False)


def _import_cyvcf2() -> Any:
    with np.errstate():  # importing cyvcf2 switches one of NumPy's warnings off
        cyvcf2 = need("cyvcf2", "vcf", "Reading VCF or BCF")
    version = tuple(int(number) for number in re.findall(r"\d+", cyvcf2.__version__))
    if version < _OLDEST_CYVCF2:
        oldest = ".".join(map(str, _OLDEST_CYVCF2))
        raise ImportError(
            f"Reading VCF or BCF needs cyvcf2 {oldest} or later, but {cyvcf2.__version__} is "
            f'installed: pip install --upgrade "cyvcf2>={oldest}"'
        )
    return cyvcf2


def _read(cyvcf2: Any, path: Path, head: bytes, haploid_dots: bool) -> GenotypeFile:
    # htslib follows URLs, in a name or in some contents, and splits a name at "##idx##". It gets
    # only the absolute name of a file that starts as a VCF or a BCF.
    path = path.absolute()
    is_safe_name = "##" not in str(path)
    read_with_cyvcf2 = partial(
        _read_with_cyvcf2, cyvcf2, shown_path=path, haploid_dots=haploid_dots
    )
    if head.startswith(BCF_MAGIC):
        if is_safe_name:
            return read_with_cyvcf2(path, is_text=False)
        with tempfile.TemporaryDirectory() as folder:
            safe_copy = shutil.copyfile(path, Path(folder, "calls"))
            return read_with_cyvcf2(safe_copy, is_text=False)
    if is_safe_name and head.startswith(VCF_MAGIC):
        with suppress(_RejectedError):
            return read_with_cyvcf2(path, is_text=True)
    return vcf_text.read(path, haploid_dots)


def _check_end(path: Path) -> None:
    """A bgzip file that is cut between two blocks would be read to its end without an error."""
    with path.open("rb") as file:
        start = file.read(len(_BGZF_END))
        file.seek(-len(start), os.SEEK_END)
        end = file.read()
    is_bgzip = all(start[part] == _BGZF_END[part] for part in _BGZF_SIGNATURE)
    if is_bgzip and end != _BGZF_END:
        raise ValueError(f"{path} is truncated: it lacks the mark that ends a bgzip file.")


def _read_with_cyvcf2(
    cyvcf2: Any, path: Path, shown_path: Path, is_text: bool, haploid_dots: bool
) -> GenotypeFile:
    """Read the file at `path`. The result and any message call it `shown_path`."""
    with _silence_htslib(cyvcf2):
        try:
            reader = cyvcf2.VCF(str(path))
            samples = list(reader.samples)
            if is_text:
                _declare_chromosomes(reader, path)
        except Exception as error:  # cyvcf2 raises nothing more specific
            raise _RejectedError(f"The header of {shown_path} cannot be read.") from error
        with closing(reader):
            sites = _sites(reader, shown_path, len(samples))
            return convert(shown_path, samples, sites, haploid_dots)


@contextmanager
def _silence_htslib(cyvcf2: Any) -> Iterator[None]:
    cyvcf2.cyvcf2.set_htslib_log_level(_HTSLIB_SILENT)
    try:
        yield
    finally:
        cyvcf2.cyvcf2.set_htslib_log_level(_HTSLIB_DEFAULT_LOG_LEVEL)


def _declare_chromosomes(reader: Any, path: Path) -> None:
    """cyvcf2 crashes on a malformed record if that is the first of an undeclared chromosome."""
    declared = set(_DECLARED_CHROMOSOME.findall(reader.raw_header.encode()))
    with open_bytes(path) as file:
        for line in file:
            if line.startswith(b"#"):
                continue
            first_field = line[: line.find(b"\t")]
            if first_field in declared:
                continue
            match = _PLAIN_CHROMOSOME.match(line)
            if match is None:
                raise ValueError("a line is blank, or names no plain chromosome")
            chromosome = match[1]
            reader.add_to_header(f"##contig=<ID={chromosome.decode()}>")
            declared.add(chromosome)


def _sites(reader: Any, path: Path, n: int) -> Iterator[Site]:
    no_calls = unknown_calls(n)
    site = None
    n_sites = 0
    has_genotypes = False
    try:
        for record in reader:
            keys = record.FORMAT
            if not keys and str(record).count("\t") + 1 < len(vcf_fields.HEADINGS) + n:
                raise ValueError("it ends before its samples")
            site = _site(record, keys, no_calls)
            n_sites += 1
            has_genotypes |= "GT" in keys or site.dosages is not None
            yield site
    except Exception as error:
        raise _rejection(path, error, n_sites + 1, last_good_site=site) from error
    if n_sites and not has_genotypes:
        raise vcf_fields.no_genotypes(path)


def _site(record: Any, keys: list[str], no_calls: np.ndarray) -> Site:
    alternatives = record.ALT or ["."]
    alleles = [record.REF, *alternatives]
    calls = no_calls
    if "GT" in keys:
        calls = record.genotype.array()[:, :-1]  # the last column is the phase

    dosages = None
    if "DS" in keys or "HDS" in keys:
        numbers = partial(_numbers, record)
        dosages = vcf_fields.read_dosages(record.CHROM, keys, alleles, calls, numbers)

    position = record.start + 1  # cyvcf2's POS has only 32 bits
    reference_call = None
    if not vcf_fields.REFERENCE_ALTS.isdisjoint(alternatives):
        reference_call = vcf_fields.find_reference_call(alleles, position, record.INFO.get("END"))
    if reference_call is not None and len(alternatives) == 1:
        calls = vcf_fields.forget_unsequenced(calls, keys, partial(_depths, record))

    name = record.ID or "."
    return Site(record.CHROM, name, str(position), alleles, calls, dosages, reference_call)


def _depths(record: Any, key: str) -> np.ndarray:
    """Quicker than `_numbers`, as a missing integer is left as its code, which is not 0."""
    values = record.format(key)
    return values if values.dtype.kind == "i" else _numbers(record, key)


def _numbers(record: Any, key: str) -> np.ndarray:
    """Each sample's numbers for this FORMAT key, as a row, with NaN for a missing one."""
    values = record.format(key)
    if values.dtype.kind in "SU":  # the header does not declare the key
        return vcf_fields.parse_numbers(values.astype(str).tolist())
    if values.dtype.kind == "i":
        return np.where(values < _LOWEST_BCF_INTEGER, np.nan, values)
    return values


def _rejection(
    path: Path, error: Exception, record_number: int, last_good_site: Site | None
) -> _RejectedError:
    cause = "it is malformed, or the file is truncated"
    if type(error) is ValueError:  # only these have a message that is worth showing
        cause = str(error)
    where = ""
    if last_good_site is not None:
        where = f", after {last_good_site},"
    return _RejectedError(f"Record {record_number} of {path}{where} cannot be read: {cause}.")
