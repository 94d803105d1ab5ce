"""What the user says of their files, and of the columns in them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from tarp_gpu.readers.tables.formats import Overrides


@dataclass(frozen=True)
class Files:
    data: Sequence[str]
    pheno: Sequence[Path] = ()
    covar: Sequence[Path] = ()
    features_in_rows: bool | None = None  # None leaves it to the files
    overrides: Overrides = field(default_factory=Overrides)


@dataclass(frozen=True)
class Roles:
    """An entry of a list is a heading, or else several with commas between them."""

    targets: Sequence[str] = ()
    covariates: Sequence[str] = ()
    categorical: Sequence[str] = ()
    drop: Sequence[str] = ()
    groups: str | None = None
    weights: str | None = None

    @property
    def headings(self) -> list[str]:
        """Every heading that may be meant."""
        entries = [*self.targets, *self.covariates, *self.categorical, *self.drop]
        parts = [part for entry in entries for part in split_names(entry)]
        return list(dict.fromkeys(filter(None, [*entries, *parts, self.groups, self.weights])))


def split_names(entry: str) -> list[str]:
    return [name.strip() for name in entry.split(",") if name.strip()]
