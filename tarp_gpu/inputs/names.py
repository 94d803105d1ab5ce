"""The labels on the rows and columns of whatever carries them."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tarp_gpu.inputs.devices import is_a
from tarp_gpu.messages import examples, warn
from tarp_gpu.readers.frames import Frame
from tarp_gpu.readers.genotypes import Genotypes
from tarp_gpu.sources.base import Source


def is_anndata(value: object) -> bool:
    return is_a(value, "anndata", "AnnData")


def spell(label: object) -> str:
    """A label as text, in which 7, 7.0 and "7" are one."""
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    is_whole = isinstance(label, float | np.floating) and float(label).is_integer()
    return str(int(label) if is_whole else label)  # type: ignore[call-overload]


@dataclass(frozen=True, eq=False)
class RowNames:
    names: np.ndarray
    families: np.ndarray | None = None  # FID, or the outer levels of a MultiIndex
    are_ids: bool = False  # they come from a file, so they must be joined and never ignored
    title: object = None

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, rows: np.ndarray) -> RowNames:
        families = None if self.families is None else self.families[rows]
        return replace(self, names=self.names[rows], families=families)

    @property
    def are_text(self) -> bool:
        levels = [a for a in (self.names, self.families) if a is not None and a.dtype.kind in "OUS"]
        return any(isinstance(label, str | bytes) for level in levels for label in level)

    @property
    def are_row_numbers(self) -> bool:
        """0, 1, 2 and so on, as a table has that nobody labelled."""
        return self.families is None and all(spell(v) == str(i) for i, v in enumerate(self.names))

    def spelled(self) -> tuple[list[str], list[str] | None]:
        families = None if self.families is None else list(map(spell, self.families))
        return list(map(spell, self.names)), families

    def full(self) -> list[str]:
        names, families = self.spelled()
        return names if families is None else list(map(" ".join, zip(families, names, strict=True)))

    def equals(self, other: RowNames) -> bool:
        if len(self) != len(other):
            return False
        if self.families is None or other.families is None:
            numbers = self.names.dtype.kind in "iuM" and self.names.dtype == other.names.dtype
            if numbers:
                return np.array_equal(self.names, other.names)
            return self.spelled()[0] == other.spelled()[0]
        return self.spelled() == other.spelled()


def row_names(value: Any) -> RowNames | None:
    if isinstance(value, Frame):
        if value.index is None:
            return row_names(value.values)
        return _ids(value.index, value.families)
    if isinstance(value, Genotypes):
        return _ids(value.sample_ids, value.family_ids)
    if is_anndata(value):
        return _of_index(value.obs_names)
    is_pandas = is_a(value, "pandas", "Series") or is_a(value, "pandas", "DataFrame")
    return _of_index(value.index) if is_pandas else None


def _ids(names: Any, families: Any) -> RowNames:
    return RowNames(np.asarray(names), None if families is None else np.asarray(families), True)


def _of_index(index: Any) -> RowNames:
    if index.nlevels == 1:
        return RowNames(np.asarray(index.get_level_values(0)), title=index.name)
    titles = [str(title).lstrip("#").upper() for title in index.names]
    levels = [np.asarray(index.get_level_values(i)) for i in range(index.nlevels)]
    names = levels.pop(titles.index("IID") if "IID" in titles else -1)
    if "FID" in titles[:-1] and titles[-1] == "IID":
        levels = [levels[titles.index("FID")]]
    outer = [" ".join(map(spell, labels)) for labels in zip(*levels, strict=True)]
    return RowNames(names, levels[0] if len(levels) == 1 else np.array(outer))


def column_names(table: Any) -> np.ndarray | None:
    """A table's column labels: objects if they are all text, and otherwise spelled out."""
    if is_anndata(table):
        names = list(table.var_names)
    elif is_a(table, "pyarrow", "Table"):
        names = table.column_names
    elif is_table(table) and table.columns is not None:
        names = list(table.columns)
    else:
        return None
    if not names:
        return None
    is_text = all(isinstance(name, str) for name in names)
    return np.array(names, dtype=object) if is_text else np.array(list(map(str, names)))


def is_table(value: Any) -> bool:
    return hasattr(value, "columns") and not isinstance(value, Source)


def are_feature_names(names: np.ndarray | None) -> bool:
    """scikit-learn counts only text as names. Other labels are still checked against each other."""
    return names is not None and names.dtype == object


def check_names(fitted: np.ndarray | None, given: np.ndarray | None, what: str, owner: str) -> None:
    """The first lines of each message are scikit-learn's, which its tools look for."""
    if are_feature_names(fitted) != are_feature_names(given):
        has, was = (
            ("has", "without") if are_feature_names(given) else ("does not have valid", "with")
        )
        warn(f"{what} {has} feature names, but {owner} was fitted {was} feature names")
        # 1100 and "1100" head one column, so a change of order still shows.
        if fitted is None or given is None or Counter(fitted) != Counter(given):
            return
    if fitted is None or given is None or np.array_equal(fitted, given):
        return
    message = "The feature names should match those that were passed during fit.\n"
    for title, names in (
        ("unseen at fit time", Counter(given) - Counter(fitted)),
        ("seen at fit time, yet now missing", Counter(fitted) - Counter(given)),
    ):
        if names:
            shown = [*sorted(names)[:5], *["..."] * (len(names) > 5)]
            message += f"Feature names {title}:\n" + "".join(f"- {name}\n" for name in shown)
    if Counter(fitted) == Counter(given):
        message += "Feature names must be in the same order as they were in fit.\n"
        message += f"Out of place in {what}: {examples(given[given != fitted])}."
    raise ValueError(message)
