"""What a model remembers of its inputs, in order to line new data up with them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tarp_gpu.inputs.covariates import Covariate
from tarp_gpu.inputs.feature_names import are_feature_names
from tarp_gpu.messages import examples
from tarp_gpu.readers.genotypes import Variants


@dataclass(frozen=True, eq=False)
class Schema:
    n_features_in: int  # the width of X, with any covariates in it
    column_names: np.ndarray | None = None  # (n_features_in,)
    covariate_columns: tuple[int, ...] = ()  # positions in X
    covariates: tuple[Covariate, ...] = ()  # those in X, then those passed beside it
    covariate_names: np.ndarray | None = None  # of those passed beside X
    covariate_means: np.ndarray | None = None  # (c,), in the training data
    covariate_ranges: np.ndarray | None = None  # (c, 2), likewise
    n_groups: int = 0  # that the fit had
    variants: Variants | None = None  # of the columns that the model uses
    needed: np.ndarray | None = None  # increasing: the only columns of X that a panel reads
    n_traits: int = 0  # 0 for a one-dimensional y
    trait_names: np.ndarray | None = None
    fitted_rows: np.ndarray | None = None  # (n,): the place in X of each row that was fitted
    n_rows_given: int = 0  # how many rows X had. Both are for `oof_prediction_` alone
    log_cpm: bool = False  # X holds raw counts, which the model normalises
    reading: Mapping[str, Any] = field(default_factory=dict)  # how X and y were read

    @property
    def feature_names(self) -> np.ndarray | None:
        """The column names, if they are text."""
        return self.column_names if are_feature_names(self.column_names) else None

    @property
    def screened(self) -> np.ndarray:
        """(p,): the position in X of each column of a study's source."""
        return np.delete(np.arange(self.n_features_in), list(self.covariate_columns))

    @property
    def n_covariates_beside_X(self) -> int:
        """How many columns the argument `covariates` has."""
        return len(self.covariates) - len(self.covariate_columns)

    @property
    def covariate_owners(self) -> np.ndarray:
        """(c,): the covariate that each row of a study's covariates belongs to."""
        widths = np.array([covariate.width for covariate in self.covariates], dtype=np.intp)
        return np.repeat(np.arange(len(widths)), widths)

    @property
    def is_level(self) -> np.ndarray:
        """(c,): which rows of a study's covariates indicate a level of a category."""
        is_category = [covariate.levels is not None for covariate in self.covariates]
        return np.array(is_category, dtype=bool)[self.covariate_owners]

    def in_order_of_X(self, values: np.ndarray) -> np.ndarray:
        """From (k, n) over the fitted rows to (k, rows of X), with NaN for a row that is left out.

        A row that had several records gets their mean.
        """
        assert self.fitted_rows is not None
        is_known = ~np.isnan(values)
        totals = np.zeros((len(values), self.n_rows_given))
        counts = np.zeros_like(totals)
        np.add.at(totals.T, self.fitted_rows, np.where(is_known, values, 0).T)
        np.add.at(counts.T, self.fitted_rows, is_known.T)
        return totals / np.where(counts > 0, counts, np.nan)

    def of_X_alone(self) -> Schema:
        """Without the covariates that are passed beside X."""
        in_X = self.covariates[: len(self.covariate_columns)]
        return replace(self, covariates=in_X, covariate_names=None)

    def find_trait(self, trait: int | str | None) -> int:
        """The number of a trait that is given by name or position. A lone one needs neither."""
        count = max(self.n_traits, 1)
        choices: list[Any] = list(range(count))
        if self.trait_names is not None:
            choices = self.trait_names.tolist()
        if isinstance(trait, str) and trait in choices:
            return choices.index(trait)
        if isinstance(trait, int | np.integer) and -count <= trait < count:
            return int(trait) % count
        if trait is None and count == 1:
            return 0
        raise ValueError(f"trait must be one of {examples(choices, 10)}, not {trait!r}.")

    def about_trait(self, trait: int) -> str:
        """What a message starts with, if it is about one trait of several."""
        if not self.n_traits:
            return ""
        if self.trait_names is None:
            return f"Trait {trait} of y: "
        name = str(self.trait_names[trait])
        return f"Trait {name!r} of y: "

    def to_document(self) -> dict[str, Any]:
        """JSON values and arrays of numbers. The keys are part of the saved format."""
        variants = None if self.variants is None else self.variants.to_document()
        return {
            "n_features": self.n_features_in,
            "column_names": _write_names(self.column_names),
            "covariate_columns": list(self.covariate_columns),
            "covariates": [_write_covariate(covariate) for covariate in self.covariates],
            "covariate_names": _write_names(self.covariate_names),
            "covariate_means": self.covariate_means,
            "covariate_ranges": self.covariate_ranges,
            "n_groups": self.n_groups,
            "variants": variants,
            "needed_columns": self.needed,
            "n_traits": self.n_traits,
            "trait_names": _write_names(self.trait_names),
            "fitted_rows": self.fitted_rows,
            "n_rows_given": self.n_rows_given,
            "log_cpm": self.log_cpm,
            "reading": dict(self.reading),
        }

    @classmethod
    def from_document(cls, document: Mapping[str, Any]) -> Schema:
        """The inverse of `to_document`. Raises ValueError if the sizes disagree."""
        variants = document["variants"]
        if variants is not None:
            variants = Variants.from_document(variants)
        schema = cls(
            n_features_in=int(document["n_features"]),
            column_names=_read_names(document["column_names"]),
            covariate_columns=tuple(int(column) for column in document["covariate_columns"]),
            covariates=tuple(_read_covariate(covariate) for covariate in document["covariates"]),
            covariate_names=_read_names(document["covariate_names"]),
            variants=variants,
            covariate_means=document.get("covariate_means"),
            covariate_ranges=document.get("covariate_ranges"),
            n_groups=int(document.get("n_groups", 0)),
            needed=document.get("needed_columns"),
            n_traits=int(document["n_traits"]),
            trait_names=_read_names(document["trait_names"]),
            fitted_rows=document.get("fitted_rows"),
            n_rows_given=int(document.get("n_rows_given", 0)),
            log_cpm=bool(document["log_cpm"]),
            reading=dict(document["reading"]),
        )
        if not schema._sizes_agree():
            raise ValueError("its names disagree with its sizes")
        return schema

    @classmethod
    def from_version_1(
        cls,
        n_features_in: int,
        column_names: np.ndarray | None,
        covariate_names: np.ndarray | None,
        n_covariates: int,
        variants: Variants | None,
    ) -> Schema:
        """In format version 1 every covariate is a quantity, whatever its type, and beside X."""
        names = [None] * n_covariates if covariate_names is None else covariate_names.tolist()
        return cls(
            n_features_in=n_features_in,
            column_names=column_names,
            covariates=tuple(Covariate(name) for name in names),
            covariate_names=covariate_names,
            variants=variants,
        )

    def _sizes_agree(self) -> bool:
        return (
            _absent_or_of_length(self.column_names, self.n_features_in)
            and _absent_or_of_length(self.covariate_names, self.n_covariates_beside_X)
            and _absent_or_of_length(self.trait_names, self.n_traits)
            and self.n_covariates_beside_X >= 0
            and all(0 <= column < self.n_features_in for column in self.covariate_columns)
            and (self.needed is None or _are_places(self.needed, self.n_features_in))
            and (self.fitted_rows is None or _are_places(self.fitted_rows, self.n_rows_given))
        )


def _are_places(places: np.ndarray, count: int) -> bool:
    return places.dtype.kind in "iu" and bool(((places >= 0) & (places < count)).all())


def _absent_or_of_length(names: np.ndarray | None, length: int) -> bool:
    return names is None or len(names) == length


def _write_covariate(covariate: Covariate) -> dict[str, Any]:
    levels = None if covariate.levels is None else list(covariate.levels)
    return {"name": covariate.name, "levels": levels}


def _read_covariate(document: Mapping[str, Any]) -> Covariate:
    levels = None if document["levels"] is None else tuple(document["levels"])
    return Covariate(name=document["name"], levels=levels)


def _write_names(names: np.ndarray | None) -> dict[str, Any] | None:
    if names is None:
        return None
    return {"labels": names.tolist(), "text": are_feature_names(names)}


def _read_names(document: Mapping[str, Any] | None) -> np.ndarray | None:
    if document is None:
        return None
    dtype = object if document["text"] else str  # `are_feature_names` goes by the dtype
    return np.array(document["labels"], dtype=dtype)
