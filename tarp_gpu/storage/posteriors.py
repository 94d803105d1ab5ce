"""The posteriors of a batch of replicates, as part of the file."""

from __future__ import annotations

import numpy as np

from tarp_gpu.method.replicates.conjugate import GaussianPosterior
from tarp_gpu.method.replicates.laplace import LaplacePosterior
from tarp_gpu.method.replicates.posterior import Posterior
from tarp_gpu.storage.documents import Document, require


def write_posterior(posterior: Posterior) -> Document:
    if isinstance(posterior, GaussianPosterior):
        return {
            "cells": posterior.cells,
            "cuts": posterior.cuts,
            "factor": pack_triangles(posterior.factor),
            "whitened": posterior.whitened,
            "noise_rate": posterior.noise_rate,
            "noise_shape": posterior.noise_shape,
            "precision": posterior.precision,
        }
    assert isinstance(posterior, LaplacePosterior)
    return {
        "cells": posterior.cells,
        "cuts": posterior.cuts,
        "factor": pack_triangles(posterior.factor),
        "mode": posterior.mode,
        "gains": posterior.gains,
        "design": posterior.design,
        "row_weights": posterior.weights,
        "precision": posterior.precision,
    }


def is_gaussian(document: Document) -> bool:
    """The format does not name a posterior's kind, but only a Gaussian one has this key."""
    return "whitened" in document


def read_posterior(document: Document) -> Posterior:
    if is_gaussian(document):
        return GaussianPosterior(
            cells=document["cells"],
            cuts=document["cuts"],
            factor=_unpack_triangles(document["factor"], order=document["whitened"].shape[-1]),
            whitened=document["whitened"],
            noise_rate=document["noise_rate"],
            noise_shape=document["noise_shape"],
            precision=document["precision"],
        )
    return LaplacePosterior(
        cells=document["cells"],
        cuts=document["cuts"],
        mode=document["mode"],
        gains=document["gains"],
        factor=_unpack_triangles(document["factor"], order=document["mode"].shape[-1]),
        design=document["design"],
        weights=document["row_weights"],
        precision=document["precision"],
    )


def pack_triangles(factors: np.ndarray | None) -> np.ndarray | None:
    """From (..., M, M) to (..., M (M + 1) / 2): the lower triangles, row by row."""
    if factors is None:
        return None
    lower = np.tri(factors.shape[-1], dtype=bool)
    return factors[..., lower]


def _unpack_triangles(packed: np.ndarray | None, order: int) -> np.ndarray | None:
    """The inverse of `pack_triangles`, for M = `order`."""
    if packed is None:
        return None
    require(packed.size > 0)
    require(packed.shape[-1] == order * (order + 1) // 2)
    factors = np.zeros((*packed.shape[:-1], order, order))
    lower = np.tri(order, dtype=bool)
    factors[..., lower] = packed
    return factors
