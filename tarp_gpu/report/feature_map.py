"""What the columns of X are called, and whether they lie along a genome or a spectrum."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from sklearn.preprocessing import normalize

from tarp_gpu.inputs import Study
from tarp_gpu.readers.genotypes import Variants
from tarp_gpu.sources.base import find_gaps

_NO_ID = "."  # as PLINK and VCF files write it
# As in chr1:12345, 1_12345_A_G or TASSEL's S1_12345.
_LOCUS = re.compile(r"(?:chr|S)?(\d{1,2}[A-D]?|[XYZW]|MT?)[:_](\d{1,12})(?:[:_].*)?", re.IGNORECASE)
_SMALLEST_LAST_POSITION = 10_000  # Names such as 3_12 are wells or plots.
_NUMBER = re.compile(r"\d+(?:[.,]\d+)?")

# Neighbours in a spectrum are nearly copies. Genes in any order are far from that.
_NEIGHBOURS_CORRELATION = 0.8
_FEWEST_CHANNELS = 20
_PAIRS_SAMPLED = 100
_ROWS_SAMPLED = 500
_EVEN_STEPS = 1.5  # the most by which a spectrometer's usual steps differ, as a ratio


@dataclass(frozen=True)
class Genome:
    chromosomes: np.ndarray  # their names, in the order of the file
    chromosome_codes: np.ndarray  # (k,): places in those
    positions: np.ndarray  # (k,)


@dataclass(frozen=True)
class Spectrum:
    positions: np.ndarray  # (k,)
    unit: str


@dataclass(frozen=True)
class FeatureMap:
    """Of k columns, which include all that the model uses."""

    columns: np.ndarray  # (k,), increasing
    names: Sequence[object]
    axis: Genome | Spectrum | None
    counted_alleles: Sequence[str] | None = None


def map_of_columns(study: Study) -> FeatureMap:
    columns = np.arange(study.source.shape[1])
    if study.schema.column_names is None:
        numbers = columns + 1
        axis = Spectrum(numbers, unit="column") if _neighbours_agree(study) else None
        return FeatureMap(columns, names=range(1, len(columns) + 1), axis=axis)
    names = study.schema.column_names.tolist()
    return FeatureMap(columns, names, axis=_genome_in(names) or _spectrum_in(names, study))


def map_of_variants(variants: Variants) -> FeatureMap:
    ids: list[str] = []
    alleles: list[str] = []
    chromosomes: list[str] = []
    positions: list[str] = []
    for fields in variants.blocks():
        ids += fields["ID"]
        alleles += fields["counted_allele"]
        chromosomes += fields["chromosome"]
        positions += fields["position"]
    for entry, column in enumerate(variants.columns.tolist()):
        if ids[entry] == _NO_ID:
            ids[entry] = f"variant {column + 1:,}"
    numbers = np.array([float(text) if text.isdecimal() else 0.0 for text in positions])
    genome = _genome(chromosomes, numbers) if numbers.any() else None
    return FeatureMap(variants.columns, ids, genome, alleles)


def _genome(chromosomes: Sequence[str], positions: np.ndarray) -> Genome:
    code_of = {name: code for code, name in enumerate(dict.fromkeys(chromosomes))}
    codes = np.array([code_of[name] for name in chromosomes])
    return Genome(np.array(list(code_of), dtype=object), codes, positions)


def _genome_in(names: Sequence[object]) -> Genome | None:
    chromosomes = []
    positions = []
    for name in names:
        locus = _LOCUS.fullmatch(str(name))
        if locus is None:
            return None
        chromosomes.append(locus[1])
        positions.append(float(locus[2]))
    if max(positions) < _SMALLEST_LAST_POSITION:
        return None
    return _genome(chromosomes, np.array(positions))


def _spectrum_in(names: Sequence[object], study: Study) -> Spectrum | None:
    """Numbers alone do not make one: sorted Entrez IDs are numbers too."""
    positions = _ordered_numbers(names)
    if positions is not None and _are_channels(positions):
        return Spectrum(positions, unit="position in the spectrum")
    if not _neighbours_agree(study):
        return None
    if positions is None or positions[0] in (0, 1):
        return Spectrum(np.arange(1, len(names) + 1), unit="column")
    return Spectrum(positions, unit="position in the spectrum")


def _ordered_numbers(names: Sequence[object]) -> np.ndarray | None:
    """The first number in each name, as in "900 nm" or R's X900, if they only rise or only fall."""
    numbers = []
    for name in names:
        match = _NUMBER.search(str(name))
        if match is None:
            return None
        numbers.append(float(match[0].replace(",", ".")))
    if not np.isfinite(numbers).all():
        return None
    steps = np.diff(numbers)
    return np.array(numbers) if (steps > 0).all() or (steps < 0).all() else None


def _are_channels(positions: np.ndarray) -> bool:
    """Evenly spaced, and in steps other than 1, which would only number the columns."""
    if len(positions) < _FEWEST_CHANNELS:
        return False
    short_step, long_step = np.quantile(np.abs(np.diff(positions)), [0.1, 0.9])
    return long_step <= _EVEN_STEPS * short_step and short_step != 1


def _neighbours_agree(study: Study) -> bool:
    n, p = study.source.shape
    if p < _FEWEST_CHANNELS:
        return False
    firsts = np.unique(np.linspace(0, p - 2, _PAIRS_SAMPLED).astype(np.intp))
    rows = np.arange(min(n, _ROWS_SAMPLED))
    left = _standardised(study.source.entries(rows, firsts))
    right = _standardised(study.source.entries(rows, firsts + 1))
    between_neighbours = np.median((left * right).sum(axis=0))
    # In raw counts every pair agrees, through the libraries' sizes.
    between_others = np.median((left * np.roll(right, len(firsts) // 2, axis=1)).sum(axis=0))
    is_closer = 1 - between_neighbours < (1 - between_others) / 2
    return bool(between_neighbours > _NEIGHBOURS_CORRELATION and is_closer)


def _standardised(values: np.ndarray) -> np.ndarray:
    """Each column is centred and of length 1, with 0 at a gap."""
    known = np.ma.masked_array(values.astype(np.float64), mask=find_gaps(values))
    return normalize((known - known.mean(axis=0)).filled(0.0), axis=0)
