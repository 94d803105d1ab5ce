"""The rules by which a model's variants are paired with those of a new file, one to one.

A model may use millions of variants, so the rules work on arrays of hashes.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from tarp_gpu.readers.genotypes.fields import NO_PLACE, Fields, among, occurrences
from tarp_gpu.readers.genotypes.listing import Catalogue

_SPELLED = Fields.of_tidy(b"".join(b"1\t.\t1\t%c\t.\n" % letter for letter in b"ACGT0."))
_NO_ID = _SPELLED.id_keys()[0]
# "0" and "." are written for the allele that a monomorphic sample lacks.
_BASES, _UNKNOWN = np.split(_SPELLED.allele_keys()[0], [4])


@dataclass(frozen=True)
class Keys:
    """Hashes of some variants' fields, each (k,)."""

    names: np.ndarray
    places: np.ndarray
    counted: np.ndarray  # 0 for an unknown allele
    other: np.ndarray

    @classmethod
    def of(cls, catalogue: Catalogue) -> Keys:
        count = sum(listing.count for listing in catalogue.listings)
        keys, done = np.empty((4, count), dtype=np.uint64), 0
        for fields in catalogue.fields():
            alleles = [np.where(np.isin(a, _UNKNOWN), 0, a) for a in fields.allele_keys()]
            span = slice(done, done := done + len(fields))
            keys[:, span] = fields.id_keys(), fields.place_keys(), *alleles
        return cls(*keys)

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, which: np.ndarray) -> Keys:
        return Keys(*(keys[which] for keys in vars(self).values()))

    def swapped(self, swap: bool = True) -> Keys:
        return replace(self, counted=self.other, other=self.counted) if swap else self

    def on_other_strand(self) -> Keys:
        counted, other = (
            np.select([alleles == base for base in _BASES], list(_BASES[::-1]), np.uint64(1))
            for alleles in (self.counted, self.other)
        )
        return replace(self, counted=counted, other=other)

    def with_alleles(self, *keys: np.ndarray) -> np.ndarray:
        """One hash of these keys and both alleles."""
        odd = np.uint64(0xD1342543DE82EF95)
        return reduce(lambda total, key: total * odd + key, (*keys, self.counted, self.other))

    def agree(self, them: Keys) -> np.ndarray:
        pairs = (self.counted, them.counted), (self.other, them.other)
        return np.all([(a == b) | (a == 0) | (b == 0) for a, b in pairs], axis=0)

    def are_palindromes(self) -> np.ndarray:
        return self.on_other_strand().counted == self.other


class Pairing:
    """For each of `ours`, its match among `theirs`. The surer rules choose first.

    `unique` marks ours whose ID named them alone in training. `order` lists ours as their file
    did, which is all that tells true duplicates apart.
    """

    def __init__(self, ours: Keys, theirs: Keys, unique: np.ndarray, order: np.ndarray) -> None:
        self.ours, self.theirs, self._order = ours, theirs, order
        self.found = np.full(len(ours), -1)
        self.swapped = np.zeros(len(ours), dtype=bool)
        self.moved = self.swapped.copy()  # matched by ID, though at another place
        self.renamed = self.swapped.copy()  # matched by place, though with another ID
        self.guessed = self.swapped.copy()  # matched among variants that cannot be told apart
        self._taken = np.zeros(len(theirs), dtype=bool)

        self._by_id(np.flatnonzero(unique & (ours.names != _NO_ID)))
        by_place = self._left()[0]
        for swap in (False, True):
            self._by_place(swap, same_id=True)
            self._by_place(swap, same_id=False)
        self._by_one_allele()
        self._doubt_mirrors(by_place[self.found[by_place] >= 0])

    def _left(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of either side that have a place, and no match yet."""
        waiting = (self.found < 0) & (self.ours.places != NO_PLACE)
        free = ~self._taken & (self.theirs.places != NO_PLACE)
        return self._order[waiting[self._order]], np.flatnonzero(free)

    def _pair(self, i: np.ndarray, j: np.ndarray, swap: np.ndarray | bool) -> None:
        self.found[i], self.swapped[i], self._taken[j] = j, swap, True

    def _by_id(self, named: np.ndarray) -> None:
        i, j, copies, _ = _line_up(self.ours.names[named], self.theirs.names)
        i, j = named[i[copies == 1]], j[copies == 1]
        ours, theirs = self.ours[i], self.theirs[j]
        same = ours.agree(theirs)
        fits = same | ours.agree(theirs.swapped())
        self._pair(i[fits], j[fits], ~same[fits])
        placed = (ours.places != NO_PLACE) & (theirs.places != NO_PLACE)
        self.moved[i] = fits & placed & (ours.places != theirs.places)

    def _pair_by_place(self, i: np.ndarray, j: np.ndarray, swap: np.ndarray) -> None:
        ours, theirs = self.ours.names[i], self.theirs.names[j]
        renamed = (ours != theirs) & (ours != _NO_ID) & (theirs != _NO_ID)
        # Where IDs show that the files' positions differ, a position does not overrule an ID.
        sound = ~(renamed & self.moved.any())
        self._pair(i[sound], j[sound], swap[sound])
        self.renamed[i] = renamed & sound

    def _by_place(self, swap: bool, same_id: bool) -> None:
        waiting, free = self._left()
        ours, theirs = (
            side.with_alleles(side.places, *[side.names] * same_id)
            for side in (self.ours[waiting], self.theirs[free].swapped(swap))
        )
        i, j, offered, asked = _line_up(ours, theirs)
        i, j, enough = waiting[i], free[j], asked <= offered
        self._taken[j[~enough]] = True  # a copy is gone, and nothing says which
        self._pair_by_place(i[enough], j[enough], np.full(enough.sum(), swap))
        self.guessed[i[enough & (offered > 1)]] = True

    def _by_one_allele(self) -> None:
        """What is left at a place can agree only through an unknown allele."""
        waiting, free = self._left()
        free = free[(self.theirs.counted[free] == 0) | (self.theirs.other[free] == 0)]
        i, j = _every_pair(self.ours.places[waiting], self.theirs.places[free])
        i, j = waiting[i], free[j]
        fits = [self.ours[i].agree(self.theirs[j].swapped(swap)) for swap in (False, True)]
        swap, pairs = np.nonzero(fits)
        i, j = i[pairs], j[pairs]
        alone = (np.bincount(i)[i] == 1) & (np.bincount(j)[j] == 1)
        self._pair_by_place(i[alone], j[alone], swap[alone] == 1)

    def _doubt_mirrors(self, by_place: np.ndarray) -> None:
        """A/AT beside AT/A: had a tool swapped the alleles of both, nothing would show it."""
        sides = np.sort(self.ours.places), np.sort(self.theirs.places)
        crowded = np.concatenate([places[1:][places[1:] == places[:-1]] for places in sides])
        by_place = by_place[among(self.ours.places[by_place], crowded)]
        if not len(by_place):
            return
        these = self.ours[by_place]
        ours, theirs, exact, mirror = (
            side.with_alleles(side.places)
            for side in (self.ours, self.theirs, these, these.swapped())
        )
        in_theirs = (occurrences(exact, theirs) > 0) & (occurrences(mirror, theirs) > 0)
        self.guessed[by_place] |= in_theirs | (occurrences(mirror, ours) > 0)

    def flipped(self, absent: np.ndarray) -> int:
        """How many of these seem to be there on the other strand."""
        lost, spare = self.ours[absent], self.theirs[~self._taken].on_other_strand()
        there = np.zeros(len(lost), dtype=bool)
        for field, unknown in (("names", _NO_ID), ("places", NO_PLACE)):
            ours, theirs = getattr(lost, field), getattr(spare, field)
            offers = np.concatenate(
                [side.with_alleles(theirs) for side in (spare, spare.swapped())]
            )
            there |= (ours != unknown) & (occurrences(lost.with_alleles(ours), offers) > 0)
        return int(there.sum())


def _runs(keys: np.ndarray, pool: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each key first is in a sorted pool, and how often."""
    first = np.searchsorted(pool, keys)
    return first, np.searchsorted(pool, keys, side="right") - first


def _line_up(ours: np.ndarray, theirs: np.ndarray) -> tuple[np.ndarray, ...]:
    """A key's k-th copy in ours with its k-th in theirs, and its copies in theirs and in ours."""
    i, j = np.argsort(ours, kind="stable"), np.argsort(theirs, kind="stable")
    keys = ours[i]
    (start, asked), (first, offered) = _runs(keys, keys), _runs(keys, theirs[j])
    rank = np.arange(len(keys)) - start
    there = rank < offered
    return i[there], j[(first + rank)[there]], offered[there], asked[there]


def _every_pair(ours: np.ndarray, theirs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions of every two equal keys."""
    order = np.argsort(theirs)
    first, count = _runs(ours, theirs[order])
    i = np.repeat(np.arange(len(ours)), count)
    return i, order[np.arange(len(i)) + (first - np.cumsum(count) + count)[i]]
