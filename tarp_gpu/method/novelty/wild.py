"""Values beyond their columns' bounds. The product with X finds their rows, which are few."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tarp_gpu.backends.base import Backend
from tarp_gpu.method.model import Linear
from tarp_gpu.method.novelty.profile import Bounds
from tarp_gpu.runtime.budget import FLOAT64_BYTES
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.base import Source, find_gaps


class Wildest(NamedTuple):
    """The value that is farthest beyond its bound."""

    radii: float  # its distance, in units of the bound's
    row: int
    column: int  # in the source
    value: float
    sds: float


@dataclass(frozen=True)
class WildValues:
    rows: np.ndarray  # (w,): those that have one
    counts: np.ndarray  # (w,)
    held_products: np.ndarray  # (T, w): coef x', with each wild value moved to its bound
    variance: np.ndarray  # (w,): the sum of the squared effects of the values so held
    wildest: Wildest


def find_wild(
    backend: Backend, linear: Linear, bounds: Bounds, source: Source, rows: np.ndarray
) -> WildValues | None:
    """Among these rows of the source, which are finite but for their gaps."""
    suspects = source.take(rows).subset(linear.columns)
    counts = np.zeros(len(rows), dtype=np.int64)
    held_products = np.zeros((len(linear.coef), len(rows)))
    variance = np.zeros(len(rows))
    wildest = None
    for span in backend.spans(len(linear.columns), FLOAT64_BYTES * len(rows)):
        values = to_host(backend, backend.read(suspects, span))
        mean = linear.mean[span]
        radius = bounds.radius[span]
        coef = linear.coef[:, linear.columns[span]]
        deviations = values - mean
        if source.gaps:
            deviations[find_gaps(values)] = 0
        held = np.clip(deviations, -radius, radius)
        held_products += coef @ held.T + (coef @ mean)[:, None]
        is_wild = held != deviations
        if not is_wild.any():
            continue

        counts += is_wild.sum(axis=1)
        variance += is_wild @ ((coef * radius) ** 2).sum(axis=0)
        with np.errstate(over="ignore"):
            radii = np.abs(deviations) / radius
            row, place = np.unravel_index(radii.argmax(), radii.shape)
            sds = abs(deviations[row, place]) / bounds.sd[span][place]
        if wildest is None or radii[row, place] > wildest.radii:
            wildest = Wildest(
                radii=float(radii[row, place]),
                row=int(rows[row]),
                column=int(linear.columns[span][place]),
                value=float(values[row, place]),
                sds=float(sds),
            )
    if wildest is None:
        return None
    has_any = counts > 0
    return WildValues(
        rows=rows[has_any],
        counts=counts[has_any],
        held_products=held_products[:, has_any],
        variance=variance[has_any],
        wildest=wildest,
    )
