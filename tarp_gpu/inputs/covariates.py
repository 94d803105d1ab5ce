"""Covariates as rows of numbers: one for a quantity, and one for each level of a category."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real

import numpy as np

from tarp_gpu.inputs.fields import Field
from tarp_gpu.inputs.spelling import spell
from tarp_gpu.messages import examples
from tarp_gpu.runtime.limits import require_memory

# A category may have a level for every two rows, and two levels however few the rows are.
_ROWS_PER_LEVEL = 2
_LEVELS_ALWAYS_ALLOWED = 2

# Text is taken for a measurement with stray words in it, such as "unknown", and refused, if it has
# more distinct numbers than both of these limits.
_MAX_NUMBERS_BESIDE_WORDS = 10
_MAX_NUMBERS_PER_WORD = 3


@dataclass(frozen=True)
class Covariate:
    """A quantity, or a category if it has `levels`."""

    name: str | None
    # Every level has a row, none being the reference, so a fold or trait may lack any of them.
    levels: tuple[str, ...] | None = None

    @property
    def width(self) -> int:
        """How many rows it takes in a study's covariates."""
        return 1 if self.levels is None else len(self.levels)


@dataclass(frozen=True)
class _Column:
    """One column of a field."""

    field: Field
    index: int

    @property
    def values(self) -> np.ndarray:
        return self.field.values_2d[:, self.index]

    @property
    def name(self) -> str | None:
        names = self.field.columns
        return None if names is None else str(names[self.index])

    @property
    def title(self) -> str:
        """What follows the word "column" in a message, such as "'age' of covariates"."""
        return f"{self.field.column_label(self.index)} of {self.field.name}"

    def refuse_missing(self, is_missing: np.ndarray) -> None:
        if is_missing.any():
            raise ValueError(
                f"{self.field.name} contains NaN at {self._first_place(is_missing)}. "
                "A covariate needs a value in every row."
            )

    def refuse_infinite(self, is_infinite: np.ndarray) -> None:
        if is_infinite.any():
            raise ValueError(
                f"{self.field.name} contains infinity at {self._first_place(is_infinite)}."
            )

    def _first_place(self, flagged: np.ndarray) -> str:
        row = self.field.rows[flagged][0]
        return f"row {row}, column {self.field.column_label(self.index)}"


def _complete_columns(fields: Sequence[Field]) -> Iterator[_Column]:
    """Every column of these fields in turn. Raises on reaching one that lacks a value."""
    for field in fields:
        for index in range(field.n_columns):
            column = _Column(field, index)
            column.refuse_missing(field.missing_2d[:, index])
            yield column


def describe_covariates(fields: Sequence[Field]) -> tuple[Covariate, ...]:
    """What each column of these fields is, judged from the training rows."""
    return tuple(Covariate(own.name, _find_levels(own)) for own in _complete_columns(fields))


def _find_levels(column: _Column) -> tuple[str, ...] | None:
    """The sorted levels of a category, or None for a quantity."""
    values = column.values
    is_declared = column.index in column.field.categorical_columns
    if not is_declared and not _has_text(values):
        return None

    levels = list(dict.fromkeys(spell(value) for value in values))
    numbers = {level: float(level) for level in levels if _is_number(level)}
    words = [level for level in levels if level not in numbers]
    max_levels = max(_LEVELS_ALWAYS_ALLOWED, len(values) // _ROWS_PER_LEVEL)
    has_too_many = len(levels) > max_levels

    if not is_declared and not words:
        has_fractions = any(number % 1 for number in numbers.values())
        if has_too_many or has_fractions:
            return None  # measurements that were read as text
    if not is_declared and words:
        max_numbers = max(_MAX_NUMBERS_BESIDE_WORDS, _MAX_NUMBERS_PER_WORD * len(words))
        if len(numbers) > max_numbers:
            raise ValueError(
                f"The column {column.title} has text among its numbers: {examples(words)}."
            )
    if has_too_many:
        raise ValueError(
            f"The column {column.title} has {len(levels)} levels in {len(values)} rows, too many "
            f"for a mean each: {examples(levels, 3)}. Pass it as numbers, or leave it out."
        )

    if words:
        return tuple(sorted(levels))
    return tuple(sorted(levels, key=lambda level: (numbers[level], level)))


def _has_text(values: np.ndarray) -> bool:
    if values.dtype.kind not in "OUST":
        return False
    return any(isinstance(value, str | bytes) for value in values)


def _is_number(value: object) -> bool:
    """Whether this is a real number, or text that spells one."""
    if not isinstance(value, str | bytes):
        return isinstance(value, Real | Decimal | np.bool_)
    try:
        float(spell(value))
    except ValueError:
        return False
    return True


def expand_covariates(
    fields: Sequence[Field], covariates: Sequence[Covariate], n: int
) -> np.ndarray:
    """(c, n) float64: the columns of these fields, each read as its entry of `covariates` says."""
    blocks = [np.empty((0, n))]  # c is 0 if there are none
    for column, covariate in zip(_complete_columns(fields), covariates, strict=True):
        if covariate.levels is None:
            blocks.append(_as_quantity(column)[None])
        else:
            blocks.append(_as_indicators(column, covariate.levels))
    return np.concatenate(blocks)


def ranges_of(covariates: np.ndarray) -> np.ndarray:
    """(c, 2), rounded outwards, so that a model does not keep any sample's own value."""
    ends = np.c_[-covariates.min(axis=1), covariates.max(axis=1)]
    sizes = np.minimum(np.abs(ends), ends.sum(axis=1, keepdims=True))
    steps = 10 ** np.floor(np.log10(sizes + 1e-100) - 1)
    return (np.floor(ends / steps) + 1) * steps * [-1, 1]


def _as_quantity(column: _Column) -> np.ndarray:
    """(n,) finite floats."""
    values = column.values
    if values.dtype.kind == "m":  # NumPy's durations would pass for integers
        raise _not_numbers(column, list(values))
    if values.dtype.kind not in "biuf":
        offenders = [value for value in values if not _is_number(value)]
        if offenders:
            raise _not_numbers(column, offenders)
    numbers = values.astype(np.float64)
    column.refuse_missing(np.isnan(numbers))
    column.refuse_infinite(np.isinf(numbers))
    return numbers


def _not_numbers(column: _Column, offenders: list[object]) -> ValueError:
    return ValueError(
        f"The column {column.title} must hold numbers, but has {examples(offenders)}."
    )


def _as_indicators(column: _Column, levels: Sequence[str]) -> np.ndarray:
    """(levels, n) floats: 1 where the row has the level, and otherwise 0."""
    code_of = {level: code for code, level in enumerate(levels)}
    row_levels = [spell(value) for value in column.values]
    unseen = [level for level in dict.fromkeys(row_levels) if level not in code_of]
    if unseen:
        raise ValueError(
            f"The column {column.title} has {len(unseen)} level(s) that the fit did not see: "
            f"{examples(unseen)}. The model has a mean for {examples(levels, 10)}. "
            "To predict other levels, such as new batches, fit again without this covariate."
        )
    needed = 2 * 8 * len(levels) * len(row_levels)
    require_memory(needed, f"The {len(levels):,} levels of column {column.title}", "fewer levels")
    codes = np.array([code_of[level] for level in row_levels])
    has_level = codes == np.arange(len(levels))[:, None]
    return has_level.astype(np.float64)
