"""Covariates as rows of numbers: one for a quantity, and one for each level of a category."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real

import numpy as np

from tarp_gpu.inputs.fields import Field
from tarp_gpu.inputs.names import spell
from tarp_gpu.inputs.responses import warn_of_codes
from tarp_gpu.messages import examples


@dataclass(frozen=True)
class Covariate:
    name: str | None
    # Every level has a row, none being the reference, so a fold or trait may lack any of them.
    levels: tuple[str, ...] | None = None

    @property
    def width(self) -> int:
        return 1 if self.levels is None else len(self.levels)


@dataclass(frozen=True)
class _Column:
    field: Field
    index: int
    values: np.ndarray

    def __str__(self) -> str:
        return f"column {self.field.label(self.index)} of {self.field.name}"

    def fault(self, what: str, where: np.ndarray) -> ValueError:
        field, row = self.field, self.field.rows[where][0]
        advice = " A covariate needs a value in every row." * (what == "NaN")
        label = field.label(self.index)
        return ValueError(f"{field.name} contains {what} at row {row}, column {label}.{advice}")


def _columns(fields: Sequence[Field]) -> Iterator[_Column]:
    for field in fields:
        values, missing = field.table()
        for j in range(values.shape[1]):
            column = _Column(field, j, values[:, j])
            if missing[:, j].any():
                raise column.fault("NaN", missing[:, j])
            yield column


def describe(fields: Sequence[Field]) -> tuple[Covariate, ...]:
    """What each column of these fields is, from the training rows."""
    described = []
    for column in _columns(fields):
        names, levels = column.field.columns, _levels(column)
        described.append(Covariate(None if names is None else str(names[column.index]), levels))
        if levels is None:
            warn_of_codes(f"C{str(column)[1:]}", column.values)
    return tuple(described)


def _levels(column: _Column) -> tuple[str, ...] | None:
    values, declared = column.values, column.index in column.field.declared
    is_text = values.dtype.kind in "OUST" and any(isinstance(v, str | bytes) for v in values)
    if not (declared or is_text):
        return None
    numbers = {level: _number(level) for level in map(spell, values)}
    words = [level for level, number in numbers.items() if number is None]
    too_many = len(numbers) > max(2, len(values) // 2)
    if not declared and not words and (too_many or any(v % 1 for v in numbers.values() if v)):
        return None  # measurements that were read as text
    if not declared and 0 < 3 * len(words) < len(numbers) - len(words) > 10:
        raise ValueError(f"The {column} has text among its numbers: {examples(words)}.")
    if too_many:
        raise ValueError(
            f"The {column} has {len(numbers)} levels in {len(values)} rows, too many for a mean "
            f"each: {examples(numbers, 3)}. Pass it as numbers, or leave it out."
        )
    return tuple(sorted(numbers, key=lambda level: (0 if words else numbers[level], level)))


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def expand(fields: Sequence[Field], covariates: Sequence[Covariate], n: int) -> np.ndarray:
    """(c, n) float64, where c is 0 if there are none."""
    rows = [np.empty((0, n))]
    for column, covariate in zip(_columns(fields), covariates, strict=True):
        levels = covariate.levels
        rows.append(_quantity(column)[None] if levels is None else _indicators(column, levels))
    return np.concatenate(rows)


def _quantity(column: _Column) -> np.ndarray:
    values, kinds = column.values, Real | Decimal | np.bool_
    if values.dtype.kind not in "biuf":
        usable = (
            _number(spell(v)) is not None if isinstance(v, str | bytes) else isinstance(v, kinds)
            for v in values
        )
        odd = [v for v, ok in zip(values, usable, strict=True) if not ok]
        if odd or values.dtype.kind == "m":
            raise ValueError(f"The {column} must hold numbers, but has {examples(odd or values)}.")
    numbers = values.astype(np.float64)
    if not np.isfinite(numbers).all():
        what = "NaN" if np.isnan(numbers).any() else "infinity"
        raise column.fault(what, np.isnan(numbers) if what == "NaN" else np.isinf(numbers))
    return numbers


def _indicators(column: _Column, levels: Sequence[str]) -> np.ndarray:
    position = {level: k for k, level in enumerate(levels)}
    given = list(map(spell, column.values))
    if new := [level for level in dict.fromkeys(given) if level not in position]:
        raise ValueError(
            f"The {column} has {len(new)} level(s) that the fit did not see: {examples(new)}. "
            f"The model has a mean for {examples(levels, 10)}."
        )
    codes = np.array([position[level] for level in given])
    return (codes == np.arange(len(levels))[:, None]).astype(np.float64)
