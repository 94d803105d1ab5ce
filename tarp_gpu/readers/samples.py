"""The one join of samples by their IDs, for files and for data frames."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from tarp_gpu.messages import examples, warn

_FEWEST_FURTHER_ROWS = 3  # beyond each sample's first
_PARTS_TRIED = 20


@dataclass(frozen=True)
class Roster:
    """The samples of X, in its order."""

    ids: Sequence[str]
    families: Sequence[str] | None = None
    owner: str = "the genotypes"  # what messages call X

    @property
    def subject(self) -> str:
        return re.sub("^the ", "The ", self.owner)

    @property
    def full_names(self) -> Sequence[str]:
        """Each ID after its family, if there are families."""
        if self.families is None:
            return self.ids
        return list(map(" ".join, zip(self.families, self.ids, strict=True)))

    def take(self, rows: Iterable[int]) -> Roster:
        rows = list(rows)
        families = None if self.families is None else [self.families[row] for row in rows]
        return Roster(ids=[self.ids[row] for row in rows], families=families, owner=self.owner)


@dataclass(frozen=True, eq=False)
class Records:
    """A sheet's row for each sample. If any has several, they are in the sheet's order."""

    samples: np.ndarray  # (m,): each record's row in X
    rows: np.ndarray  # (m,): its row in the sheet, or -1

    @property
    def is_repeated(self) -> np.ndarray:
        """(m,): the records of the samples that have several."""
        return np.bincount(self.samples)[self.samples] > 1

    def reject_slip(
        self, wanted: Roster, listed: Roster, advice: str, is_meant: bool | None = None
    ) -> None:
        """Unless it is known whether repeats are meant, a few were more likely pasted twice."""
        n_further = len(self.samples) - len(np.unique(self.samples))
        if not (n_further >= _FEWEST_FURTHER_ROWS if is_meant is None else is_meant):
            repeated = examples(wanted.ids[i] for i in np.unique(self.samples[self.is_repeated]))
            raise ValueError(
                f"Duplicate sample IDs in {listed.owner}: {repeated}. "
                f"{_both_sides(wanted, listed)} "
                f"List each sample once. If these are separate plots or visits, {advice}."
            )

    def note(self, sheet_name: str, consequence: str) -> None:
        listed = self.samples[self.rows >= 0]
        count = len(np.unique(listed))
        warn(f"{sheet_name} has {len(listed):,} records of {count:,} samples. {consequence}")


def match(wanted: Roster, listed: Roster, several: bool = False) -> Records:
    """A sample may be wanted twice, as for two scans, or with `several` be listed twice.

    Where an ID repeats, the key is the family and the ID together.
    """
    if wanted.families is not None and listed.families is not None:
        if any(len(set(side.full_names)) > len(set(side.ids)) for side in (wanted, listed)):
            wanted, listed = (
                Roster(side.full_names, None, side.owner) for side in (wanted, listed)
            )
        else:
            _warn_of_families(wanted, listed)
    elif wanted.families is not None:
        _reject_namesakes(wanted, listed)

    rows_of = defaultdict(list)
    for row, name in enumerate(listed.ids):
        rows_of[name].append(row)
    # Where both sides repeat a sample, nothing says which scan goes with which record.
    unclear = [
        name
        for name, count in Counter(wanted.ids).items()
        if len(rows_of.get(name, ())) > 1 and (count > 1 or not several)
    ]
    if unclear:
        raise ValueError(
            f"Duplicate sample IDs in {listed.owner}: {examples(unclear)}. "
            f"{_both_sides(wanted, listed)} List each sample once, or all rows in the same order "
            f"on both sides."
        )
    pairs = [(i, row) for i, name in enumerate(wanted.ids) for row in rows_of.get(name, [-1])]
    if len(pairs) > len(wanted.ids):
        pairs.sort(key=lambda pair: pair[1] if pair[1] >= 0 else len(listed.ids))
    if all(row < 0 for _, row in pairs):
        raise ValueError(
            f"{wanted.subject} and {listed.owner} have no sample ID in common. "
            f"{_both_sides(wanted, listed)} {parts_of_names(wanted.ids, listed.ids)}".strip()
        )
    return Records(*np.array(pairs, dtype=np.intp).T)


def parts_of_names(ours: Collection[str], theirs: Collection[str]) -> str:
    """What to do if the names of one side are only parts of the other's, or else nothing."""
    for parts, wholes in (theirs, ours), (ours, theirs):
        for part in (name for name in islice(parts, _PARTS_TRIED) if re.search(r"\D.|.\D", name)):
            within = re.compile(rf"(?<![^\W_]){re.escape(part)}(?![^\W_])")
            longer = [name for name in wholes if part in name and within.search(name)]
            if longer:
                return (
                    f"{part!r} is only part of {examples(longer)}. Shorten the longer names, such "
                    "as barcodes, or write out in the sheet the one to use for each sample."
                )
    return ""


def _both_sides(wanted: Roster, listed: Roster) -> str:
    verb = "have" if wanted.owner.endswith("types") else "has"
    return (
        f"{wanted.subject} {verb} {examples(wanted.ids)}; {listed.owner} has "
        f"{examples(listed.ids)}."
    )


def _warn_of_families(wanted: Roster, listed: Roster) -> None:
    """Where families agree for some samples, a sample that changes family may be another one."""
    theirs = dict(zip(listed.ids, listed.full_names, strict=True))
    ours = dict(zip(wanted.ids, wanted.full_names, strict=True))
    moved = [full for name, full in ours.items() if theirs.get(name, full) != full]
    if 0 < len(moved) < len(ours.keys() & theirs.keys()):
        warn(
            f"{len(moved)} sample(s) have another FID in {listed.owner}, and are joined by IID "
            f"alone: {examples(moved)}."
        )


def _reject_namesakes(wanted: Roster, listed: Roster) -> None:
    """An ID that is given without a family must not be that of several wanted samples."""
    counts = Counter(name for _, name in set(zip(wanted.full_names, wanted.ids, strict=True)))
    unclear = [name for name in dict.fromkeys(listed.ids) if counts[name] > 1]
    if unclear:
        raise ValueError(
            f"Duplicate sample IDs in {wanted.owner}: {examples(unclear)} are in several families, "
            f"and {listed.owner} names no family. Label its index or its rows with (FID, IID)."
        )
