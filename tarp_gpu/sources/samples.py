"""Samples by ID: .fam files, PLINK phenotype files, and joining them to genotypes."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from tarp_gpu.sources.text import open_text

_MISSING = {"", "na", "nan", "n/a", "none", "."}


def examples(values: Iterable[object], limit: int = 5) -> str:
    shown = list(islice(values, limit + 1))
    return ", ".join(repr(str(value)) for value in shown[:limit]) + ", ..." * (len(shown) > limit)


def locate(wanted: Sequence[Hashable], given: Sequence[Hashable], what: str) -> np.ndarray:
    """The position in `given` of each wanted ID, or -1."""
    sides = f"The genotypes have {examples(wanted)}; {what} has {examples(given)}."
    for owner, ids in (("the genotypes", wanted), (what, given)):
        if repeated := [name for name, count in Counter(ids).items() if count > 1]:
            raise ValueError(f"Duplicate sample IDs in {owner}: {examples(repeated)}. {sides}")
    position = {name: i for i, name in enumerate(given)}
    found = np.array([position.get(name, -1) for name in wanted], dtype=np.intp)
    if not (found >= 0).any():
        raise ValueError(f"The genotypes and {what} have no sample ID in common. {sides}")
    return found


def _rows(path: Path) -> list[list[str]]:
    with open_text(path) as file:
        lines = [line.rstrip("\r\n") for line in file if line.strip(" \t\r\n,;")]
    if not lines:
        raise ValueError(f"{path} is empty.")
    rows = [line.split() for line in lines]
    if len(rows[0]) == 1 or len({len(row) for row in rows}) > 1:
        # Only a real delimiter can leave a field empty.
        for delimiter in "\t,;":
            if delimiter in lines[0]:
                rows = [[field.strip() for field in line.split(delimiter)] for line in lines]
                break
    for row in rows:
        if len(row) != len(rows[0]):
            raise ValueError(
                f"{path} has {len(rows[0])} fields on its first line, but {len(row)} "
                f"in {' '.join(row)[:60]!r}."
            )
    return [[field.strip('"') for field in row] for row in rows]


def read_fam(path: Path) -> list[list[str]]:
    rows = _rows(path)
    if len(rows[0]) < 6:
        raise ValueError(f"{path} must have 6 fields on each line, but has {len(rows[0])}.")
    return rows


def read_phenotypes(path: Path, samples: Sequence[tuple[str, str]], name: str | None) -> np.ndarray:
    """A column of a .fam or phenotype file for these (FID, IID) samples; NaN where missing.

    Numbers come as floats, and any other column as objects.
    """
    rows = _rows(path)
    head = [field.lstrip("#").upper() for field in rows[0]]
    ids = _id_columns(head, rows, {iid for _, iid in samples})
    if path.suffix == ".fam":
        ids, column = 2, 5 + _choose_unnamed(path, 1, name)
    elif head[0] in ("FID", "IID") or "IID" in head[:2] or _has_header(rows, ids):
        column = ids + _choose(path, rows.pop(0)[ids:], name)
    else:
        column = ids + _choose_unnamed(path, len(head) - ids, name)

    wanted, given = [iid for _, iid in samples], [row[ids - 1] for row in rows]
    if ids == 2 and (len(set(wanted)) < len(wanted) or len(set(given)) < len(given)):
        wanted, given = [" ".join(s) for s in samples], [" ".join(row[:2]) for row in rows]
    found = locate(wanted, given, str(path))
    return _parse(path, [rows[i][column] if i >= 0 else "" for i in found])


def _id_columns(head: list[str], rows: list[list[str]], known: set[str]) -> int:
    """1 for an IID alone, or 2 for FID and IID. The values decide only if the header does not."""
    if head[0] == "IID" or len(head) == 2:
        return 1
    if head[0] == "FID" or "IID" in head[:2]:
        return 2
    hits = [sum(row[j] in known for row in rows) for j in range(min(2, len(head)))]
    return 1 if hits[0] > 2 * hits[-1] else 2


def _has_header(rows: list[list[str]], ids: int) -> bool:
    """Text above a column of numbers."""
    return any(
        isinstance(_value(column[0]), str)
        and not any(isinstance(_value(v), str) for v in column[1:])
        for column in list(zip(*rows, strict=True))[ids:]
    )


def _choose(path: Path, names: list[str], name: str | None) -> int:
    if name is None and len(names) == 1:
        return 0
    for fold in (str, str.casefold):
        if name is not None and fold(name) in map(fold, names):
            return list(map(fold, names)).index(fold(name))
    problem = "Name the phenotype to use" if name is None else f"There is no column {name!r}"
    raise ValueError(f"{problem}: {path} has {examples(names, 10)}.")


def _choose_unnamed(path: Path, count: int, name: str | None) -> int:
    """Without a header, the columns go by PLINK's own names for them."""
    if count == 1 and name is not None and name.upper() != "PHENO1":
        warnings.warn(
            f"{path} has no header: its one phenotype is taken as {name!r}.", stacklevel=4
        )
        return 0
    return _choose(path, [f"PHENO{i + 1}" for i in range(count)], name)


def _value(text: str) -> float | str:
    if text.lower() in _MISSING:
        return np.nan
    try:
        return np.nan if float(text) == -9 else float(text)
    except ValueError:
        return text


def _parse(path: Path, texts: list[str]) -> np.ndarray:
    values = [_value(text) for text in texts]
    words = [value for value in values if isinstance(value, str)]
    if words and len({value for value in values if value == value} - set(words)) > 2:
        raise ValueError(f"{path} has text in a column of numbers: {examples(words)}.")
    if words:
        return np.array([t if v == v else v for t, v in zip(texts, values, strict=True)], object)
    numbers = np.array(values, dtype=np.float64)
    if set(numbers[~np.isnan(numbers)]) == {0, 1, 2}:
        message = f"{path} has only 0, 1 and 2. If 0 is PLINK's code for missing, replace it by NA."
        warnings.warn(message, stacklevel=4)
    return numbers
