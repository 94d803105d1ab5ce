"""The inputs that go with X, cut down to the usable rows of X and put in their order."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tarp_gpu.inputs.fields import Field, read_field
from tarp_gpu.inputs.follow_up import as_time_and_event
from tarp_gpu.inputs.joins import Join, Joined, Samples, join_fields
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
        fields = [self.y, self.groups, self.covariates, self.sample_weight, self.covariates_in_X]
        return [field for field in fields if field is not None]

    def all_covariates(self) -> list[Field]:
        """In the order of `Schema.covariates`."""
        return [field for field in (self.covariates_in_X, self.covariates) if field is not None]

    def required_y(self) -> Field:
        """y, in a fit or a score, whose callers have seen that it was passed."""
        assert self.y is not None
        return self.y

    def map(self, change: Callable[[Field], Field]) -> Fields:
        """These fields, with `change` applied to each one that was passed."""

        def changed(field: Field | None) -> Field | None:
            return None if field is None else change(field)

        return Fields(
            y=changed(self.y),
            groups=changed(self.groups),
            covariates=changed(self.covariates),
            sample_weight=changed(self.sample_weight),
            covariates_in_X=changed(self.covariates_in_X),
        )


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
    fields: Fields

    @property
    def is_all_of_X(self) -> bool:
        """Whether the rows are those of X, each once and in its order."""
        return np.array_equal(self.rows, np.arange(self.samples.n))

    def where(self, keep: np.ndarray) -> Aligned:
        """Only the rows for which `keep` (n,) is true."""
        fields = self.fields.map(lambda field: field[keep])
        return Aligned(self.samples, self.rows[keep], fields)

    def given_weights(self) -> np.ndarray:
        """(n,): `sample_weight`, checked but not scaled, or else ones."""
        if self.fields.sample_weight is None:
            return np.ones(len(self.rows))
        return as_weights(self.fields.sample_weight, self.samples.n)


def align_usable_rows(samples: Samples, fields: Fields, by_position: bool = False) -> Aligned:
    """Keep the rows of X that every field knows. One warning counts the others."""
    joined = join_fields(samples, fields.passed(), by_position)
    return _take_rows(samples, fields, joined, _usable_rows(samples, joined))


def align_every_row(samples: Samples, fields: Fields) -> Aligned:
    """Keep all rows of X. It is an error if a field lacks one of them."""
    joined = join_fields(samples, fields.passed(), by_position=False)
    for join in joined.joins:
        absent = joined.rows[join.places < 0]
        if len(absent) and samples.labels is not None:
            names = examples(samples.labels.names[absent])
            raise ValueError(f"{join.field.name} lacks the samples {names} in its index.")
    return _take_rows(samples, fields, joined, np.arange(len(joined.rows)))


def align_as(earlier: Aligned, fields: Fields) -> Aligned:
    """Keep the rows that were chosen for a score, which has aligned the same covariates."""
    covariates_in_X = fields.covariates_in_X
    if covariates_in_X is not None:
        covariates_in_X = covariates_in_X[earlier.rows]
    fields = replace(fields, covariates=earlier.fields.covariates, covariates_in_X=covariates_in_X)
    return replace(earlier, fields=fields)


def _take_rows(samples: Samples, fields: Fields, joined: Joined, kept: np.ndarray) -> Aligned:
    places_by_name = {join.field.name: join.places[kept] for join in joined.joins}
    aligned_fields = fields.map(lambda field: field[places_by_name[field.name]])
    return Aligned(samples, joined.rows[kept], aligned_fields)


def _usable_rows(samples: Samples, joined: Joined) -> np.ndarray:
    """Positions in `joined.rows`."""
    n = len(joined.rows)
    usable = np.ones(n, dtype=bool)
    notes = []
    for join in joined.joins:
        present = join.places >= 0
        empty = present & _dropped_for_gaps(samples, join)
        usable &= present & ~empty
        notes += _count_losses(samples, join, present, empty)

    noun = "genotyped samples" if samples.genotyped else "samples"
    if n > samples.n:
        noun = "records"
    losses = ", ".join(notes)
    if not usable.any():
        raise ValueError(f"None of the {n} {noun} can be used: {losses}.")
    if notes:
        warn(f"Using {usable.sum()} of {n} {noun}: {losses}.")
    return np.flatnonzero(usable)


def _dropped_for_gaps(samples: Samples, join: Join) -> np.ndarray:
    """For each row of X that the field has, whether a missing value there leaves the row out.

    That happens only with files. Otherwise the row stays, and a later check names it.
    """
    field = join.field
    if not (samples.from_file or field.from_file):
        return np.zeros(len(join.places), dtype=bool)
    missing = field.missing_2d[join.places]
    if field.name == "y":  # a row is of use while any trait was measured on it
        return missing.all(axis=1)
    return missing.any(axis=1)


def _count_losses(
    samples: Samples, join: Join, present: np.ndarray, empty: np.ndarray
) -> list[str]:
    """Phrases such as "5 not in y", for each way in which this join loses rows."""
    name = join.field.name
    n_absent = len(present) - present.sum()
    n_empty = empty.sum()
    n_unmatched = len(join.field) - len(np.unique(join.places[present]))
    notes = []
    if n_absent:
        notes.append(f"{n_absent} not in {name}")
    if n_empty:
        notes.append(f"{n_empty} missing in {name}")
    if n_unmatched:
        reason = "not genotyped" if samples.genotyped else "not in X"
        notes.append(f"{n_unmatched} in {name} but {reason}")
    return notes
