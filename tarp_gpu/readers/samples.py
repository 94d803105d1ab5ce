"""Finding samples by their IDs."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from tarp_gpu.messages import examples


@dataclass(frozen=True)
class Roster:
    """The samples of X, in its order."""

    ids: Sequence[str]
    families: Sequence[str] | None = None
    owner: str = "the genotypes"  # what messages call X

    @property
    def verb(self) -> str:
        return _to_have(self.owner)

    @property
    def full_names(self) -> Sequence[str]:
        """Each ID after its family, if there are families."""
        return self.ids if self.families is None else _full_names(self.families, self.ids)

    def take(self, rows: Iterable[int]) -> Roster:
        rows = list(rows)
        families = None if self.families is None else [self.families[row] for row in rows]
        return Roster(ids=[self.ids[row] for row in rows], families=families, owner=self.owner)


def locate(
    wanted: Sequence[str],
    given: Sequence[str],
    what: str,
    *,
    wanted_families: Sequence[str] | None = None,
    given_families: Sequence[str] | None = None,
    owner: str = "the genotypes",
    repeats: bool = False,
) -> np.ndarray:
    """The position in `given` of each wanted ID, or -1.

    Where an ID repeats, the key is the family and the ID together. With `repeats`, a sample may
    be wanted more than once, as when it was scanned twice. Messages call the wanted side `owner`,
    and the given side `what`.
    """
    wanted = list(wanted)
    given = list(given)
    if wanted_families is not None and given_families is not None:
        full_wanted = _full_names(wanted_families, wanted)
        full_given = _full_names(given_families, given)
        if len(set(full_wanted)) > len(set(wanted)) or len(set(full_given)) > len(set(given)):
            wanted = full_wanted
            given = full_given
        else:
            _warn_of_families(wanted, full_wanted, dict(zip(given, full_given, strict=True)), what)
    elif wanted_families is not None:
        _reject_namesakes(wanted, wanted_families, given, owner=owner, what=what)

    subject = _starting_a_sentence(owner)
    both_sides = f"{subject} {_to_have(owner)} {examples(wanted)}; {what} has {examples(given)}."
    needed = set(wanted)
    if not repeats:
        _reject_duplicates(wanted, needed, side=owner, both_sides=both_sides)
    _reject_duplicates(given, needed, side=what, both_sides=both_sides)

    position_of = {name: i for i, name in enumerate(given)}
    positions = np.array([position_of.get(name, -1) for name in wanted], dtype=np.intp)
    if not (positions >= 0).any():
        raise ValueError(f"{subject} and {what} have no sample ID in common. {both_sides}")
    return positions


def _full_names(families: Sequence[str], ids: Sequence[str]) -> list[str]:
    return list(map(" ".join, zip(families, ids, strict=True)))


def _to_have(owner: str) -> str:
    return "have" if owner.endswith("types") else "has"


def _starting_a_sentence(owner: str) -> str:
    """A phrase gets a capital, and a file's name stays as it is."""
    if owner.startswith("the "):
        return "The " + owner.removeprefix("the ")
    return owner


def _warn_of_families(
    wanted: list[str], full_wanted: list[str], full_given_by_id: dict[str, str], what: str
) -> None:
    """Where families agree for some samples, a sample that changes family may be another one."""
    agrees = {}
    for name, full_name in zip(wanted, full_wanted, strict=True):
        if name in full_given_by_id:
            agrees[full_name] = full_given_by_id[name] == full_name
    moved = [full_name for full_name, is_same in agrees.items() if not is_same]
    if moved and any(agrees.values()):
        warnings.warn(
            f"{len(moved)} sample(s) have another FID in {what}, and are joined by IID alone: "
            f"{examples(moved)}.",
            stacklevel=3,
        )


def _reject_namesakes(
    wanted: list[str], families: Sequence[str], given: list[str], *, owner: str, what: str
) -> None:
    """An ID that is given without a family must not be that of several wanted samples."""
    distinct_samples = set(zip(families, wanted, strict=True))
    family_count = Counter(name for _, name in distinct_samples)
    unclear = [name for name in dict.fromkeys(given) if family_count[name] > 1]
    if unclear:
        raise ValueError(
            f"Duplicate sample IDs in {owner}: {examples(unclear)} are in several families, "
            f"and {what} names no family. Label its index or its rows with (FID, IID)."
        )


def _reject_duplicates(
    ids: list[str], needed: Collection[str], *, side: str, both_sides: str
) -> None:
    repeated = [name for name, count in Counter(ids).items() if count > 1 and name in needed]
    if repeated:
        raise ValueError(
            f"Duplicate sample IDs in {side}: {examples(repeated)}. {both_sides} "
            "List each sample once, or all rows in the same order on both sides."
        )
