"""A model's kernels, as parts of the file."""

from __future__ import annotations

import numpy as np

from tarp_gpu.method.kernels import Kernel
from tarp_gpu.method.model import Linear
from tarp_gpu.storage.documents import Document, require, require_floats


def write_kernel(kernel: Kernel) -> Document:
    return {
        "share": kernel.share,
        "columns": kernel.columns,
        "scales": kernel.scales,
        "buckets": kernel.size,
        "anchors": kernel.anchors,
        "rates": list(kernel.rates),
        "coefficients": kernel.coef,
        "intercept": kernel.intercept,
        "covariate_coefficients": kernel.covariate_coef,
        "reach": kernel.reach,
        "departure": kernel.departure,
        "limit": kernel.limit,
    }


def read_kernel(document: Document, linear: Linear) -> Kernel:
    columns = document["columns"]
    size = int(document["buckets"])
    require(columns.dtype.kind in "iu" and bool(np.isin(columns, linear.columns).all()))
    require(size > 0 and len(document["rates"]) > 0)
    anchors = document["anchors"].shape[-1]
    for key, shape in (
        ("scales", columns.shape),
        ("anchors", (len(np.unique(columns % size)), anchors)),
        ("coefficients", (len(linear.coef), anchors)),
        ("intercept", linear.intercept.shape),
        ("covariate_coefficients", linear.covariate_coef.shape),
    ):
        require_floats(document[key], shape)
    return Kernel(
        share=float(document["share"]),
        columns=columns,
        scales=document["scales"],
        size=size,
        anchors=document["anchors"],
        rates=tuple(map(float, document["rates"])),
        coef=document["coefficients"],
        intercept=document["intercept"],
        covariate_coef=document["covariate_coefficients"],
        reach=float(document["reach"]),
        departure=float(document["departure"]),
        limit=None if document["limit"] is None else float(document["limit"]),
    )
