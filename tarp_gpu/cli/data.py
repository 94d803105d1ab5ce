"""DATA on the command line, as the arguments of `fit` and `predict`."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tarp_gpu.cli.tables import Table
from tarp_gpu.estimators.inputs import Named
from tarp_gpu.sources.plink import open_plink
from tarp_gpu.sources.samples import examples


class TableData:
    """Predictors and everything else in one table."""

    def __init__(self, path: Path, arguments: Namespace) -> None:
        self.table, self.id_name = Table(path, arguments.encoding, arguments.decimal), arguments.id

    def column(self, name: str | None, as_labels: bool = False) -> np.ndarray:
        """Numbers if most cells are, and otherwise text. NaN marks a missing cell."""
        table = self.table
        if name is None:
            raise ValueError(
                f"Name the column to predict with --target: {table.path} has {examples(table.names)}."
            )
        columns = table.find([name])
        (cells,) = table.texts(columns)
        words = sum(
            table.number(cell) is None or cell.lower() in ("true", "false") for cell in cells
        )
        if words > (0 if as_labels else len(cells) // 2):
            return np.array(
                [np.nan if cell in ("", "NA") else cell for cell in cells], dtype=object
            )
        return table.numbers(columns)[:, 0]

    def covariates(self, names: Sequence[str]) -> Named:
        return Named(self.table.numbers(self.table.find(names)), names)

    def predictors(self, others: Sequence[str]) -> Any:
        """Every column but these and the sample names."""
        table, taken = self.table, set(self.table.find(others))
        taken.add(table.id_column(self.id_name, taken))  # type: ignore[arg-type]
        columns = [j for j in range(len(table.names)) if j not in taken]
        for j in columns:
            if not table.names[j]:
                raise ValueError(f"Column {j + 1} of {table.path} has no heading.")
        if not columns:
            raise ValueError(f"{table.path} has no column left to predict from.")
        names = [table.names[j] for j in columns]
        return Named(table.numbers(table.find(names)), names)

    def matching(self, model: Any, covariates: Sequence[str]) -> tuple[Any, Sequence[Any] | None]:
        """The model's own columns, and the sample names if there are any."""
        table, names = self.table, getattr(model, "feature_names_in_", None)
        if names is None:
            X, used = self.predictors(covariates).values, table.find(covariates)
        else:
            used = table.find(list(names))
            X = Named(table.numbers(used), list(names))
        column = table.id_column(self.id_name, used)
        return X, None if column is None else table.texts([column])[0]


class ArrayData:
    """A .npy of predictors, and a table with a row for each of its rows."""

    def __init__(self, path: Path, arguments: Namespace) -> None:
        try:
            self.array = np.load(path, mmap_mode="r", allow_pickle=False)
        except (ValueError, EOFError) as error:
            raise ValueError(f"{path} is not a whole .npy file of numbers.") from error
        if not isinstance(self.array, np.ndarray) or self.array.ndim != 2:
            raise ValueError(f"{path} must hold one two-dimensional array.")
        self.path, self.side = path, arguments.pheno and TableData(arguments.pheno, arguments)

    def column(self, name: str | None, as_labels: bool = False) -> np.ndarray:
        if name is None and len(self._side().table.names) == 1:
            name = self._side().table.names[0]
        return self._side().column(name, as_labels)

    def covariates(self, names: Sequence[str]) -> Named:
        return self._side().covariates(names)

    def predictors(self, others: Sequence[str]) -> Any:
        return self.array

    def matching(self, model: Any, covariates: Sequence[str]) -> tuple[Any, Sequence[Any] | None]:
        column = self.side.table.id_column(self.side.id_name, ()) if self.side else None
        names = None if column is None else self.side.table.texts([column])[0]
        if names is not None and len(names) != len(self.array):
            raise ValueError(
                f"{self.path} has {len(self.array)} rows, but {self.side.table.path} has {len(names)}."
            )
        return self.array, names

    def _side(self) -> TableData:
        if not self.side:
            raise ValueError(
                f"{self.path} holds only predictors. Give the other columns as a table, with --pheno."
            )
        return self.side


class PlinkData:
    """Genotypes, and a phenotype file that is joined to them by sample ID."""

    def __init__(self, prefixes: Sequence[str], arguments: Namespace) -> None:
        self.genotypes, self.pheno = open_plink(prefixes), arguments.pheno

    def column(self, name: str | None, as_labels: bool = False) -> np.ndarray:
        if self.pheno is None and name is not None:
            raise ValueError(f"The column {name!r} needs a phenotype file: give it with --pheno.")
        return self.genotypes.phenotypes(self.pheno, name)

    def covariates(self, names: Sequence[str]) -> Named:
        return Named(np.column_stack([self.column(name) for name in names]), names)

    def predictors(self, others: Sequence[str]) -> Any:
        return self.genotypes

    def matching(self, model: Any, covariates: Sequence[str]) -> tuple[Any, Sequence[Any] | None]:
        return self.genotypes, self.genotypes.sample_ids.tolist()


def open_data(arguments: Namespace) -> TableData | ArrayData | PlinkData:
    first = Path(arguments.data[0])
    is_prefix = not first.is_file() and any(
        Path(f"{first}.{end}").exists() for end in ("bed", "bim")
    )
    if is_prefix or first.suffix in (".bed", ".bim", ".fam"):
        return PlinkData(arguments.data, arguments)
    if len(arguments.data) > 1:
        raise ValueError(f"Only PLINK data can be several files, but {first} is not PLINK.")
    if first.suffix.lower() == ".npy":
        return ArrayData(first, arguments)
    if arguments.pheno is not None and first.is_file():
        raise ValueError(f"--pheno is for PLINK and .npy data, but {first} is a table.")
    return TableData(first, arguments)
