"""What a batch regresses on, and the two forms of it that the solvers need.

A design is features Z with prior variances V. With K = Z'VZ, the products between rows, a ridge
regression solves (A K A' + penalty I) u = A y, and its coefficients are V Z A'u. Conjugate
gradients only multiply by K. Cholesky factors need the equations written out: those r, or one for
each of k features if that is fewer.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from tarp_gpu.backends import calls
from tarp_gpu.backends.base import Backend, Equations, Lists, RoundTrip, Tile
from tarp_gpu.method import constants
from tarp_gpu.method.sweep.solvers.systems import Systems, by_system
from tarp_gpu.runtime.memory.sweep import COPIES_OF_COLUMNS, COPIES_OF_EQUATIONS
from tarp_gpu.runtime.shards import Results
from tarp_gpu.runtime.tiles import Columns
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.base import Array

_TINY = np.finfo(np.float64).tiny  # keeps variances that are all 0, as for a constant y, at 0


@dataclass(frozen=True, eq=False)
class Design:
    """Lists of a tile's columns, or K itself, or all of some columns that are read at each product.

    Its arrays lead with (B or 1, F or 1). After `of_folds` they lead with (S or 1), for `Systems`.
    """

    iterates: bool  # whether to try conjugate gradients before Cholesky factors
    x: Any = None  # the `Tile`, or the `Columns`
    positions: Array = None  # (..., k): in the tile
    variances: Array = None  # (..., k): each list's sum to 1
    grams: Array = None  # (..., n, n): K. It is in float32 only if it iterates
    row_set: int = 0  # whose units the `Columns` have
    # (..., 1, 1): c. The prior covariance is multiplied by c times the equations' matrix.
    tilt: Array = None
    # Equations that were written before. Other variances only rescale those by columns.
    by_columns: dict[Any, Any] = field(default_factory=dict)
    by_rows: dict[Any, Equations] | None = None

    @property
    def is_shared(self) -> bool:
        """By all the fits."""
        return len(self.variances if self.grams is None else self.grams) == 1

    @property
    def has_every_column(self) -> bool:
        return self.positions.shape[-1] == len(self.x.columns)

    def with_variances(self, backend: Backend, variances: Array) -> Design:
        """They are (B, F, k), finite and not negative, on the host or the backend.

        Only their ratios within a list matter.
        """
        return replace(self, variances=backend.asarray(as_shares(variances)), by_rows=None)

    def without_tilt(self) -> Design:
        return self if self.tilt is None else replace(self, tilt=None)

    def kept(self) -> Design:
        """The same, for several kinds to start from. It keeps whatever equations are written."""
        return replace(self, by_rows={})

    def of_folds(self, folds: slice) -> Design:
        names = [name for name in _ARRAYS if getattr(self, name) is not None]
        return replace(self, **{name: by_system(getattr(self, name), folds) for name in names})


_ARRAYS = "positions", "variances", "grams", "tilt"


def on_lists(iterates: bool, tile: Tile, columns: np.ndarray) -> Design:
    """Lists (B, F, k) of increasing columns of X, as yet without variances."""
    if columns.shape[2] == len(tile.columns):
        columns = tile.columns[None, None]
    return Design(iterates, tile, tile.positions_of(columns))


def as_shares(variances: Array) -> Array:
    """Scaled so that each list's sum to 1."""
    return variances / (variances.sum(axis=-1, keepdims=True) + _TINY)


def products(systems: Systems, design: Design, vectors: Array) -> RoundTrip:
    """The coefficients and the fitted values, from A'u (S, R, n).

    A design that has no lists gives A'u itself for its coefficients.
    """
    backend = systems.backend
    if design.tilt is not None:
        plain = design.without_tilt()
        tilted = design.tilt * systems.residuals(products(systems, plain, vectors).fitted)
        return products(systems, plain, systems.row_coefficients(tilted))
    if design.grams is not None:
        stacked = vectors.reshape(len(design.grams), -1, systems.n)
        if design.x is None:
            fitted = stacked @ design.grams
        else:
            fitted = backend.dots(design.x, design.positions, stacked)
    elif isinstance(design.x, Columns):
        stacked = vectors.reshape(1, -1, systems.n)
        if design.x.source.distributed:
            stacked = to_host(backend, stacked)
        task = partial(_round_trip, design.row_set, stacked)
        (fitted,) = design.x.reduce(task, design.variances).sums
    else:
        return backend.round_trip(Lists(design.x, design.positions, design.variances), vectors)
    return RoundTrip(vectors, fitted.reshape(vectors.shape))


def _round_trip(
    row_set: int, vectors: Array, backend: Backend, tile: Tile, variances: Array
) -> Results:
    lists = Lists(tile.of_fold(row_set), np.arange(len(tile.columns))[None], variances)
    return Results(sums=[backend.round_trip(lists, backend.asarray(vectors)).fitted], per_column=[])


def _gram(row_set: int, rows: Array, backend: Backend, tile: Tile, variances: Array) -> Results:
    lists = Lists(tile.of_fold(row_set), np.arange(len(tile.columns))[None], variances)
    return Results(sums=[backend.list_gram(lists, rows)], per_column=[])


def residual_product(systems: Systems, design: Design, vectors: Array) -> Array:
    """(S, R, r): A K A' times vectors (S, R, r)."""
    return systems.residuals(products(systems, design, systems.row_coefficients(vectors)).fitted)


def is_by_columns(systems: Systems, design: Design) -> bool:
    """Whether the smaller set of equations has one for each listed column."""
    return (
        design.positions is not None
        and design.grams is None
        and design.variances.shape[1] <= len(systems.rows)
    )


def written(systems: Systems, design: Design, is_rough: bool = False) -> Equations:
    """The equations of the design without its tilt. The caller must not change them.

    If it `is_rough`, every penalty will be large enough to hide the rounding of float32.
    """
    backend = systems.backend
    if is_by_columns(systems, design):
        known = {} if design.iterates else design.by_columns
        if systems not in known:
            features = listed_columns(systems, design)
            known[systems] = backend.normal_equations(systems.projector, features, systems.y)
        return known[systems]._replace(scales=backend.xp.sqrt(design.variances))

    known = {} if design.iterates or design.by_rows is None else design.by_rows
    if (systems, is_rough) not in known:
        if isinstance(design.x, Columns):
            task = partial(_gram, design.row_set, systems.rows)
            (grams,) = design.x.reduce(task, design.variances).sums
        elif design.grams is None:
            lists = Lists(design.x, design.positions, design.variances)
            is_trained = systems.weights[:, systems.rows] > 0
            grams = backend.list_gram(lists, systems.rows, is_rough, is_trained)
        else:
            rows = systems.projector.rows
            grams = (
                design.grams.copy() if rows is None else design.grams.take(rows, 1).take(rows, 2)
            )
        known[systems, is_rough] = equations_by_rows(systems, grams.astype(np.float64, copy=False))
    return known[systems, is_rough]


def listed_columns(systems: Systems, design: Design) -> Array:
    """(S or 1, k, n): standardised, and on all rows, the held-out ones too."""
    known = {} if design.iterates else design.by_columns
    key = "columns", None if design.has_every_column else systems
    if key not in known:
        known[key] = systems.backend.list_columns(design.x, design.positions)
    return known[key]


def equations_by_rows(systems: Systems, grams: Array) -> Equations:
    """One for each training row, from K (S or 1, r, r) between those, which is used up."""
    return Equations(systems.backend.residual_grams(systems.projector, grams), systems.y)


def without_scales(equations: Equations) -> Equations:
    """The same, with any scales multiplied into the matrices and the sides."""
    matrices, sides, scales = equations
    if scales is None:
        return equations
    across = scales[:, None]
    return Equations(matrices * (across.swapaxes(1, 2) * across), sides * across)


def step_flops(design: Design, n: int) -> float:
    """To multiply one vector by one system's K."""
    flops: float = 2 * n**2 if design.grams is not None else 4 * n * design.variances.shape[-1]
    if design.x is not None and design.x.packed:
        flops /= calls.SPEED
    return flops if design.tilt is None else 2 * flops


def writing_costs(design: Design, rows: int, n: int) -> tuple[int, float, float]:
    """Of one system: its number of equations, the flops to write them, and all the bytes held."""
    if isinstance(design.x, Columns) and n > constants.LARGEST_GRAM:
        return n, np.inf, np.inf
    order, flops, nbytes = rows, 0, 0
    if design.grams is None:
        width = design.variances.shape[-1]
        order = min(width, rows)
        flops = order * width * rows
        nbytes = COPIES_OF_COLUMNS * 8 * width * n if width <= rows else 0
    if design.tilt is not None:
        flops += 2 * order**3
    return order, flops, nbytes + COPIES_OF_EQUATIONS * 8 * order**2
