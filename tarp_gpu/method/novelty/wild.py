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
from tarp_gpu.sources.base import Entries, Source, SplitProduct, find_gaps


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
    tally = _Tally(linear, bounds, rows)
    for span in backend.spans(len(linear.columns), FLOAT64_BYTES * len(rows)):
        values = to_host(backend, backend.read(suspects, span))
        mean = linear.mean[span]
        values = np.where(find_gaps(values), mean, values) if source.gaps else values
        is_wild = np.abs(values - mean) > bounds.radius[span]
        tally.products += linear.coef[:, span] @ np.where(is_wild, 0.0, values).T
        wild_rows, places = np.nonzero(is_wild)
        tally.add(Entries(wild_rows, places + span.start, values[is_wild]))
    return tally.result()


def wild_among(linear: Linear, bounds: Bounds, product: SplitProduct) -> WildValues | None:
    """The same, from a product that left out a list of values, with all the wild ones in it."""
    all_rows, columns, values = product.outside
    places = np.minimum(np.searchsorted(linear.columns, columns), len(linear.columns) - 1)
    is_used = linear.columns[places] == columns
    rows, row_places = np.unique(all_rows, return_inverse=True)
    tally = _Tally(linear, bounds, rows)
    tally.products += product.inside[:, rows]
    tally.add(Entries(row_places[is_used], places[is_used], values[is_used]))
    return tally.result()


class _Tally:
    """The sums of `WildValues` for some rows."""

    def __init__(self, linear: Linear, bounds: Bounds, rows: np.ndarray) -> None:
        self.products = np.zeros((len(linear.coef), len(rows)))
        self._linear = linear
        self._bounds = bounds
        self._rows = rows
        self._counts = np.zeros(len(rows), dtype=np.int64)
        self._variance = np.zeros(len(rows))
        self._wildest: Wildest | None = None

    def add(self, entries: Entries) -> None:
        """Values that `products` lacks. Their places are among the rows and the used columns."""
        rows, places, values = entries
        mean = self._linear.mean[places]
        radius = self._bounds.radius[places]
        coef = self._linear.coef[:, places]
        held = np.clip(values, mean - radius, mean + radius)
        is_wild = held != values

        def by_row(terms: np.ndarray) -> np.ndarray:
            return np.bincount(rows, terms, minlength=len(self._rows))

        self.products += [by_row(terms) for terms in coef * held]
        if not is_wild.any():
            return
        self._counts += by_row(is_wild).astype(np.int64)
        self._variance += by_row(is_wild * ((coef * radius) ** 2).sum(axis=0))
        with np.errstate(over="ignore"):
            radii = np.abs(values - mean) / radius
            worst = radii.argmax()
            sds = radii[worst] * radius[worst] / self._bounds.sd[places[worst]]
        if self._wildest is None or radii[worst] > self._wildest.radii:
            self._wildest = Wildest(
                radii=float(radii[worst]),
                row=int(self._rows[rows[worst]]),
                column=int(self._linear.columns[places[worst]]),
                value=float(values[worst]),
                sds=float(sds),
            )

    def result(self) -> WildValues | None:
        if self._wildest is None:
            return None
        has_any = self._counts > 0
        return WildValues(
            rows=self._rows[has_any],
            counts=self._counts[has_any],
            held_products=self.products[:, has_any],
            variance=self._variance[has_any],
            wildest=self._wildest,
        )
