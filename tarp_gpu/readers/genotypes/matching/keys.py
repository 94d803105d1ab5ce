"""Variants as arrays of hashes, so that millions of them can be compared at once."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tarp_gpu.readers.genotypes.variants.catalogue import Catalogue
from tarp_gpu.readers.genotypes.variants.hashing import key_of
from tarp_gpu.readers.genotypes.variants.reference_calls import ANY_OTHER

NO_ID = key_of(b".")

# "0" and "." are written for the allele that a monomorphic sample lacks. Both take one key.
_UNKNOWN_SPELLINGS = np.array([key_of(b"0"), key_of(b".")])
_UNKNOWN_ALLELE = 0
_ANY_OTHER = np.array([key_of(spelling.encode()) for spelling in ANY_OTHER])

_COMPLEMENTS = {
    key_of(b"A"): key_of(b"T"),
    key_of(b"C"): key_of(b"G"),
    key_of(b"G"): key_of(b"C"),
    key_of(b"T"): key_of(b"A"),
}
_NO_COMPLEMENT = np.uint64(1)  # for anything but a single base. It is not the unknown allele

_MULTIPLIER = np.uint64(0xD1342543DE82EF95)  # odd, so that combining keys loses none of their bits


@dataclass(frozen=True)
class Keys:
    """Hashes of some variants' fields, each (k,) uint64."""

    ids: np.ndarray
    places: np.ndarray
    counted: np.ndarray
    other: np.ndarray

    @classmethod
    def of(cls, catalogue: Catalogue) -> Keys:
        ids, places, counted, other = np.empty((4, catalogue.count), dtype=np.uint64)
        start = 0
        for fields in catalogue.fields():
            span = slice(start, start + len(fields))
            ids[span] = fields.id_keys()
            places[span] = fields.place_keys()
            counted_keys, other_keys = fields.allele_keys()
            counted[span] = _mark_unknown(counted_keys)
            other[span] = _mark_unknown(other_keys)
            start = span.stop
        return cls(ids=ids, places=places, counted=counted, other=other)

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, which: np.ndarray) -> Keys:
        return Keys(
            ids=self.ids[which],
            places=self.places[which],
            counted=self.counted[which],
            other=self.other[which],
        )

    def swapped(self) -> Keys:
        """The same variants, counting their other allele."""
        return replace(self, counted=self.other, other=self.counted)

    def on_other_strand(self) -> Keys:
        return replace(self, counted=_complement(self.counted), other=_complement(self.other))

    def without_counted(self) -> Keys:
        return replace(self, counted=np.full_like(self.counted, _UNKNOWN_ALLELE))

    def completed_by(self, them: Keys) -> Keys:
        """With each unknown allele taken from the variant's counterpart."""
        return replace(
            self,
            counted=np.where(self.counted == _UNKNOWN_ALLELE, them.counted, self.counted),
            other=np.where(self.other == _UNKNOWN_ALLELE, them.other, self.other),
        )

    def with_alleles(self, keys: np.ndarray) -> np.ndarray:
        """One hash of each of these (k,) keys and its variant's two alleles, in their order."""
        return combine(keys, self.counted, self.other)

    def alleles_agree(self, them: Keys) -> np.ndarray:
        """Whether each variant has the alleles of its counterpart. An unknown one fits any."""
        return _agree(self.counted, them.counted) & _agree(self.other, them.other)

    def have_unknown_allele(self) -> np.ndarray:
        return (self.counted == _UNKNOWN_ALLELE) | (self.other == _UNKNOWN_ALLELE)

    def count_any_other(self) -> np.ndarray:
        """Whether each is a gVCF's <NON_REF>, or the like."""
        return np.isin(self.counted, _ANY_OTHER)

    def have_single_bases(self) -> np.ndarray:
        """Whether each allele that is known is one base."""
        return _is_base_or_unknown(self.counted) & _is_base_or_unknown(self.other)

    def are_palindromes(self) -> np.ndarray:
        """Whether each is A/T or C/G, for which a change of strand looks like a swap."""
        return (_complement(self.counted) == self.other) & ~self.have_unknown_allele()


def combine(first: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """One hash of several arrays of keys, which depends on their order."""
    combined = first
    for keys in others:
        combined = combined * _MULTIPLIER + keys
    return combined


def _mark_unknown(alleles: np.ndarray) -> np.ndarray:
    return np.where(np.isin(alleles, _UNKNOWN_SPELLINGS), _UNKNOWN_ALLELE, alleles)


def _is_base_or_unknown(alleles: np.ndarray) -> np.ndarray:
    return (alleles == _UNKNOWN_ALLELE) | np.isin(alleles, list(_COMPLEMENTS))


def _complement(alleles: np.ndarray) -> np.ndarray:
    """That of an unknown allele is unknown."""
    is_base = [alleles == base for base in _COMPLEMENTS]
    complements = np.select(is_base, list(_COMPLEMENTS.values()), default=_NO_COMPLEMENT)
    complements[alleles == _UNKNOWN_ALLELE] = _UNKNOWN_ALLELE
    return complements


def _agree(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    return (ours == theirs) | (ours == _UNKNOWN_ALLELE) | (theirs == _UNKNOWN_ALLELE)
