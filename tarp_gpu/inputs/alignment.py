"""The inputs that go with X, cut down to the usable rows of X and put in their order."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tarp_gpu.inputs.fields import Field, is_missing, read_field
from tarp_gpu.inputs.follow_up import as_time_and_event
from tarp_gpu.inputs.joins import Samples, join_fields
from tarp_gpu.inputs.spelling import spell
from tarp_gpu.inputs.weights import as_weights
from tarp_gpu.messages import examples, warn


@dataclass(frozen=True)
class Fields:
    """Every input that has an entry for each sample. None stands for one that was not passed."""

    y: Field | None
    groups: Field | None
    covariates: Field | None  # those passed beside X
    sample_weight: Field | None
    covariates_in_X: Field | None

    def passed(self) -> list[Field]:
        """Those that are not None, in the order in which messages mention them."""
        return [field for field in vars(self).values() if field is not None]

    def all_covariates(self) -> list[Field]:
        """In the order of `Schema.covariates`."""
        return [field for field in (self.covariates_in_X, self.covariates) if field is not None]

    def required_y(self) -> Field:
        """y, in a fit or a score, whose callers have seen that it was passed."""
        assert self.y is not None
        return self.y

    def map(self, change: Callable[[Field], Field]) -> Fields:
        """These fields, with `change` applied to each one that was passed."""
        return Fields(*(None if own is None else change(own) for own in vars(self).values()))


def read_fields(
    samples: Samples,
    *,
    y: Any = None,
    groups: Any = None,
    covariates: Any = None,
    sample_weight: Any = None,
    covariates_in_X: Field | None = None,
    has_times: bool = False,
) -> Fields:
    """The user's arguments, each still with its own rows in its own order."""
    if np.isscalar(sample_weight):
        sample_weight = np.full(samples.n, sample_weight)
    y_field = _read_if_passed("y", y)
    if has_times and y_field is not None:
        y_field = as_time_and_event(y_field)
    return Fields(
        y=y_field,
        groups=_read_if_passed("groups", groups),
        covariates=_read_if_passed("covariates", covariates),
        sample_weight=_read_if_passed("sample_weight", sample_weight),
        covariates_in_X=covariates_in_X,
    )


def _read_if_passed(name: str, argument: Any) -> Field | None:
    return None if argument is None else read_field(name, argument)


@dataclass(frozen=True)
class Aligned:
    """Some rows of X, perhaps repeated, and fields whose row i belongs to row `rows[i]` of X."""

    samples: Samples  # all the rows of X
    rows: np.ndarray  # (n,)
    records: np.ndarray  # (n,): their places before any was left out
    fields: Fields
    every_y: tuple[np.ndarray, np.ndarray] | None = None  # if one was: y (m, k), and which are used

    @property
    def is_all_of_X(self) -> bool:
        """Whether the rows are those of X, each once and in its order."""
        return np.array_equal(self.rows, np.arange(self.samples.n))

    def where(self, keep: np.ndarray) -> Aligned:
        """Only the rows for which `keep` (n,) is true."""
        fields = self.fields.map(lambda field: field[keep])
        return replace(self, rows=self.rows[keep], records=self.records[keep], fields=fields)

    def given_weights(self) -> np.ndarray:
        """(n,): `sample_weight`, checked but not scaled, or else ones."""
        if self.fields.sample_weight is None:
            return np.ones(len(self.rows))
        return as_weights(self.fields.sample_weight, self.samples.n)


def align_usable_rows(
    samples: Samples, fields: Fields, by_position: bool = False, has_times: bool = False
) -> Aligned:
    """Keep the rows of X that every field knows. One warning counts the others."""
    rows, places = join_fields(samples, fields.passed(), by_position)
    is_usable = _are_usable(samples, fields.passed(), places)
    aligned = _taken(samples, fields, rows, places)
    if fields.y is not None and not is_usable.all():
        y = aligned.fields.required_y().values_2d.astype(object)
        y[is_missing(y) | (places[0] < 0)[:, None]] = np.nan
        aligned = replace(aligned, every_y=(y, is_usable))
    return _counted_once(aligned.where(is_usable), has_times)


def align_every_row(samples: Samples, fields: Fields) -> Aligned:
    """Keep all rows of X. It is an error if a field lacks one of them."""
    rows, places = join_fields(samples, fields.passed(), by_position=False)
    for field, own in zip(fields.passed(), places, strict=True):
        if (own < 0).any() and samples.labels is not None:
            names = examples(samples.labels.names[rows[own < 0]])
            raise ValueError(f"{field.name} lacks the samples {names} in its index.")
    return _taken(samples, fields, rows, places)


def align_as(earlier: Aligned, fields: Fields) -> Aligned:
    """Keep the rows that were chosen for a score, which has aligned the same covariates."""
    covariates_in_X = fields.covariates_in_X
    if covariates_in_X is not None:
        covariates_in_X = covariates_in_X[earlier.rows]
    fields = replace(fields, covariates=earlier.fields.covariates, covariates_in_X=covariates_in_X)
    return replace(earlier, fields=fields)


def _taken(samples: Samples, fields: Fields, rows: np.ndarray, places: list[np.ndarray]) -> Aligned:
    each = iter(places)
    return Aligned(samples, rows, np.arange(len(rows)), fields.map(lambda own: own[next(each)]))


def _counted_once(aligned: Aligned, has_times: bool) -> Aligned:
    """Records that only repeat their samples' outcomes, as a row for each treatment does, go."""
    _, firsts, codes = np.unique(aligned.rows, return_index=True, return_inverse=True)
    if len(firsts) == len(codes):
        return aligned
    texts = [np.vectorize(spell, [object])(field.values_2d) for field in aligned.fields.passed()]
    is_fixed = [(own == own[firsts[codes]]).all() for own in texts]
    message = f"The {len(codes):,} records repeat the outcomes of {len(firsts):,} samples"
    if all(is_fixed):
        warn(f"{message}, and each sample counts once.")
        return aligned.where(firsts[codes] == np.arange(len(codes)))
    if is_fixed[0] and has_times:
        raise ValueError(f"{message}, but differ in other columns. Keep one row for each sample.")
    if is_fixed[0]:
        warn(f"{message}, so a sample counts as often as it is listed.")
    return aligned


def _are_usable(samples: Samples, fields: list[Field], places: list[np.ndarray]) -> np.ndarray:
    """(m,). A gap leaves its row out only in a file. Otherwise a later check names it."""
    n = len(places[0])
    usable = np.ones(n, dtype=bool)
    notes = []
    for field, own in zip(fields, places, strict=True):
        gaps = field.missing_2d[own]  # in y, a row is of use while any trait was measured on it
        empty = (gaps.all(axis=1) if field.name == "y" else gaps.any(axis=1)) & (own >= 0)
        empty &= samples.from_file or field.from_file
        usable &= (own >= 0) & ~empty
        unmatched = f"in {field.name} but {'not genotyped' if samples.genotyped else 'not in X'}"
        losses = {
            f"not in {field.name}": (own < 0).sum(),
            f"missing in {field.name}": empty.sum(),
            unmatched: len(field) - len(np.unique(own[own >= 0])),
        }
        notes += [f"{count} {reason}" for reason, count in losses.items() if count]

    noun = "records" if n > samples.n else "genotyped " * samples.genotyped + "samples"
    if not usable.any():
        raise ValueError(f"None of the {n} {noun} can be used: {', '.join(notes)}.")
    if notes:
        warn(f"Using {usable.sum()} of {n} {noun}: {', '.join(notes)}.")
    return usable
