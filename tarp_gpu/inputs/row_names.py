"""The labels on the rows of an input: a pandas index, `obs_names`, or the sample IDs of a file."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tarp_gpu.inputs.devices import is_a, is_anndata
from tarp_gpu.inputs.spelling import spell
from tarp_gpu.readers.frames import Frame
from tarp_gpu.readers.genotypes import Genotypes


@dataclass(frozen=True, eq=False)
class RowNames:
    names: np.ndarray  # (n,)
    families: np.ndarray | None = None  # (n,): FID, or the outer levels of a MultiIndex
    are_ids: bool = False  # they come from a file, so they must be joined and never ignored
    title: object = None  # the name of a pandas index
    levels: tuple[np.ndarray, ...] = ()  # of a MultiIndex whose titles show that it has no FID

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, rows: np.ndarray) -> RowNames:
        families = None if self.families is None else self.families[rows]
        levels = tuple(level[rows] for level in self.levels)
        return replace(self, names=self.names[rows], families=families, levels=levels)

    @property
    def are_text(self) -> bool:
        """Whether any name or family is text."""
        if _has_text(self.names):
            return True
        return self.families is not None and _has_text(self.families)

    @property
    def are_row_numbers(self) -> bool:
        """Whether they are 0, 1, 2 and so on, as in a table that nobody labelled."""
        if self.families is not None:
            return False
        return all(spell(name) == str(row) for row, name in enumerate(self.names))

    def spelled_names(self) -> list[str]:
        return [spell(name) for name in self.names]

    def spelled_families(self) -> list[str] | None:
        if self.families is None:
            return None
        return [spell(family) for family in self.families]

    def full_names(self) -> list[str]:
        """Each name as text, after its family if there are families."""
        names = self.spelled_names()
        families = self.spelled_families()
        if families is None:
            return names
        return [f"{family} {name}" for family, name in zip(families, names, strict=True)]

    def equals(self, other: RowNames) -> bool:
        """Whether both have the same labels in the same order. Families count if both have them."""
        if len(self) != len(other):
            return False
        if self.families is not None and other.families is not None:
            return (
                self.spelled_names() == other.spelled_names()
                and self.spelled_families() == other.spelled_families()
            )
        # Integers or dates of one type can be compared without spelling them.
        if self.names.dtype.kind in "iuM" and self.names.dtype == other.names.dtype:
            return np.array_equal(self.names, other.names)
        return self.spelled_names() == other.spelled_names()


def name_samples(left: RowNames, right: RowNames) -> bool:
    """Whether two sets of labels can be trusted to name samples.

    Numbers and dates are too often left over from sorting or shifting. But beside text they may be
    the same IDs read as numbers, unless either side merely counts its rows.
    """
    if left.are_text == right.are_text:
        return left.are_text
    return not (left.are_row_numbers or right.are_row_numbers)


def _has_text(labels: np.ndarray) -> bool:
    if labels.dtype.kind not in "OUS":
        return False
    return any(isinstance(label, str | bytes) for label in labels)


def row_names(value: Any) -> RowNames | None:
    """The row labels of any input, or None if it has none."""
    if isinstance(value, Frame):
        if value.index is None:
            return row_names(value.values)
        return _from_ids(value.index, value.families)
    if isinstance(value, Genotypes):
        return _from_ids(value.sample_ids, value.family_ids)
    if is_anndata(value):
        return _from_index(value.obs_names)
    if is_a(value, "pandas", "Series") or is_a(value, "pandas", "DataFrame"):
        return _from_index(value.index)
    return None


def _from_ids(ids: Any, families: Any) -> RowNames:
    if families is not None:
        families = np.asarray(families)
    return RowNames(names=np.asarray(ids), families=families, are_ids=True)


def _from_index(index: Any) -> RowNames:
    """In a MultiIndex, the level called IID, or else the last, names the sample."""
    levels = [np.asarray(index.get_level_values(k)) for k in range(index.nlevels)]
    if len(levels) == 1:
        return RowNames(names=levels[0], title=index.name)

    titles = [str(title).lstrip("#").upper() for title in index.names]  # PLINK 2 writes "#FID"
    has_no_family = None not in index.names and "FID" not in titles
    every_level = tuple(levels) if has_no_family else ()
    name_level = titles.index("IID") if "IID" in titles else -1
    names = levels.pop(name_level)
    if titles[-1] == "IID" and "FID" in titles:
        families = levels[titles.index("FID")]
    else:
        families = np.array([" ".join(map(spell, own)) for own in zip(*levels, strict=True)])
        families = levels[0] if len(levels) == 1 else families
    return RowNames(names=names, families=families, levels=every_level)
