"""PLINK 1: a .bed of packed calls, with its .bim and .fam. The .bim's first allele is counted."""

from __future__ import annotations

from pathlib import Path

from tarp_gpu.readers.genotypes.listing import Listing
from tarp_gpu.readers.genotypes.packed import HardCalls
from tarp_gpu.readers.genotypes.source import GenotypeFile
from tarp_gpu.readers.genotypes.stores import Pinned
from tarp_gpu.readers.tables import read_samples

_MAGIC = b"\x6c\x1b\x01"


def open_bed(prefix: str) -> GenotypeFile:
    bed, bim, fam = paths = [Path(prefix + end).absolute() for end in (".bed", ".bim", ".fam")]
    for path in paths:
        if not path.is_file():
            raise FileNotFoundError(f"{path} does not exist. PLINK needs .bed, .bim and .fam.")
    store = Pinned(bed)
    with store.reading() as file:
        magic = file.read(len(_MAGIC))
    if not _MAGIC.startswith(magic):
        raise ValueError(
            f"{bed} is not a variant-major PLINK 1 .bed file. If it is an older one, convert it: "
            f"plink2 --bfile {prefix} --make-bed --out converted"
        )
    rows, listing = read_samples(fam), Listing(Pinned(bim), str(bim))
    families, names = [row[0] for row in rows], [row[1] for row in rows]
    expected = len(_MAGIC) + listing.count * ((len(names) + 3) // 4)
    if store.size != expected:
        raise ValueError(
            f"{bed} has {store.size} bytes, but {len(names)} samples in {fam.name} and "
            f"{listing.count} variants in {bim.name} need {expected}. It is truncated, or not "
            "theirs."
        )
    calls = HardCalls(store, len(_MAGIC), len(names))
    return GenotypeFile(bed, families, names, listing, calls, fam)
