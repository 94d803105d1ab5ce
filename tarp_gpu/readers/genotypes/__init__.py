"""Genotype files as X, and the matching of their variants to a model's."""

from tarp_gpu.readers.genotypes.exports import raw_genotypes
from tarp_gpu.readers.genotypes.matching import match_variants
from tarp_gpu.readers.genotypes.opening import files_of, open_genotypes, open_plink, open_vcf
from tarp_gpu.readers.genotypes.packed import PackedCalls
from tarp_gpu.readers.genotypes.source import Genotypes
from tarp_gpu.readers.genotypes.variants import Variants, remember_variants

__all__ = [
    "Genotypes",
    "PackedCalls",
    "Variants",
    "files_of",
    "match_variants",
    "open_genotypes",
    "open_plink",
    "open_vcf",
    "raw_genotypes",
    "remember_variants",
]
