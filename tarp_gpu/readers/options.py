"""What the user says of their files, and of the columns in them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True)
class Overrides:
    """What the user says of their files, in place of a guess."""

    id: str | None = None  # the heading or the number of the column that names the samples
    encoding: str | None = None
    decimal: str | None = None


@dataclass(frozen=True)
class Files:
    """DATA, and the sheets beside it."""

    data: Sequence[str]
    pheno: Sequence[Path] = ()
    covar: Sequence[Path] = ()
    features_in_rows: bool | None = None  # None leaves it to be guessed
    overrides: Overrides = field(default_factory=Overrides)
    groups: str | None = None  # the one heading with a role whose column may also name the samples


@dataclass(frozen=True)
class Roles:
    """The columns that are not predictors.

    An entry of a list is a heading, or else several with commas between them.
    """

    targets: Sequence[str] = ()
    covariates: Sequence[str] = ()
    categorical: Sequence[str] = ()
    drop: Sequence[str] = ()
    groups: str | None = None
    weights: str | None = None
    event: str | None = None  # a heading, which may be followed by = and the values of the event

    @property
    def headings(self) -> list[str]:
        """Every heading that may be meant: each entry both whole and split at its commas."""
        entries = [*self.targets, *self.covariates, *self.categorical, *self.drop]
        parts = [part for entry in entries for part in split_names(entry)]
        headings = [*entries, *parts, self.groups, self.weights]
        if self.event:
            headings += [self.event, self.event.rpartition("=")[0]]
        return list(dict.fromkeys(heading for heading in headings if heading))


def split_names(entry: str) -> list[str]:
    return [name.strip() for name in entry.split(",") if name.strip()]


def split_part(path: Path) -> tuple[Path, str | None]:
    """`book.xlsx#genes` is a worksheet of a file, and `cells.h5ad#counts` a layer."""
    name, _, part = path.name.partition("#")
    if name and part and not path.exists() and path.with_name(name).is_file():
        return path.with_name(name), part
    return path, None
