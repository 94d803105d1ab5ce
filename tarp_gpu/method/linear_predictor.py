"""The linear predictors of fitted models for new rows, in one pass over X."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tarp_gpu.backends.base import Backend
from tarp_gpu.method.model import Linear
from tarp_gpu.runtime.products import multiply
from tarp_gpu.sources.base import Source, union


def linear_predictor(
    backend: Backend, linears: Sequence[Linear], source: Source, covariates: np.ndarray
) -> np.ndarray:
    """(traits x T, n). Raises if any value of X, in a used column or not, is not finite."""
    columns = _columns_to_read(linears, source)
    if columns is None:
        coefs = [linear.coef for linear in linears]
    else:
        coefs = [linear.coef[:, columns] for linear in linears]
    coef = coefs[0] if len(coefs) == 1 else np.concatenate(coefs)

    at_gaps = _terms_at_gaps(linears, columns, width=coef.shape[1]) if source.gaps else None
    if columns is not None:
        source = source.subset(columns)
    products = multiply(backend, source, coef, at_gaps)
    offsets = [linear.intercept[:, None] + linear.covariate_coef @ covariates for linear in linears]
    return products + np.concatenate(offsets)


def _columns_to_read(linears: Sequence[Linear], source: Source) -> np.ndarray | None:
    """Those that any model uses, or None to read all of X."""
    # Integers and genotypes are always finite, so their other columns need no check.
    always_finite = source.dtype.kind != "f" or hasattr(source, "variant_ids")
    if not always_finite:
        return None
    used = union([linear.columns for linear in linears])
    return used if len(used) else None


def _terms_at_gaps(linears: Sequence[Linear], columns: np.ndarray | None, width: int) -> np.ndarray:
    """(traits x T, width): what a gap adds in each column that is read. It counts as the mean."""
    traits = len(linears)
    responses = len(linears[0].coef)
    terms = np.zeros((traits, responses, width))
    for trait_terms, linear in zip(terms, linears, strict=True):
        places = linear.columns if columns is None else np.searchsorted(columns, linear.columns)
        trait_terms[:, places] = linear.coef[:, linear.columns] * linear.mean
    return terms.reshape(traits * responses, width)
