"""Finding the variants that a gVCF does not list, among its reference calls.

One such call serves every variant that it covers. It spells the reference allele only at its own
first position. Elsewhere, the variants that are listed show which of a model's alleles that is.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tarp_gpu.readers.genotypes.matching.joins import line_up
from tarp_gpu.readers.genotypes.matching.keys import NO_ID, Keys
from tarp_gpu.readers.genotypes.matching.pairing import Pairing, are_listed
from tarp_gpu.readers.genotypes.matching.remembered import ABSENT, Variants
from tarp_gpu.readers.genotypes.variants.fields import NO_PLACE, plain_chromosome
from tarp_gpu.readers.genotypes.variants.reference_calls import SPAN

Spans = dict[bytes, np.ndarray]  # for each chromosome, its SPANs in order of their starts

# On another genome build, half of the reference alleles are neither of a variant's two.
_MOST_CONFLICTS = 0.1  # for each variant that agrees
_LONGEST_POSITION = 18  # digits, which fit in an int64


@dataclass(frozen=True)
class Cover:
    """The reference calls that stand in for the k variants that a model uses. All are (k,)."""

    columns: np.ndarray  # in the new files, or ABSENT
    swapped: np.ndarray  # the model counts the reference allele
    is_assumed: np.ndarray  # which allele that is was taken from the other variants
    is_undecided: np.ndarray  # it could not be, so the variant is absent

    @classmethod
    def nothing(cls, k: int) -> Cover:
        never = np.zeros(k, dtype=bool)
        return cls(columns=np.full(k, ABSENT), swapped=never, is_assumed=never, is_undecided=never)


class _Places(NamedTuple):
    rows_by_chromosome: dict[bytes, list[int]]
    positions: np.ndarray  # 0 where unknown


def cover(variants: Variants, pairing: Pairing, theirs: Keys, spans: Spans) -> Cover:
    """For the variants that `pairing` left. `theirs` has every column of the new files."""
    used = np.arange(len(variants.columns))
    ours = pairing.ours[used]
    is_paired = pairing.matches[used] != ABSENT

    covering, is_at_start = _find_spans(variants, ours, theirs, spans, bool(pairing.moved.any()))

    # A variant may be listed and yet unpaired, as when the model has it twice.
    is_open = (covering["column"] != ABSENT) & ~is_paired & ~are_listed(ours, pairing.theirs)
    is_spelled = is_open & is_at_start & ours.have_single_bases()
    calls = theirs[covering["column"]].without_counted()
    agrees_as_is = is_spelled & ours.alleles_agree(calls) & (ours.counted != calls.other)
    agrees_swapped = is_spelled & (ours.counted == calls.other)
    agrees = agrees_as_is | agrees_swapped

    is_sure = is_paired & ~pairing.guessed[used]
    evidence = np.concatenate([pairing.swapped[used][is_sure], agrees_swapped[agrees]])
    n_conflicts = int(np.count_nonzero(is_spelled & ~agrees))
    counts_reference = _common_order(evidence, n_conflicts)
    # An indel's alleles start alike. Beside another ALT, it may be that one in another spelling.
    is_unspelled = is_open & ~is_spelled & covering["is_alone"].astype(bool)
    is_assumed = is_unspelled & (counts_reference is not None)
    return Cover(
        columns=np.where(agrees | is_assumed, covering["column"], ABSENT),
        swapped=agrees_swapped | (is_assumed & bool(counts_reference)),
        is_assumed=is_assumed,
        is_undecided=is_unspelled & ~is_assumed,
    )


def _find_spans(
    variants: Variants, ours: Keys, theirs: Keys, spans: Spans, builds_differ: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The SPAN of each of ours, and whether the variant is at its start. An ID comes first."""
    assert variants.unique is not None
    places = _places(variants)
    covering = _spans_by_place(places, spans)
    is_at_start = covering["start"] == places.positions

    named, named_spans = _spans_by_id(ours, variants.unique, theirs, spans)
    our_places = ours.places[named]
    have_moved = (our_places != NO_PLACE) & (our_places != theirs.places[named_spans["column"]])
    if builds_differ or have_moved.any():
        covering["column"] = ABSENT
    covering[named] = named_spans
    is_at_start[named] = True
    return covering, is_at_start


def _places(variants: Variants) -> _Places:
    rows_by_spelling = defaultdict(list)
    positions: list[int] = []
    for block in variants.blocks():
        for chromosome, position in zip(block["chromosome"], block["position"], strict=True):
            rows_by_spelling[chromosome].append(len(positions))
            is_known = position.isdecimal() and len(position) <= _LONGEST_POSITION
            positions.append(int(position) if is_known else 0)
    rows_by_chromosome = defaultdict(list)
    for spelling, rows in rows_by_spelling.items():
        rows_by_chromosome[plain_chromosome(spelling.encode())].extend(rows)
    return _Places(rows_by_chromosome, np.array(positions, dtype=np.int64))


def _spans_by_place(places: _Places, spans: Spans) -> np.ndarray:
    """The SPAN that holds each place. Its column is ABSENT if there is none."""
    covering = np.zeros(len(places.positions), dtype=SPAN)
    covering["column"] = ABSENT
    for chromosome in places.rows_by_chromosome.keys() & spans.keys():
        rows = np.array(places.rows_by_chromosome[chromosome])
        positions = places.positions[rows]
        before = np.searchsorted(spans[chromosome]["start"], positions, side="right") - 1
        nearest = spans[chromosome][before]
        holds = (before >= 0) & (positions > 0) & (positions <= nearest["end"])
        covering[rows[holds]] = nearest[holds]
    return covering


def _spans_by_id(
    ours: Keys, unique: np.ndarray, theirs: Keys, spans: Spans
) -> tuple[np.ndarray, np.ndarray]:
    """Those of ours whose ID is on just one site that lists only the reference, and its SPAN."""
    every_span = np.concatenate(list(spans.values()))
    is_named = theirs.ids[every_span["column"]] != NO_ID
    named_spans = every_span[is_named & every_span["is_alone"].astype(bool)]
    pairs = line_up(ours.ids, theirs.ids[named_spans["column"]])
    is_sole = (pairs.their_copies == 1) & unique[pairs.ours]
    return pairs.ours[is_sole], named_spans[pairs.theirs[is_sole]]


def _common_order(swapped: np.ndarray, n_conflicts: int) -> bool | None:
    """Whether a model counts the reference allele throughout, or never. None if it is unclear."""
    if not len(swapped) or n_conflicts > _MOST_CONFLICTS * len(swapped):
        return None
    if swapped.all() != swapped.any():
        return None
    return bool(swapped[0])
