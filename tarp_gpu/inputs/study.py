"""The arguments of `fit`, or of a prediction, as one aligned study."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from tarp_gpu.inputs import matrices, responses
from tarp_gpu.inputs.covariates import describe, expand
from tarp_gpu.inputs.devices import collect
from tarp_gpu.inputs.fields import Field, read_field
from tarp_gpu.inputs.joins import Samples, find_places, usable_rows
from tarp_gpu.inputs.log_cpm import log_cpm
from tarp_gpu.inputs.names import RowNames, check_names, column_names, is_anndata, row_names
from tarp_gpu.inputs.schema import Schema
from tarp_gpu.inputs.weights import as_weights, normalise, warn_of_copies, weigh
from tarp_gpu.messages import examples
from tarp_gpu.readers.frames import Frame
from tarp_gpu.readers.genotypes import Genotypes, match_variants, remember_variants
from tarp_gpu.sources.base import Source, union


@dataclass(frozen=True, eq=False)
class Study:
    """Every array has the same n rows: those of X that are usable, in their order."""

    source: Source  # (n, p): the columns to screen
    y: Any  # (n,) of any type; (n, t) floats with NaN for "not measured"; None for new rows
    covariates: np.ndarray  # (c, n)
    schema: Schema
    rows: np.ndarray  # (n,): their positions in X
    n_given: int  # the rows of X
    groups: np.ndarray | None = None  # (n,) places in `group_names`
    group_names: np.ndarray | None = None
    weights: np.ndarray | None = None  # (n,), all positive. None if all are 1.
    given_weights: np.ndarray | None = None
    labels: RowNames | None = None
    genotypes: Genotypes | None = None

    @cached_property
    def sample_codes(self) -> np.ndarray | None:
        """(n,): one number for all rows that share a sample name, if the rows have names."""
        if self.labels is None or not (self.labels.are_ids or self.labels.are_text):
            return None
        return np.unique(self.labels.full(), return_inverse=True)[1]

    def measured(self, trait: int) -> np.ndarray:
        """(n,): the rows that have this trait."""
        return ~np.isnan(self.y[:, trait]) if self.y.ndim == 2 else np.ones(len(self.y), bool)

    def weights_of(self, trait: int) -> np.ndarray:
        """(n,): the weights that this trait would have alone, and 0 where it was not measured."""
        measured = self.measured(trait).astype(np.float64)
        if self.y.ndim == 2 and self.given_weights is not None:
            return normalise(self.given_weights * measured)
        return measured if self.weights is None else self.weights

    def remember(self, columns: Sequence[np.ndarray], each: Callable[..., Any] = map) -> Schema:
        """The schema of models that use these columns of the source."""
        if self.genotypes is None:
            return self.schema
        kept = union(columns)
        if inside := self.schema.covariate_columns:
            kept = np.union1d(self.schema.screened[kept], inside)
        return replace(self.schema, variants=remember_variants(self.genotypes, kept, each))

    def place(self, row: int, column: int) -> tuple[int, str]:
        """An entry of the source as the user knows it: its row in X, and its column's label."""
        column, names = int(self.schema.screened[column]), self.schema.column_names
        label = str(column) if names is None else f"{column} ({str(names[column])!r})"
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
    missing: str = "raise",
    traits: bool = False,
    by_position: bool = False,
    owner: str = "TARPRegressor",
) -> Study:
    """The arguments of `fit`.

    `traits` allows a y of several columns. `by_position` refuses labels that disagree rather than
    join them, for a result whose rows a later step will pair with y as it stands.
    """
    if isinstance(X, Study):
        return X
    X = collect(X)
    impute, names, matrix = _imputes(missing), column_names(X), _matrix(X)
    if y is None:
        raise ValueError(f"{owner} requires y to be passed, but the target y is None.")
    samples, p = _samples(X, matrix), matrix.shape[1]
    inside = matrices.find_columns(covariate_columns, names, p)
    divided = matrices.divide(matrix, inside, names, impute)
    fields = _fields(
        samples, y=y, groups=groups, covariates=covariates, sample_weight=sample_weight
    )
    n_traits = responses.count_traits(fields["y"]) if traits else 0
    rows, fields = _align(samples, fields, divided.covariates, by_position)

    given = _given_weights(fields, samples)
    wanted = (given > 0) & ~(fields["y"].missing.all(axis=1) if n_traits else np.False_)
    rows, fields, given = rows[wanted], _take(fields, wanted), given[wanted]
    y = responses.as_traits(fields["y"], 2) if n_traits else responses.as_response(fields["y"])
    warn_of_copies(given)
    weights = weigh(given, y, class_weight)
    wanted = weights > 0
    rows, fields, y, weights = rows[wanted], _take(fields, wanted), y[wanted], weights[wanted]
    if len(rows) < 2:
        raise ValueError(f"X has shape {(len(rows), p)}: 1 sample is too few rows to fit.")
    for k, values in enumerate(y.T if n_traits else [y]):
        name = f"Trait {fields['y'].label(k)} of y" if n_traits else "y"
        responses.warn_of_codes(name, values, samples.genotyped)

    schema = Schema(
        p,
        names,
        tuple(inside.tolist()),
        describe(_covariates(fields)),
        fields["covariates"].columns if "covariates" in fields else None,
        n_traits=n_traits,
        trait_names=fields["y"].columns if n_traits else None,
        log_cpm=isinstance(X, Frame) and X.log_cpm,
        reading=X.reading if isinstance(X, Frame) else {},
    )
    study = _assemble(divided.source, y, weights, fields, schema, rows, samples)
    genotypes = matrix if samples.genotyped else None
    study = replace(study, given_weights=given[wanted], genotypes=genotypes)
    return _with_groups(study, fields["groups"], samples) if "groups" in fields else study


def read_new_rows(
    X: Any,
    schema: Schema,
    *,
    covariates: Any = None,
    rows: np.ndarray | None = None,
    missing: str = "raise",
    owner: str = "TARPRegressor",
) -> Study:
    """The arguments of a prediction, for every row or for these."""
    if isinstance(X, Study):
        return X
    X = collect(X)
    impute, names = _imputes(missing), column_names(X)
    check_names(schema.column_names, names, "X", owner)
    matrix = _matrix(X)
    samples, p = _samples(X, matrix), schema.n_features_in
    if samples.genotyped and schema.variants is not None:
        matrix = match_variants(matrix, schema.variants, p)
    if matrix.shape[1] != p:
        hint = " It looks transposed." * (matrix.shape[0] == p)
        raise ValueError(
            f"X has {matrix.shape[1]} features, but {owner} is expecting {p} features as "
            f"input. Its shape is {matrix.shape}.{hint}"
        )
    inside = np.array(schema.covariate_columns, dtype=np.intp)
    divided = matrices.divide(matrix, inside, schema.column_names, impute)
    fields = _fields(samples, covariates=covariates)
    _check_covariates(fields.get("covariates"), schema, owner)
    rows = np.arange(samples.shape[0]) if rows is None else rows
    rows, fields = _align(samples, fields, divided.covariates, rows=rows)
    return _assemble(divided.source, None, np.ones(len(rows)), fields, schema, rows, samples)


def read_outcomes(
    X: Any, schema: Schema, y: Any, sample_weight: Any, covariates: Any
) -> tuple[np.ndarray | None, np.ndarray, np.ndarray]:
    """What a score compares with: the usable rows of X, or None for all, their y and weights."""
    X = collect(X)
    samples = _samples(X, _matrix(X))
    fields = _fields(samples, y=y, covariates=covariates, sample_weight=sample_weight)
    rows, fields = _align(samples, fields, None)
    y = responses.in_fitted_order(fields["y"], schema.n_traits, schema.trait_names)
    y = responses.as_traits(y, 0) if schema.n_traits else responses.as_response(y, True)
    return None if len(rows) == samples.shape[0] else rows, y, _given_weights(fields, samples)


def _imputes(missing: Any) -> bool:
    if not isinstance(missing, str) or missing not in ("raise", "mean"):
        raise ValueError(f"missing must be one of 'raise', 'mean', not {missing!r}.")
    return missing == "mean"


def _matrix(X: Any) -> Any:
    matrix = matrices.unwrap(X)
    if 0 in matrix.shape:
        n, p = matrix.shape
        empty = f"{p} feature(s)" if n else "no rows: 0 sample(s)"
        raise ValueError(f"X has {empty} (shape={matrix.shape}) while a minimum of 1 is required.")
    return matrix


def _samples(X: Any, matrix: Any) -> Samples:
    genotyped = isinstance(matrix, Genotypes)
    from_file = genotyped or isinstance(X, Frame) or is_anndata(X)
    return Samples(matrix.shape, row_names(X), genotyped, from_file)


def _fields(samples: Samples, **given: Any) -> dict[str, Field]:
    if np.isscalar(given.get("sample_weight")):
        given["sample_weight"] = np.full(samples.shape[0], given["sample_weight"])
    return {name: read_field(name, value) for name, value in given.items() if value is not None}


def _take(fields: dict[str, Field], rows: np.ndarray) -> dict[str, Field]:
    return {name: field[rows] for name, field in fields.items()}


def _align(
    samples: Samples,
    fields: dict[str, Field],
    inside: Field | None,
    by_position: bool = False,
    rows: np.ndarray | None = None,
) -> tuple[np.ndarray, dict[str, Field]]:
    """The usable rows of X, unless these `rows` are all needed, and every field on them."""
    given = list(fields.values()) + ([] if inside is None else [inside])
    places = find_places(samples, given, by_position)
    if rows is None:
        rows = usable_rows(samples, given, places)
    for field, place in zip(given, places, strict=True):
        if samples.labels is not None and (place[rows] < 0).any():
            absent = samples.labels.names[rows[place[rows] < 0]]
            raise ValueError(f"{field.name} lacks the samples {examples(absent)} in its index.")
    return rows, {f.name: f[place[rows]] for f, place in zip(given, places, strict=True)}


def _given_weights(fields: dict[str, Field], samples: Samples) -> np.ndarray:
    if "sample_weight" in fields:
        return as_weights(fields["sample_weight"], samples.shape)
    return np.ones(len(fields["y"]))


def _covariates(fields: dict[str, Field]) -> list[Field]:
    return [fields[name] for name in ("X", "covariates") if name in fields]


def _check_covariates(field: Field | None, schema: Schema, owner: str) -> None:
    expected = len(schema.covariates) - len(schema.covariate_columns)
    count = 0 if field is None else field.table()[0].shape[1]
    if field is not None and count and expected:
        check_names(schema.covariate_names, field.columns, "covariates", owner)
    if count != expected:
        raise ValueError(
            f"The model was fitted with {expected} covariate(s), but got {count}. "
            "Pass the same ones as covariates=."
        )


def _assemble(
    source: Source,
    y: np.ndarray | None,
    weights: np.ndarray,
    fields: dict[str, Field],
    schema: Schema,
    rows: np.ndarray,
    samples: Samples,
) -> Study:
    n, labels = samples.shape[0], samples.labels
    covariates = expand(_covariates(fields), schema.covariates, len(rows))
    source = source if len(rows) == n else source.take(rows)
    return Study(
        log_cpm(source, rows) if schema.log_cpm else source,
        y,
        covariates,
        schema,
        rows,
        n,
        weights=None if (weights == 1).all() else weights,
        labels=None if labels is None else labels[rows],
    )


def _with_groups(study: Study, field: Field, samples: Samples) -> Study:
    values = field.vector(samples.shape)
    try:
        names, codes = np.unique(values, return_inverse=True)
    except TypeError:  # numbers beside text cannot be sorted
        names, codes = np.unique(values.astype(str), return_inverse=True)
    return replace(study, groups=codes, group_names=names)
