"""The arguments of `fit`, or of a prediction, as one aligned study."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from tarp_gpu.inputs.alignment import (
    Aligned,
    align_as,
    align_every_row,
    align_usable_rows,
    read_fields,
)
from tarp_gpu.inputs.arranging import ZeroFilled
from tarp_gpu.inputs.covariate_columns import (
    find_covariate_columns,
    take_out_covariates,
)
from tarp_gpu.inputs.covariates import describe_covariates, expand_covariates, ranges_of
from tarp_gpu.inputs.devices import collect
from tarp_gpu.inputs.feature_names import check_names, column_names
from tarp_gpu.inputs.fields import Field
from tarp_gpu.inputs.joins import Samples
from tarp_gpu.inputs.log_cpm import log_cpm
from tarp_gpu.inputs.matrices import read_matrix, should_impute
from tarp_gpu.inputs.new_features import divide_as_fitted, find_places
from tarp_gpu.inputs.responses import count_traits
from tarp_gpu.inputs.row_names import RowNames
from tarp_gpu.inputs.schema import Schema
from tarp_gpu.inputs.targets import read_targets
from tarp_gpu.inputs.weights import normalise
from tarp_gpu.inputs.windows import read_windows
from tarp_gpu.messages import examples
from tarp_gpu.readers.frames import Frame
from tarp_gpu.readers.genotypes import Genotypes, match_variants, remember_variants
from tarp_gpu.sources.base import Source, union

_BY_ROW = "y", "rows", "records", "times", "groups", "weights", "given_weights", "labels"


@dataclass(frozen=True, eq=False)
class Study:
    """Every array has the same n rows: the usable ones of X, or one for each usable record."""

    source: Source  # (n, p): the columns to screen
    y: Any  # (n,) of any type; (n, t) floats with NaN for "not measured"; None for new rows
    covariates: np.ndarray  # (c, n)
    schema: Schema
    rows: np.ndarray  # (n,): their positions in X, which repeat if a sample has several records
    records: np.ndarray  # (n,): their positions among the records, or else in X
    n_given: int  # how many rows X has
    times: np.ndarray | None = None  # (n,), for survival. Then y says which rows had the event
    groups: np.ndarray | None = None  # (n,): positions in `group_names`
    group_names: np.ndarray | None = None  # sorted
    weights: np.ndarray | None = None  # (n,), all positive. None if all are 1.
    given_weights: np.ndarray | None = None  # (n,): before class weights and normalising
    labels: RowNames | None = None
    genotypes: Genotypes | None = None  # the whole of a training X that is genotypes
    windows: list[np.ndarray] | None = None  # each trait's own increasing columns of the source
    every_y: tuple[np.ndarray, np.ndarray] | None = None  # see `Aligned`
    n_folds: int = 5  # unless the estimator has its own. Five is scikit-learn's default

    @cached_property
    def sample_codes(self) -> np.ndarray | None:
        """(n,): one number for all rows that share a sample name, if the rows have names."""
        if self.labels is None or not (self.labels.are_ids or self.labels.are_text):
            return None
        _, codes = np.unique(self.labels.full_names(), return_inverse=True)
        return codes

    @cached_property
    def units(self) -> np.ndarray:
        """(n,): codes of the groups, or else of the samples."""
        choices = (codes for codes in (self.groups, self.sample_codes) if codes is not None)
        codes = next((codes for codes in choices if codes.any()), self.rows)
        return np.unique(codes, return_inverse=True)[1]

    def response(self, trait: int) -> np.ndarray:
        """(n,): the y of this trait, which is 0 if there is only one."""
        return self.y[:, trait] if self.y.ndim == 2 else self.y

    def measured(self, trait: int) -> np.ndarray:
        """(n,) booleans: which rows have this trait."""
        if self.y.ndim == 2:
            return ~np.isnan(self.y[:, trait])
        return np.ones(len(self.y), dtype=bool)

    def weights_of(self, trait: int) -> np.ndarray:
        """(n,): the weights that this trait would have alone, and 0 where it was not measured."""
        measured = self.measured(trait).astype(np.float64)
        if self.y.ndim == 2 and self.given_weights is not None:
            return normalise(self.given_weights * measured)
        return measured if self.weights is None else self.weights

    def take(self, rows: np.ndarray) -> Study:
        """Some rows, for a model that will only predict the others."""
        arrays = {name: getattr(self, name) for name in _BY_ROW}
        some = {name: array[rows] for name, array in arrays.items() if array is not None}
        source, covariates = self.source.take(rows), self.covariates[:, rows]
        return replace(self, source=source, covariates=covariates, genotypes=None, **some)

    def remember(
        self, columns: Sequence[np.ndarray], each: Callable[..., Any] = map, are_few: bool = False
    ) -> Schema:
        """The schema of models that use these columns of the source, one array for each model.

        With genotypes it records their variants. `each` is a `map`, which may work in parallel.
        """
        schema = self.schema
        if self.genotypes is None and not are_few:
            return schema
        used = union(columns)
        if schema.covariate_columns:
            used = np.union1d(schema.screened[used], schema.covariate_columns)
        if self.genotypes is not None:
            schema = replace(schema, variants=remember_variants(self.genotypes, used, each))
        return replace(schema, needed=used) if are_few else schema

    def names_of(self, columns: np.ndarray) -> np.ndarray | None:
        """Text for increasing columns of the source, if X names them."""
        positions = self.schema.screened[columns]
        if self.genotypes is not None:
            lines = self.genotypes.catalogue.select(positions).tobytes().decode(errors="replace")
            fields = [line.split("\t") for line in lines.split("\n")[:-1]]
            return np.array(
                [f"{c}:{at}" if name == "." else name for c, name, at, *_ in fields], str
            )
        names = self.schema.column_names
        return None if names is None else names[positions].astype(str)

    def name(self, rows: np.ndarray) -> str:
        """For a message: by name if they have names, and otherwise by their rows in X."""
        if self.sample_codes is None or self.labels is None:
            return f"row{'s' * (len(rows) > 1)} {examples(self.rows[rows])}".replace("'", "")
        return f"sample{'s' * (len(rows) > 1)} {examples(self.labels[rows].spelled_names())}"

    def place(self, row: int, column: int) -> tuple[int, str]:
        """Where an entry of the source is in X: its row, and its column with any name."""
        position = int(self.schema.screened[column])
        label = str(position)
        if self.schema.column_names is not None:
            name = str(self.schema.column_names[position])
            label += f" ({name!r})"
        return int(self.rows[row]), label


def read_study(
    X: Any,
    y: Any,
    *,
    groups: Any = None,
    covariates: Any = None,
    sample_weight: Any = None,
    covariate_columns: Any = None,
    class_weight: Any = None,
    windows: Any = None,
    missing: str = "raise",
    traits: bool = False,
    has_times: bool = False,
    by_position: bool = False,
    owner: str = "TARPRegressor",
) -> Study:
    """The arguments of `fit`. A study that is passed as X comes back as it is.

    `traits` allows a y of several columns, and `has_times` asks for one of times and events.
    `by_position` refuses labels that disagree rather than join them, for a result whose rows a
    later step will pair with y as it stands. `owner` is the estimator's name in messages.
    """
    if isinstance(X, Study):
        return X
    X = collect(X)
    impute = should_impute(missing)
    names = column_names(X)
    matrix = read_matrix(X)
    if y is None:
        raise ValueError(f"{owner} requires y to be passed, but the target y is None.")
    samples = Samples.of(X, matrix)
    covariate_positions = find_covariate_columns(covariate_columns, names, matrix.shape[1])
    divided = take_out_covariates(matrix, covariate_positions, names, impute)

    fields = read_fields(
        samples,
        y=y,
        groups=groups,
        covariates=covariates,
        sample_weight=sample_weight,
        covariates_in_X=divided.covariates,
        has_times=has_times,
    )
    n_traits = count_traits(fields.required_y()) if traits else 0
    if windows is not None and fields.required_y().values.ndim == 2:
        n_traits = fields.required_y().n_columns
    aligned = align_usable_rows(samples, fields, by_position, has_times)
    targets = read_targets(aligned, n_traits, has_times, class_weight, windows is not None)

    schema = _describe_inputs(X, names, covariate_positions, targets.aligned, n_traits)
    if targets.event_codes and "event_codes" not in schema.reading:
        schema = replace(schema, reading={**schema.reading, "event_codes": targets.event_codes})
    study = _study_of_rows(divided.source, targets.aligned, schema, missing)
    means = np.average(study.covariates, axis=1, weights=targets.weights)
    schema = replace(schema, covariate_means=means, covariate_ranges=ranges_of(study.covariates))
    study = replace(
        study,
        schema=schema,
        y=targets.y,
        times=targets.times,
        weights=None if (targets.weights == 1).all() else targets.weights,
        given_weights=targets.given_weights,
    )
    if windows is not None:
        study = replace(study, windows=read_windows(windows, schema))
    if samples.genotyped:
        study = replace(study, genotypes=matrix)
    study = with_groups(study, targets.aligned.fields.groups)
    n_groups = 0 if study.group_names is None else len(study.group_names)
    return replace(study, schema=replace(schema, n_groups=n_groups))


def read_new_rows(
    X: Any,
    schema: Schema,
    *,
    covariates: Any = None,
    rows: Aligned | None = None,
    missing: str = "raise",
    owner: str = "TARPRegressor",
) -> Study:
    """The arguments of a prediction, lined up with `schema`, for these `rows` of X or for all."""
    if isinstance(X, Study):
        return X
    X = collect(X)
    names = column_names(X)
    places = find_places(names, schema, missing, owner, from_file=isinstance(X, Frame))
    matrix = read_matrix(X)
    samples = Samples.of(X, matrix)
    if samples.genotyped and schema.variants is not None:
        matrix = match_variants(matrix, schema.variants, schema.n_features_in)
    divided, library_sizes = divide_as_fitted(matrix, names, places, schema, missing, owner)

    fields = read_fields(samples, covariates=covariates, covariates_in_X=divided.covariates)
    _check_covariates(fields.covariates, schema, owner)
    aligned = align_every_row(samples, fields) if rows is None else align_as(rows, fields)
    return _study_of_rows(divided.source, aligned, schema, missing, library_sizes)


def _describe_inputs(
    X: Any,
    names: np.ndarray | None,
    covariate_positions: np.ndarray,
    aligned: Aligned,
    n_traits: int,
) -> Schema:
    fields = aligned.fields
    covariate_names = None if fields.covariates is None else fields.covariates.columns
    trait_names = fields.required_y().columns if n_traits else None
    schema = Schema(
        n_features_in=aligned.samples.shape[1],
        column_names=names,
        covariate_columns=tuple(covariate_positions.tolist()),
        covariates=describe_covariates(fields.all_covariates()),
        covariate_names=covariate_names,
        n_traits=n_traits,
        trait_names=trait_names,
    )
    if isinstance(X, Frame):
        return replace(schema, log_cpm=X.log_cpm, reading=X.reading)
    return schema


def _study_of_rows(
    source: Source,
    aligned: Aligned,
    schema: Schema,
    missing: str,
    library_sizes: np.ndarray | None = None,
) -> Study:
    """What fits and predictions both need: X and the covariates, on the aligned rows."""
    samples = aligned.samples
    rows = aligned.rows
    covariates = expand_covariates(aligned.fields.all_covariates(), schema.covariates, len(rows))
    if not aligned.is_all_of_X:
        source = source.take(rows)
    if missing == "zero" and samples.genotyped:
        raise ValueError('missing="zero" does not apply to genotypes, whose gaps take the mean.')
    if missing == "zero" and source.gaps:
        source = ZeroFilled(source)
    if schema.log_cpm:
        source = log_cpm(source, rows, None if library_sizes is None else library_sizes[rows])
    labels = None if samples.labels is None else samples.labels[rows]
    return Study(
        source=source,
        y=None,
        covariates=covariates,
        schema=schema,
        rows=rows,
        records=aligned.records,
        n_given=samples.n,
        labels=labels,
        every_y=aligned.every_y,
    )


def with_groups(study: Study, groups: Field | None) -> Study:
    if groups is None:
        return study
    values = groups.as_vector(study.n_given)
    try:
        names, codes = np.unique(values, return_inverse=True)
    except TypeError:  # numbers beside text cannot be sorted
        names, codes = np.unique(values.astype(str), return_inverse=True)
    return replace(study, groups=codes, group_names=names)


def _check_covariates(covariates: Field | None, schema: Schema, owner: str) -> None:
    """Those passed beside X must be the ones that were passed to the fit."""
    n_expected = schema.n_covariates_beside_X
    n_passed = 0 if covariates is None else covariates.n_columns
    if covariates is not None and n_passed and n_expected:
        check_names(schema.covariate_names, covariates.columns, "covariates", owner)
    if n_passed != n_expected:
        raise ValueError(
            f"The model was fitted with {n_expected} covariate(s), but got {n_passed}. "
            "Pass the same ones as covariates=."
        )
