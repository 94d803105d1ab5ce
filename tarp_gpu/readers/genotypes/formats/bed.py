"""PLINK 1: a .bed of packed calls, with its .bim and .fam. The .bim's first allele is counted."""

from __future__ import annotations

from pathlib import Path

from tarp_gpu.readers.genotypes.file import GenotypeFile
from tarp_gpu.readers.genotypes.packed import HardCalls
from tarp_gpu.readers.genotypes.stores import Pinned
from tarp_gpu.readers.genotypes.variants.listing import Listing
from tarp_gpu.readers.sample_files import read_samples
from tarp_gpu.sources.packed import packed_width

_MAGIC = b"\x6c\x1b\x01"  # its last byte says that the calls are stored variant by variant


def open_bed(prefix: str) -> GenotypeFile:
    bed = _companion(prefix, ".bed")
    bim = _companion(prefix, ".bim")
    fam = _companion(prefix, ".fam")

    store = Pinned(bed)
    with store.reading() as file:
        magic = file.read(len(_MAGIC))
    if not _MAGIC.startswith(magic):  # a file that ends even sooner is reported by its size
        raise ValueError(
            f"{bed} is not a variant-major PLINK 1 .bed file. If it is an older one, convert it: "
            f"plink2 --bfile {prefix} --make-bed --out converted"
        )

    samples = read_samples(fam)
    listing = Listing(Pinned(bim), str(bim))
    expected_size = len(_MAGIC) + listing.count * packed_width(len(samples))
    if store.size != expected_size:
        raise ValueError(
            f"{bed} has {store.size} bytes, but {len(samples)} samples in {fam.name} and "
            f"{listing.count} variants in {bim.name} need {expected_size}. It is truncated, or not "
            "theirs."
        )
    return GenotypeFile(
        path=bed,
        family_ids=[family for family, _ in samples],
        sample_ids=[name for _, name in samples],
        listing=listing,
        calls=HardCalls(store, offset=len(_MAGIC), n_samples=len(samples)),
        sample_file=fam,
    )


def _companion(prefix: str, ending: str) -> Path:
    path = Path(prefix + ending).absolute()
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist. PLINK needs .bed, .bim and .fam.")
    return path
