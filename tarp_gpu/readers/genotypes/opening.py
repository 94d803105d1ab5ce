"""Paths opened as one X."""

from __future__ import annotations

import os
from collections.abc import Sequence

from tarp_gpu.readers.genotypes.formats.recognition import (
    Recognised,
    bed_fileset,
    find_fileset,
    find_stream,
    plink_name,
)
from tarp_gpu.readers.genotypes.source import Genotypes

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


def open_plink(prefix_or_list: Paths) -> Genotypes:
    """Open one PLINK fileset, or one for each chromosome, as an X that stays on disk.

    A fileset is a .bed, or a .pgen with or without dosages. The result has `shape`, `sample_ids`,
    `variant_ids`, `phenotypes()`, and `g[rows]` for a lazy subset of the samples. Missing calls
    take the training mean.
    """
    names = _as_names(prefix_or_list)
    if not names:
        raise ValueError("open_plink needs at least one prefix.")
    filesets = []
    for name in names:
        fileset = find_fileset(name)
        if fileset is None:
            if find_stream(name) is not None:
                raise ValueError(
                    f"{name} is a VCF, BCF, HapMap or .traw file. Open it with open_vcf."
                )
            fileset = bed_fileset(name)  # opening it says which file is missing
        filesets.append(fileset)
    return _open_together(filesets)


def open_vcf(path_or_list: Paths) -> Genotypes:
    """Open one VCF, BCF, HapMap or .traw file, or one for each chromosome, as `open_plink` does.

    Each is read once, into a compact copy that goes to a temporary file if it is large.
    """
    names = _as_names(path_or_list)
    if not names:
        raise ValueError("open_vcf needs at least one file.")
    streams = []
    for name in names:
        stream = find_stream(name)
        if stream is None:
            if find_fileset(name) is not None:
                raise ValueError(f"{name} is a PLINK fileset. Open it with open_plink.")
            _require_file(name)
            raise ValueError(f"{name} is not a VCF, BCF, HapMap or .traw file.")
        streams.append(stream)
    return _open_together(streams)


def open_genotypes(paths: Sequence[str]) -> Genotypes | None:
    """Genotypes in any format, or None if the first path holds something else."""
    files: list[Recognised] = []
    for name in paths:
        # A name means the file that has it, even if it is also the prefix of a fileset.
        is_lone_file = os.path.isfile(name) and not plink_name(name).ending
        file = None if is_lone_file else find_fileset(name)
        if file is None:
            file = find_stream(name)
        if file is None:
            if not files:
                return None
            _require_file(name)
            raise ValueError(f"{paths[0]} holds genotypes, but {name} does not.")
        files.append(file)
    return _open_together(files)


def _as_names(paths: Paths) -> list[str]:
    if isinstance(paths, str | os.PathLike):
        return [os.fspath(paths)]
    return [os.fspath(path) for path in paths]


def _require_file(name: str) -> None:
    if not os.path.isfile(name):
        raise FileNotFoundError(f"{name} does not exist as a file. URLs and pipes are not read.")


def _open_together(files: Sequence[Recognised]) -> Genotypes:
    # A pattern such as chr1.* names one fileset three times.
    distinct = {os.path.abspath(file.calls_path): file for file in files}
    return Genotypes([file.open() for file in distinct.values()])
