"""Finding a model's variants in new genotypes, with a report of whatever is in doubt."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tarp_gpu.messages import examples, warn
from tarp_gpu.readers.genotypes.matching import version_1
from tarp_gpu.readers.genotypes.matching.covering import Cover, Spans, cover
from tarp_gpu.readers.genotypes.matching.keys import Keys
from tarp_gpu.readers.genotypes.matching.matched import Matched
from tarp_gpu.readers.genotypes.matching.pairing import Pairing
from tarp_gpu.readers.genotypes.matching.remembered import ABSENT, Variants
from tarp_gpu.readers.genotypes.source import Genotypes
from tarp_gpu.readers.genotypes.variants.fields import NO_PLACE
from tarp_gpu.readers.genotypes.variants.hashing import among
from tarp_gpu.sources.base import Source

_SHOWN_VARIANTS = 3  # of each side, when they have none in common
_SHOWN_BYTES = 4096  # bounds the text that is decoded to show them


@dataclass(frozen=True)
class _Findings:
    """Where the k variants that a model uses are in new files."""

    new_columns: np.ndarray  # (k,), or ABSENT
    swapped: np.ndarray  # (k,) whether the new files count the other allele
    by_reference: np.ndarray  # (k,) whether a gVCF's reference call stands in for it
    why_absent: str  # sentences, each after a space
    doubts: list[str]  # a warning for each kind of match that may be wrong


def match_variants(genotypes: Genotypes, variants: Variants, p: int) -> Source:
    """A source of the p training columns, in which only those of `variants` may be relied on."""
    if _has_training_layout(genotypes, variants, p):
        return genotypes

    findings = _find(variants, genotypes)
    is_present = findings.new_columns != ABSENT
    n_used = len(variants.columns)
    n_absent = n_used - np.count_nonzero(is_present)

    if n_absent and n_absent == n_used:
        ours = _show(variants.column_lines())
        theirs = _show(genotypes.catalogue.select(np.arange(_SHOWN_VARIANTS)))
        raise ValueError(
            f"None of the {n_used} variants that the model uses is in these files. It has "
            f"{ours}; they have {theirs}.{findings.why_absent}"
        )
    if n_absent:
        warn(
            f"{n_absent} of the {n_used} variants that the model uses are absent, or have other "
            f"alleles. Their training means stand in for them.{findings.why_absent}"
        )
    for doubt in findings.doubts:
        warn(doubt)

    return Matched(
        genotypes=genotypes,
        columns=variants.columns[is_present],
        new_columns=findings.new_columns[is_present],
        swapped=findings.swapped[is_present],
        by_reference=findings.by_reference[is_present],
        p=p,
    )


def _has_training_layout(genotypes: Genotypes, variants: Variants, p: int) -> bool:
    """Whether there are p columns, and each that the model uses holds its training variant."""
    if genotypes.shape[1] != p:
        return False
    return np.array_equal(genotypes.catalogue.select(variants.columns), variants.column_lines())


def _find(variants: Variants, genotypes: Genotypes) -> _Findings:
    if variants.rivals is None:
        new_columns, swapped = version_1.find(variants, genotypes.catalogue)
        return _Findings(
            new_columns=new_columns,
            swapped=swapped,
            by_reference=np.zeros_like(swapped),
            why_absent="",
            doubts=[],
        )

    assert variants.unique is not None
    ours = Keys.of(variants.catalogue())
    theirs = Keys.of(genotypes.catalogue)
    spans = genotypes.reference_spans()
    candidates = _candidates(ours, theirs, variants.unique, spans)
    training_order = np.argsort(np.concatenate([variants.columns, variants.rivals]))
    pairing = Pairing(ours, theirs[candidates], unique=variants.unique, order=training_order)

    n_used = len(variants.columns)  # the rest of ours are rivals
    covered = cover(variants, pairing, theirs, spans) if spans else Cover.nothing(n_used)
    by_reference = covered.columns != ABSENT
    # ABSENT is -1, so as an index it picks the ABSENT that is appended.
    paired_columns = np.append(candidates, ABSENT)[pairing.matches[:n_used]]
    new_columns = np.where(by_reference, covered.columns, paired_columns)
    return _Findings(
        new_columns=new_columns,
        swapped=pairing.swapped[:n_used] | covered.swapped,
        by_reference=by_reference,
        why_absent=_why_absent(pairing, covered, np.flatnonzero(new_columns == ABSENT)),
        doubts=_doubts(pairing, covered),
    )


def _candidates(ours: Keys, theirs: Keys, unique: np.ndarray, spans: Spans) -> np.ndarray:
    """The columns of the new variants that share a unique ID or a place with one of ours."""
    is_candidate = np.zeros(len(theirs), dtype=bool)
    is_candidate[among(theirs.ids, ours.ids[unique])] = True
    is_candidate[among(theirs.places, ours.places[ours.places != NO_PLACE])] = True
    # A reference call is no variant, except to a model that was fitted on such calls.
    if spans and not ours.count_any_other().any():
        for chromosome_spans in spans.values():
            is_candidate[chromosome_spans["column"]] = False
    return np.flatnonzero(is_candidate)


def _why_absent(pairing: Pairing, covered: Cover, absent: np.ndarray) -> str:
    reasons = ""
    n_on_other_strand = pairing.count_on_other_strand(absent)
    if n_on_other_strand:
        reasons += f" {n_on_other_strand} seem to be on the other strand, which is never flipped."
    n_undecided = np.count_nonzero(covered.is_undecided)
    if n_undecided:
        reasons += (
            f" {n_undecided} lie in blocks of reference calls, but nothing shows which of their "
            "alleles is the reference. Check the genome build, and fit on files that keep REF, "
            "such as a VCF or a .pgen."
        )
    return reasons


def _doubts(pairing: Pairing, covered: Cover) -> list[str]:
    """A warning for each kind of doubtful match among the variants that the model uses."""
    n_used = len(covered.columns)
    is_matched = (pairing.matches[:n_used] != ABSENT) | (covered.columns != ABSENT)
    palindromes = pairing.palindromes()[:n_used]
    swapped = pairing.swapped[:n_used] | covered.swapped
    n_swapped_palindromes = np.count_nonzero(palindromes & swapped)
    doubts = []

    def report(is_doubtful: np.ndarray, doubt: str) -> None:
        count = np.count_nonzero(is_doubtful[:n_used] & is_matched)
        if count:
            doubts.append(f"{count} of the {n_used} variants that the model uses {doubt}")

    report(
        palindromes,
        f"are strand-ambiguous (A/T or C/G), {n_swapped_palindromes} of them with swapped "
        "alleles. They are taken to be on the same strand as in training.",
    )
    report(
        pairing.moved,
        "are matched by ID but lie at other positions. That is right if only the genome "
        "build differs.",
    )
    report(pairing.renamed, "have other IDs here, and are matched by position and alleles.")
    report(
        pairing.guessed,
        "share their position and both alleles with another variant, and have no ID that "
        "tells them apart. They are matched by allele order, then by line order.",
    )
    report(
        covered.is_assumed,
        "lie in blocks of reference calls, which do not spell their alleles. The model is taken "
        "to list the reference allele as it does at the other variants.",
    )
    return doubts


def _show(tidy_lines: np.ndarray) -> str:
    """The first few variants, for a message."""
    text = tidy_lines[:_SHOWN_BYTES].tobytes().decode(errors="replace")
    whole_lines = text.split("\n")[:-1]
    shown = []
    for line in whole_lines[:_SHOWN_VARIANTS]:
        chromosome, name, position, counted, other = line.split("\t")
        shown.append(f"{name} at {chromosome}:{position} {counted}/{other}")
    return examples(shown)
