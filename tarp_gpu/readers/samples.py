"""Finding samples by their IDs."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Sequence

import numpy as np

from tarp_gpu.messages import examples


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
    be wanted more than once, as when it was scanned twice.
    """
    wanted, given, has = list(wanted), list(given), "have" if owner.endswith("types") else "has"
    if wanted_families is not None and given_families is not None:
        ours = list(map(" ".join, zip(wanted_families, wanted, strict=True)))
        theirs = list(map(" ".join, zip(given_families, given, strict=True)))
        if len(set(ours)) > len(set(wanted)) or len(set(theirs)) > len(set(given)):
            wanted, given = ours, theirs
        else:
            _warn_of_families(wanted, given, ours, theirs, what)
    elif wanted_families is not None:
        namesakes = Counter(name for _, name in set(zip(wanted_families, wanted, strict=True)))
        if unclear := [name for name in dict.fromkeys(given) if namesakes[name] > 1]:
            raise ValueError(
                f"Duplicate sample IDs in {owner}: {examples(unclear)} are in several families, "
                f"and {what} names no family. Label its index or its rows with (FID, IID)."
            )
    lead = owner[:1].upper() + owner[1:] if owner.startswith("the ") else owner
    sides = f"{lead} {has} {examples(wanted)}; {what} has {examples(given)}."
    needed = set(wanted)
    for side, ids in [(what, given)] if repeats else [(owner, wanted), (what, given)]:
        if twice := [name for name, count in Counter(ids).items() if count > 1 and name in needed]:
            raise ValueError(
                f"Duplicate sample IDs in {side}: {examples(twice)}. {sides} "
                "List each sample once, or all rows in the same order on both sides."
            )
    position = {name: i for i, name in enumerate(given)}
    found = np.array([position.get(name, -1) for name in wanted], dtype=np.intp)
    if not (found >= 0).any():
        raise ValueError(f"{lead} and {what} have no sample ID in common. {sides}")
    return found


def _warn_of_families(
    wanted: list[str], given: list[str], ours: list[str], theirs: list[str], what: str
) -> None:
    """Where families agree for some samples, a sample that changes family may be another one."""
    key = dict(zip(given, theirs, strict=True))
    agree = {
        mine: key[name] == mine for name, mine in zip(wanted, ours, strict=True) if name in key
    }
    if any(agree.values()) and (odd := [mine for mine, same in agree.items() if not same]):
        warnings.warn(
            f"{len(odd)} sample(s) have another FID in {what}, and are joined by IID alone: "
            f"{examples(odd)}.",
            stacklevel=3,
        )
