"""PLINK 2: a .pgen with its .pvar and .psam. ALT is counted, by dosage where there is one."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np

from tarp_gpu.messages import warn
from tarp_gpu.readers.genotypes.conversion.spool import Spool
from tarp_gpu.readers.genotypes.file import NO_FAMILY, GenotypeFile
from tarp_gpu.readers.genotypes.formats.pgen_calls import PgenCalls, Sizes, import_pgenlib
from tarp_gpu.readers.genotypes.stores import Pinned, Store
from tarp_gpu.readers.genotypes.variants.listing import Listing
from tarp_gpu.readers.genotypes.variants.tidy import tidy_line
from tarp_gpu.readers.sample_files import read_samples


def open_pgen(prefix: str) -> GenotypeFile:
    pgen = _companion(prefix, ".pgen")
    pvar = _companion(prefix, ".pvar", ".pvar.zst", ".bim")
    psam = _companion(prefix, ".psam", ".fam")

    samples = read_samples(psam)
    pvar_store = _decompress(pvar) if pvar.suffix == ".zst" else Pinned(pvar)
    listing = Listing(pvar_store, str(pvar), multiallelic=True)
    calls = PgenCalls(Pinned(pgen), len(samples), listing)

    declared = calls.declared_sizes
    listed = Sizes(n_samples=len(samples), n_sites=calls.n_sites)
    if declared is not None and declared != listed:
        raise ValueError(
            f"{pgen} has {declared.n_samples} samples and {declared.n_sites} variants, but "
            f"{psam.name} lists {listed.n_samples} and {pvar.name} {listed.n_sites}."
        )
    # Reading the last variant shows whether the file is whole.
    calls.read(variants=np.arange(listing.count)[-1:], rows=np.arange(1))

    n_multiallelic = calls.count_multiallelic_sites()
    if n_multiallelic:
        warn(
            f"In {pgen.name}, {n_multiallelic:,} site(s) with more than two alleles give a column "
            "for each allele but the first."
        )

    families = [family for family, _ in samples]
    has_families = psam.suffix == ".fam" or set(families) != {NO_FAMILY}
    family_ids = families if has_families else None
    return GenotypeFile(
        path=pgen,
        family_ids=family_ids,
        sample_ids=[name for _, name in samples],
        listing=listing,
        calls=calls,
        sample_file=psam,
    )


def _companion(prefix: str, *endings: str) -> Path:
    """The fileset's file with the first of these endings that exists."""
    for ending in endings:
        path = Path(prefix + ending).absolute()
        if path.is_file():
            return path
    raise FileNotFoundError(
        f"{prefix}{endings[0]} does not exist. PLINK 2 needs .pgen, .pvar and .psam."
    )


def _decompress(pvar: Path) -> Store:
    """The sites of a .pvar.zst, as lines of text."""
    spool = Spool()
    try:
        with import_pgenlib().PvarReader(os.fsencode(pvar)) as reader:
            for site in range(reader.get_variant_ct()):
                spool.write(_site_line(reader, site))
    except (AttributeError, RuntimeError) as error:  # an older pgenlib gives no positions
        raise ValueError(
            f"{pvar} cannot be read as it is. Decompress it: "
            f"plink2 --zst-decompress {pvar} {pvar.with_suffix('')}"
        ) from error
    return spool.finish()


def _site_line(reader: Any, site: int) -> bytes:
    n_alleles = reader.get_allele_ct(site)
    alternatives = [reader.get_allele_code(site, allele) for allele in range(1, n_alleles)]
    return tidy_line(
        chromosome=reader.get_variant_chrom(site),
        name=reader.get_variant_id(site),
        position=b"%d" % reader.get_variant_pos(site),
        counted=b",".join(alternatives),
        other=reader.get_allele_code(site, 0),
    )
