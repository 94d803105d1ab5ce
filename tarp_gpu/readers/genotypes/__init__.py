"""Genotype files as X, and the matching of their variants to a model's.

`opening` turns paths into a `Genotypes` (`source`), which joins one `GenotypeFile` (`file`) for
each of them. A file's calls are `packed` or `dosages`, and its bytes are in one of the `stores`.

- `formats/` parses each format.
- `conversion/` stores the calls of the formats that cannot be read in place.
- `variants/` reads the lists that name the variants.
- `matching/` finds a model's variants in new files.
"""

from tarp_gpu.readers.genotypes.formats.raw import raw_genotypes
from tarp_gpu.readers.genotypes.formats.recognition import files_of
from tarp_gpu.readers.genotypes.matching.match import match_variants
from tarp_gpu.readers.genotypes.matching.remembered import Variants, remember_variants
from tarp_gpu.readers.genotypes.opening import open_genotypes, open_plink, open_vcf
from tarp_gpu.readers.genotypes.source import Genotypes

__all__ = [
    "Genotypes",
    "Variants",
    "files_of",
    "match_variants",
    "open_genotypes",
    "open_plink",
    "open_vcf",
    "raw_genotypes",
    "remember_variants",
]
