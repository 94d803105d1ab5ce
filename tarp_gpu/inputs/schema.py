"""What a model remembers of its inputs, in order to line new data up with them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tarp_gpu.inputs.covariates import Covariate
from tarp_gpu.inputs.names import are_feature_names
from tarp_gpu.messages import examples
from tarp_gpu.readers.genotypes import Variants


@dataclass(frozen=True, eq=False)
class Schema:
    n_features_in: int  # the width of X, with any covariates in it
    column_names: np.ndarray | None = None
    covariate_columns: tuple[int, ...] = ()  # positions in X
    covariates: tuple[Covariate, ...] = ()  # those in X, then those passed beside it
    covariate_names: np.ndarray | None = None  # of those passed beside X
    variants: Variants | None = None  # of the columns that the model uses
    n_traits: int = 0  # 0 for a one-dimensional y
    trait_names: np.ndarray | None = None
    log_cpm: bool = False
    reading: Mapping[str, Any] = field(default_factory=dict)  # how the command line read X

    @property
    def feature_names(self) -> np.ndarray | None:
        """The column names, if they are text."""
        return self.column_names if are_feature_names(self.column_names) else None

    @property
    def screened(self) -> np.ndarray:
        """The position in X of each column of a study's source."""
        return np.delete(np.arange(self.n_features_in), list(self.covariate_columns))

    @property
    def covariate_owners(self) -> np.ndarray:
        """(c,): the covariate that each row of a study's covariates belongs to."""
        widths = np.array([each.width for each in self.covariates], dtype=np.intp)
        return np.repeat(np.arange(len(widths)), widths)

    @property
    def is_level(self) -> np.ndarray:
        """(c,): which of those rows indicate a level."""
        kinds = np.array([each.levels is not None for each in self.covariates], dtype=bool)
        return kinds[self.covariate_owners]

    def find_trait(self, trait: int | str | None) -> int:
        """The number of a trait that is given by name or position. A lone one needs neither."""
        count, names = max(self.n_traits, 1), self.trait_names
        choices: list[Any] = list(range(count)) if names is None else names.tolist()
        if isinstance(trait, str) and trait in choices:
            return choices.index(trait)
        if isinstance(trait, int | np.integer) and -count <= trait < count:
            return int(trait) % count
        if trait is None and count == 1:
            return 0
        raise ValueError(f"trait must be one of {examples(choices, 10)}, not {trait!r}.")

    def about_trait(self, trait: int) -> str:
        """What a message starts with, if it is about one trait of several."""
        label = trait if self.trait_names is None else repr(str(self.trait_names[trait]))
        return f"Trait {label} of y: " if self.n_traits else ""

    def to_document(self) -> dict[str, Any]:
        """JSON values and arrays of numbers. The keys are part of the saved format."""
        return {
            "n_features": self.n_features_in,
            "column_names": _write_names(self.column_names),
            "covariate_columns": list(self.covariate_columns),
            "covariates": [
                {"name": each.name, "levels": None if each.levels is None else list(each.levels)}
                for each in self.covariates
            ],
            "covariate_names": _write_names(self.covariate_names),
            "variants": None if self.variants is None else self.variants.to_document(),
            "n_traits": self.n_traits,
            "trait_names": _write_names(self.trait_names),
            "log_cpm": self.log_cpm,
            "reading": dict(self.reading),
        }

    @classmethod
    def from_document(cls, document: Mapping[str, Any]) -> Schema:
        variants = document["variants"]
        schema = cls(
            int(document["n_features"]),
            _read_names(document["column_names"]),
            tuple(map(int, document["covariate_columns"])),
            tuple(
                Covariate(each["name"], None if each["levels"] is None else tuple(each["levels"]))
                for each in document["covariates"]
            ),
            _read_names(document["covariate_names"]),
            None if variants is None else Variants.from_document(variants),
            int(document["n_traits"]),
            _read_names(document["trait_names"]),
            bool(document["log_cpm"]),
            dict(document["reading"]),
        )
        schema._check_sizes()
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
        """Every covariate was a number then, whatever its type."""
        names = [None] * n_covariates if covariate_names is None else covariate_names.tolist()
        covariates = tuple(map(Covariate, names))
        return cls(n_features_in, column_names, (), covariates, covariate_names, variants)

    def _check_sizes(self) -> None:
        p, inside = self.n_features_in, self.covariate_columns
        beside = len(self.covariates) - len(inside)
        named = (self.column_names, p), (self.covariate_names, beside)
        sound = all(names is None or len(names) == count for names, count in named)
        sound &= self.trait_names is None or len(self.trait_names) == self.n_traits
        if not (sound and beside >= 0 and all(0 <= j < p for j in inside)):
            raise ValueError("its names disagree with its sizes")


def _write_names(names: np.ndarray | None) -> dict[str, Any] | None:
    return None if names is None else {"labels": names.tolist(), "text": are_feature_names(names)}


def _read_names(document: Mapping[str, Any] | None) -> np.ndarray | None:
    if document is None:
        return None
    return np.array(document["labels"], dtype=object if document["text"] else str)
