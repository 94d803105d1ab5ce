"""The rules by which a model's variants are paired with those of a new file, one to one.

"Ours" are the model's variants and their rivals, and "theirs" are the new file's. Pairs are held
as two arrays of equal length, `our_side` and `their_side`, of positions among those.
"""

from __future__ import annotations

import numpy as np

from tarp_gpu.readers.genotypes.matching.joins import every_pair, line_up
from tarp_gpu.readers.genotypes.matching.keys import NO_ID, Keys, combine
from tarp_gpu.readers.genotypes.matching.remembered import ABSENT
from tarp_gpu.readers.genotypes.variants.fields import NO_PLACE
from tarp_gpu.readers.genotypes.variants.hashing import among, occurrences


class Pairing:
    """For each of `ours`, its match among `theirs`. The surer rules choose first.

    `unique` marks those of ours whose ID no other training variant had. `order` lists ours as
    their file did, which is all that tells true duplicates apart.
    """

    def __init__(self, ours: Keys, theirs: Keys, unique: np.ndarray, order: np.ndarray) -> None:
        self.ours = ours
        self.theirs = theirs
        self._order = order
        self._taken = np.zeros(len(theirs), dtype=bool)

        k = len(ours)
        self.matches = np.full(k, ABSENT)  # positions among theirs
        self.swapped = np.zeros(k, dtype=bool)  # the match counts the other allele
        self.moved = np.zeros(k, dtype=bool)  # matched by ID, though at another place
        self.renamed = np.zeros(k, dtype=bool)  # matched by place, though with another ID
        self.guessed = np.zeros(k, dtype=bool)  # matched among variants that cannot be told apart

        self._match_by_id(np.flatnonzero(unique & (ours.ids != NO_ID)))
        left_by_id = self._waiting()
        for swap in (False, True):
            self._match_by_place(swap=swap, same_id=True)
            self._match_by_place(swap=swap, same_id=False)
        self._match_by_one_allele()
        self._doubt_mirrors(left_by_id[self.matches[left_by_id] != ABSENT])

    def count_on_other_strand(self, absent: np.ndarray) -> int:
        """How many of these, which have no match, seem to be there on the other strand."""
        lost = self.ours[absent]
        spare = self.theirs[~self._taken].on_other_strand()
        is_there = (lost.places != NO_PLACE) & are_listed(lost, spare)

        # By ID, one allele is enough, as it is for a match.
        pairs = line_up(lost.ids, spare.ids)
        namesakes = spare[pairs.theirs]
        ours = lost[pairs.ours]
        agree = ours.alleles_agree(namesakes) | ours.alleles_agree(namesakes.swapped())
        is_there[pairs.ours[agree & (ours.ids != NO_ID)]] = True
        return int(is_there.sum())

    def palindromes(self) -> np.ndarray:
        """Which of ours are A/T or C/G. A .raw names one allele, so a match may name the other."""
        are_palindromes = self.ours.are_palindromes()
        partial = np.flatnonzero(self.ours.have_unknown_allele() & (self.matches != ABSENT))
        for swap in (False, True):
            our_side = partial[self.swapped[partial] == swap]
            theirs = self.theirs[self.matches[our_side]]
            completed = self.ours[our_side].completed_by(theirs.swapped() if swap else theirs)
            are_palindromes[our_side] = completed.are_palindromes()
        return are_palindromes

    def _match_by_id(self, named: np.ndarray) -> None:
        """Pair those of `named` whose ID is on just one of theirs, if the alleles agree."""
        our_side, their_side = _pair_by_sole_key(self.ours.ids[named], self.theirs.ids)
        our_side = named[our_side]
        ours = self.ours[our_side]
        theirs = self.theirs[their_side]

        agree_as_is = ours.alleles_agree(theirs)
        agree = agree_as_is | ours.alleles_agree(theirs.swapped())
        self._record(our_side[agree], their_side[agree], swapped=~agree_as_is[agree])

        both_placed = (ours.places != NO_PLACE) & (theirs.places != NO_PLACE)
        self.moved[our_side] = agree & both_placed & (ours.places != theirs.places)

    def _match_by_place(self, swap: bool, same_id: bool) -> None:
        """Pair those with the same place and alleles, and with `same_id` the same ID too.

        With `swap`, theirs must count the other allele. Duplicates are paired in line order.
        """
        waiting = self._waiting()
        free = self._free()
        pairs = line_up(
            _signatures(self.ours[waiting], swap=False, with_id=same_id),
            _signatures(self.theirs[free], swap=swap, with_id=same_id),
        )
        our_side = waiting[pairs.ours]
        their_side = free[pairs.theirs]

        # If they have fewer copies than we do, nothing says which is gone. None is used.
        enough = pairs.our_copies <= pairs.their_copies
        self._taken[their_side[~enough]] = True

        swapped = np.full(enough.sum(), swap)
        self._record_by_place(our_side[enough], their_side[enough], swapped)
        self.guessed[our_side[enough & (pairs.their_copies > 1)]] = True

    def _match_by_one_allele(self) -> None:
        """Pair those at one place where theirs has an unknown allele, if only one way fits."""
        waiting = self._waiting()
        free = self._free()
        free = free[self.theirs.have_unknown_allele()[free]]
        our_side, their_side = every_pair(self.ours.places[waiting], self.theirs.places[free])
        our_side = waiting[our_side]
        their_side = free[their_side]

        ours = self.ours[our_side]
        theirs = self.theirs[their_side]
        fit_as_is = np.flatnonzero(ours.alleles_agree(theirs))
        fit_swapped = np.flatnonzero(ours.alleles_agree(theirs.swapped()))
        # A pair that fits both ways is listed twice, and so is not alone.
        fitting = np.concatenate([fit_as_is, fit_swapped])
        swapped = np.arange(len(fitting)) >= len(fit_as_is)
        our_side = our_side[fitting]
        their_side = their_side[fitting]

        alone = _occur_once(our_side) & _occur_once(their_side)
        self._record_by_place(our_side[alone], their_side[alone], swapped[alone])

    def _doubt_mirrors(self, matched_by_place: np.ndarray) -> None:
        """Mark a match as a guess if its mirror image is at the same place, as AT/A is of A/AT.

        Had a tool swapped the alleles of both, nothing would show it.
        """
        crowded = np.concatenate([_repeats(self.ours.places), _repeats(self.theirs.places)])
        suspects = matched_by_place[among(self.ours.places[matched_by_place], crowded)]
        if not len(suspects):
            return
        all_ours = _signatures(self.ours)
        all_theirs = _signatures(self.theirs)
        suspect_keys = self.ours[suspects]
        exact = _signatures(suspect_keys)
        mirrors = _signatures(suspect_keys, swap=True)

        they_have_exact = occurrences(exact, all_theirs) > 0
        they_have_mirror = occurrences(mirrors, all_theirs) > 0
        we_have_mirror = occurrences(mirrors, all_ours) > 0
        self.guessed[suspects] |= (they_have_exact & they_have_mirror) | we_have_mirror

    def _waiting(self) -> np.ndarray:
        """Those of ours that have a place and no match yet, in the order of their file."""
        is_waiting = (self.matches == ABSENT) & (self.ours.places != NO_PLACE)
        return self._order[is_waiting[self._order]]

    def _free(self) -> np.ndarray:
        """Those of theirs that have a place and are not taken yet."""
        return np.flatnonzero(~self._taken & (self.theirs.places != NO_PLACE))

    def _record(self, our_side: np.ndarray, their_side: np.ndarray, swapped: np.ndarray) -> None:
        self.matches[our_side] = their_side
        self.swapped[our_side] = swapped
        self._taken[their_side] = True

    def _record_by_place(
        self, our_side: np.ndarray, their_side: np.ndarray, swapped: np.ndarray
    ) -> None:
        our_ids = self.ours.ids[our_side]
        their_ids = self.theirs.ids[their_side]
        renamed = (our_ids != their_ids) & (our_ids != NO_ID) & (their_ids != NO_ID)
        # Where IDs show that the files' positions differ, a position does not overrule an ID.
        positions_differ = self.moved.any()
        trusted = ~(renamed & positions_differ)
        self._record(our_side[trusted], their_side[trusted], swapped[trusted])
        self.renamed[our_side] = renamed & trusted


def are_listed(ours: Keys, theirs: Keys) -> np.ndarray:
    """Whether theirs has a variant at each one's place with its alleles, in either order."""
    listed = np.concatenate([_signatures(theirs), _signatures(theirs, swap=True)])
    return occurrences(_signatures(ours), listed) > 0


def _pair_by_sole_key(ours: np.ndarray, theirs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions in ours and in theirs of the keys that theirs has exactly once."""
    pairs = line_up(ours, theirs)
    is_sole = pairs.their_copies == 1
    return pairs.ours[is_sole], pairs.theirs[is_sole]


def _signatures(variants: Keys, swap: bool = False, with_id: bool = False) -> np.ndarray:
    """One hash of each variant's place and alleles, and perhaps of its ID."""
    if swap:
        variants = variants.swapped()
    if with_id:
        return combine(variants.places, variants.ids, variants.counted, variants.other)
    return variants.with_alleles(variants.places)


def _occur_once(positions: np.ndarray) -> np.ndarray:
    return np.bincount(positions)[positions] == 1


def _repeats(keys: np.ndarray) -> np.ndarray:
    """Every copy of a key but its first."""
    keys = np.sort(keys)
    return keys[1:][keys[1:] == keys[:-1]]
