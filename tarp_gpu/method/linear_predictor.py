"""X's part of the linear predictors of fitted models, in one pass that also looks for trouble."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tarp_gpu.backends.base import Backend, Limits
from tarp_gpu.method.model import Model
from tarp_gpu.runtime.products import NO_LIMIT, multiply, no_limits
from tarp_gpu.sources.base import Source, SplitProduct, split, union

_CUT_MODELS_AT_ONCE = 64  # each has a row of coefficients over the columns of them all


class ColumnProducts(NamedTuple):
    values: np.ndarray  # (traits, T, n): coef x', with the training mean at each gap
    stray_rows: np.ndarray  # those that may have a value beyond some model's bounds
    # (traits, n), over the columns that each model uses:
    gap_counts: np.ndarray
    gap_effects: np.ndarray  # the sum of the squared standardised coefficients at the gaps
    splits: list[SplitProduct] | None  # for each trait, if the source can list its strays


def column_products(backend: Backend, models: Sequence[Model], source: Source) -> ColumnProducts:
    """Raises if any value of X is not finite. Of a model that `is_cut`, only its own count."""
    n = source.shape[0]
    if models[0].is_cut and len(models) > _CUT_MODELS_AT_ONCE:
        spans = split(len(models), _CUT_MODELS_AT_ONCE)
        parts = [column_products(backend, models[span], source)[:4] for span in spans]
        values, strays, *gaps = map(np.concatenate, zip(*parts, strict=True))
        return ColumnProducts(values, np.unique(strays), gaps[0], gaps[1], None)
    if models[0].is_cut and not any(len(model.linear.columns) for model in models):
        values = np.zeros((len(models), len(models[0].linear.coef), n))
        return ColumnProducts(
            values, np.empty(0, np.intp), 0 * values[:, 0], 0 * values[:, 0], None
        )
    read = _Read(models, source)
    coefs = [read.of_used(model, model.linear.coef) for model in models]
    coef = coefs[0] if len(coefs) == 1 else np.concatenate(coefs)
    limits = _common_limits(models, read)
    at_gaps = _terms_at_gaps(models, read, coef, limits) if source.gaps else None
    product = multiply(backend, read.source, coef, limits, at_gaps)

    values = product.values
    gap_counts = gap_effects = np.zeros((len(models), n))
    if product.gap_sums is not None:
        at_means, gap_counts, gap_effects = np.split(
            product.gap_sums, [len(coef), len(coef) + len(models)]
        )
        values += at_means
    return ColumnProducts(
        values=values.reshape(len(models), -1, n),
        stray_rows=product.stray_rows,
        gap_counts=gap_counts,
        gap_effects=gap_effects,
        splits=None if product.split is None else read.by_trait(product.split, len(models)),
    )


class _Read:
    """The columns that are read: all of X, unless the unused ones need no check."""

    def __init__(self, models: Sequence[Model], source: Source) -> None:
        self.source = source
        self._columns: np.ndarray | None = None
        # Integers and genotypes are always finite.
        is_finite = source.dtype.kind != "f" or hasattr(source, "variant_ids")
        if is_finite or models[0].is_cut:
            used = union([model.linear.columns for model in models])
            if 0 < len(used) < source.shape[1]:
                self._columns = used
                self.source = source.subset(used)
        self.width = self.source.shape[1]

    def by_trait(self, product: SplitProduct, traits: int) -> list[SplitProduct]:
        """With the strays' columns numbered as in X."""
        outside = product.outside
        if self._columns is not None:
            outside = outside._replace(columns=self._columns[outside.columns])
        return [SplitProduct(inside, outside) for inside in np.split(product.inside, traits)]

    def of_used(self, model: Model, values: np.ndarray, elsewhere: float = 0.0) -> np.ndarray:
        """From values (..., K) for the columns that a model uses."""
        if values.shape[-1] == self.width:
            return values
        places = model.linear.columns
        if self._columns is not None:
            places = np.searchsorted(self._columns, places)
        shape = (*values.shape[:-1], self.width)
        spread = np.full(shape, elsewhere) if elsewhere else np.zeros(shape)
        spread[..., places] = values
        return spread


def _common_limits(models: Sequence[Model], read: _Read) -> Limits:
    """The values that are within every model's bounds."""
    limits = []
    for model in models:
        if model.profile is not None:
            centre = read.of_used(model, model.linear.mean)
            radius = read.of_used(model, model.profile.bounds.radius, elsewhere=NO_LIMIT)
            limits.append(Limits(centre, radius))
            if len(limits) == 2:
                limits = [_overlap(*limits)]
    return limits[0] if limits else no_limits(read.width)


def _overlap(first: Limits, second: Limits) -> Limits:
    low = np.maximum(first.centre - first.radius, second.centre - second.radius)
    high = np.minimum(first.centre + first.radius, second.centre + second.radius)
    return Limits(centre=low / 2 + high / 2, radius=high / 2 - low / 2)


def _terms_at_gaps(
    models: Sequence[Model], read: _Read, coef: np.ndarray, limits: Limits
) -> np.ndarray:
    """What a gap in each column adds: to each product, then to the counts, then to the effects."""
    to_means = []
    counts = []
    effects = []
    for model, trait_coef in zip(models, np.split(coef, len(models)), strict=True):
        # `multiply` puts the centre of the limits in a gap.
        to_means.append(trait_coef * (read.of_used(model, model.linear.mean) - limits.centre))
        sd = np.zeros(read.width)
        if model.profile is not None:
            sd = read.of_used(model, model.profile.bounds.sd)
        counts.append(sd > 0)
        effects.append(((trait_coef * sd) ** 2).sum(axis=0))
    return np.concatenate([*to_means, counts, effects])
