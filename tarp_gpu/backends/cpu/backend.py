"""The primitives in plain NumPy, threaded and summed in a fixed order.

No block size depends on the number of threads, so neither does any bit of a result.
`Backend`, in `base.py`, has each method's contract.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy.linalg.blas import dtrsm

from tarp_gpu.backends import calls
from tarp_gpu.backends.base import (
    BlockProduct,
    Drawn,
    Effects,
    EffectsPrior,
    Equations,
    Forecast,
    Gathered,
    Item,
    Iterates,
    Lanczos,
    Limits,
    Lists,
    MixturePrior,
    NotPositiveError,
    Options,
    Penalties,
    Projector,
    Ranked,
    Regression,
    Replicates,
    Result,
    Reweighted,
    RoundTrip,
    Scanned,
    ScanRequest,
    Screens,
    SketchPlan,
    Tile,
    Walk,
    used_rows,
)
from tarp_gpu.backends.cpu import calls as cpu_calls
from tarp_gpu.backends.cpu import draws, lanczos, list_products, moments, ranking, ridge, summaries
from tarp_gpu.backends.cpu.mixture import walk
from tarp_gpu.backends.cpu.products import Products, standardise
from tarp_gpu.backends.cpu.single_effects import single_effects
from tarp_gpu.backends.cpu.threads import Workers
from tarp_gpu.sources.base import Array, Source, split, union
from tarp_gpu.sources.packed import Packed, PackedCalls, held_width, is_packed, may_be_calls

# The size of one task.
_SPAN_BYTES = 1 << 21  # of the items in one of `spans`
_SCAN_BYTES = 1 << 23  # of a scan's block of X, or of its products with the variables, in float64
_SHORTEST_SPAN = 64  # items or columns, however large each is
_DRAWS = 1 << 16  # words of bits that a task draws for one screen

# The size of a batch of replicates that are solved together.
_BATCH_BYTES = 3 << 20  # of its designs
_BATCH_LIMIT = 25  # replicates, unless there are enough for this many batches of more:
_MANY_BATCHES = 32
_MIN_BATCHES = 4  # so that threads can share a few replicates

_SIGNS_SHARE = 16  # `project` may keep R's signs in one part in this many of the budget
_CALLS_SHARE = 2  # likewise, for a file's calls


class NumpyBackend:
    name = "numpy"
    xp: Any = np
    device_memory: int | None = None
    launch_flops = 0.0
    _gram_block_rows = 1024  # enough that BLAS, and not standardising, takes the time

    def __init__(self, options: Options) -> None:
        self.options = options
        self.dtype = np.dtype("float64" if options.precision == "auto" else options.precision)
        self.budget = options.host_budget
        self.workers = Workers(options.n_jobs)
        self._last_projection: Products | None = None

    def run(self, work: Callable[[], Result]) -> Result:
        return self.workers.run(work)

    def map(self, task: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        return self.workers.map(task, items)

    def spans(self, count: int, nbytes: int) -> list[slice]:
        return split(count, max(_SHORTEST_SPAN, _SPAN_BYTES // nbytes))

    def batch_size(self, count: int, nbytes: int) -> int:
        most_that_fit = _BATCH_BYTES // nbytes
        even_share = -(-count // _MIN_BATCHES)
        return max(1, min(most_that_fit, max(_BATCH_LIMIT, count // _MANY_BATCHES), even_share))

    def asarray(self, array: Array) -> Array:
        return array

    def send(self, *arrays: np.ndarray) -> list[Array]:
        return list(arrays)

    def download(self, arrays: Sequence[Array]) -> list[np.ndarray]:
        return list(arrays)

    def resident(self, source: Source, room_for_calls: int = 0) -> Source:
        n, p = source.shape
        fits = p * held_width(n) <= max(room_for_calls, self.budget // _CALLS_SHARE)
        if fits and (may_be_calls(source) if room_for_calls else is_packed(source)):
            return self.hold_packed(source) or source
        return source

    def hold_packed(self, source: Source) -> Packed | None:
        return cpu_calls.hold_packed(self, self.unpacked, source)

    def unpacked(self, calls: PackedCalls) -> np.ndarray:
        return calls.decode()

    def call_dots(self, codes: Array, positions: Array, vectors: Array, counted: int) -> Array:
        kernel, n = self._call_kernel("call_dots"), vectors.shape[2]
        return cpu_calls.products(self, kernel, codes, n, positions, vectors, counted, is_dots=True)

    def call_sums(self, codes: Array, n: int, positions: Array, coef: Array, counted: int) -> Array:
        kernel = self._call_kernel("call_sums")
        return cpu_calls.products(self, kernel, codes, n, positions, coef, counted, is_dots=False)

    def _call_kernel(self, name: str) -> cpu_calls.Kernel:
        return getattr(cpu_calls, name)

    def read(self, source: Source, span: slice) -> Array:
        block = source.read(span)
        return block.get() if source.on_device else block

    def multiply(self, block: Array, coef: Array, limits: Limits) -> BlockProduct:
        centre, radius = limits
        with np.errstate(invalid="ignore", over="ignore"):
            values = block.astype(np.float64, copy=False)
            products = coef @ values.T
            # Columns of one kind have a range in common, which is much quicker to check.
            if block.min() >= (centre - radius).max() and block.max() <= (centre + radius).min():
                return BlockProduct(products, strays=np.zeros(len(block)))
            is_within = values >= centre - radius
            is_within &= values <= centre + radius
        return BlockProduct(products, strays=1.0 - is_within.all(axis=1))

    def scan(
        self, source: Source, first: int, request: ScanRequest, tick: Callable[[int], object]
    ) -> Scanned:
        n, p = source.shape
        folds = len(request.counts)
        correlator = moments.Correlator(request)
        correlation = np.empty((folds, p))

        def measure(span: slice) -> int:
            correlation[:, span] = correlator.correlate(self.read(source, span), source.gaps)
            return span.stop - span.start

        column_bytes = 8 * max(n, request.uses.size)
        spans = split(p, max(_SHORTEST_SPAN, _SCAN_BYTES // column_bytes))
        for width in self.map(measure, spans):
            tick(width)
        no_candidates = np.empty((folds, 0, p), np.uint32)
        return Scanned(correlation, peaks=correlation.max(axis=1), candidates=no_candidates)

    def draw(
        self, utilities: Array, first: int, screens: Screens, candidates: Array | None
    ) -> Drawn:
        def draw_span(span: slice) -> Drawn:
            return draws.draw(utilities[:, span], first + span.start, screens)

        spans = split(utilities.shape[1], _DRAWS // len(screens.keys))
        return draws.join(list(self.map(draw_span, spans)))

    def gather(self, source: Source, weights: np.ndarray) -> Gathered:
        n, width = source.shape
        folds = len(weights)
        values = np.empty((width, n), dtype=source.dtype)
        mean, inverse_sd = np.empty((2, folds, width))

        def copy(span: slice) -> None:
            values[span] = self.read(source, span).T
            if folds:
                mean[:, span], inverse_sd[:, span] = moments.units(
                    values[span].T, source.gaps, weights
                )

        list(self.map(copy, self.spans(width, 8 * n)))
        return Gathered(values, mean, inverse_sd)

    def standardise(self, tile: Tile, fold: int) -> Array:
        return standardise(
            cpu_calls.unpacked_tile(self.unpacked, tile), fold, np.arange(len(tile.values))
        )

    def project(self, tile: Tile, bits: Array, batches: Sequence[Replicates]) -> list[Array]:
        if tile.packed:
            kept = np.flatnonzero(bits.any(axis=0))
            tile, bits = cpu_calls.unpacked_tile(self.unpacked, tile[kept]), bits.take(kept, axis=1)
        return self._project(tile, bits, batches)

    def _project(self, tile: Tile, bits: Array, batches: Sequence[Replicates]) -> list[Array]:
        products = Products(self.workers, tile.columns, bits, room=self.budget // _SIGNS_SHARE)
        self._last_projection = products
        return products.project(tile, batches, self.dtype)

    def back_project(
        self,
        columns: np.ndarray,
        bits: Array,
        batches: Sequence[Replicates],
        thetas: Sequence[Array],
        folds: int,
    ) -> Array:
        # If the last projection was of these columns, it may still hold their signs.
        products = self._last_projection
        if products is None or products.columns is not columns or products.bits is not bits:
            products = Products(self.workers, columns, bits)
        return products.back_project(batches, thetas, folds)

    def gram(
        self, left: Tile, right: Tile, bits: Array, batches: Sequence[Replicates]
    ) -> list[Array]:
        return Products(self.workers, left.columns, bits).gram(left, right, batches)

    def list_columns(self, tile: Tile, positions: Array) -> Array:
        return self.standardise(tile[positions.ravel()], 0).reshape(*positions.shape, -1)

    def square(self, values: Array, sizes: np.ndarray | None = None) -> Array:
        return values @ values.swapaxes(1, 2)

    def largest(self, values: Array, labels: Array, count: int) -> Ranked:
        return ranking.largest(values, labels, count)

    def reweight(self, coef: Array, positions: Array, power: float, count: int) -> Reweighted:
        return ranking.reweight(coef, positions, power, count)

    def residuals(self, a: Projector, values: Array) -> Array:
        return ridge.residuals(a, values)

    def row_coefficients(self, a: Projector, solutions: Array) -> Array:
        return ridge.row_coefficients(a, solutions)

    def residual_grams(self, a: Projector, grams: Array) -> Array:
        return ridge.residual_grams(a, grams)

    def normal_equations(
        self, a: Projector, features: Array, y: Array, sizes: np.ndarray | None = None
    ) -> Equations:
        residuals = self.residuals(a, features)
        sides = (residuals @ y.swapaxes(1, 2)).swapaxes(1, 2)
        return Equations(self.square(residuals, sizes), sides)

    def ridge(self, equations: Equations, penalties: Penalties) -> Array:
        return ridge.ridge(self, equations, penalties)

    def list_gram(
        self,
        lists: Lists,
        rows: np.ndarray,
        is_rough: bool = False,
        wanted: np.ndarray | None = None,
    ) -> Array:
        if lists.tile.packed:  # unequal variances leave nothing to gain from integers
            listed = union([lists.positions])
            tile = cpu_calls.unpacked_tile(self.unpacked, lists.tile[listed])
            lists = Lists(tile, np.searchsorted(listed, lists.positions), lists.variances)
        return list_products.gram(
            self.workers, self._fill_gram_block, self._gram_block_rows, lists, rows
        )

    def dots(self, tile: Tile, positions: np.ndarray, vectors: Array) -> Array:
        if tile.packed:
            return calls.dots(self, tile, positions, vectors)
        return list_products.dots(self.workers, self._multiply_list, tile, positions, vectors)

    def sums(self, tile: Tile, positions: np.ndarray, coef: Array) -> Array:
        if tile.packed:
            return calls.sums(self, tile, positions, coef)
        return list_products.sums(self.workers, self._add_list, tile, positions, coef)

    def _add_list(self, tile: Tile, positions: np.ndarray, coef: np.ndarray) -> np.ndarray:
        spans = self.spans(len(positions), 8 * tile.n)
        return np.sum([coef[:, span] @ standardise(tile, 0, positions[span]) for span in spans], 0)

    def walk(self, sides: Array, coef: Array, correlations: Array, prior: MixturePrior) -> Walk:
        return walk(sides, coef, correlations, prior)

    def single_effects(self, equations: Equations, noise: Array, prior: EffectsPrior) -> Effects:
        return single_effects(equations, noise, prior)

    def lanczos(self, last: Lanczos, product: Array, earlier: Array, kept: int) -> Lanczos:
        return lanczos.lanczos(last, product, earlier, kept)

    def iterate(self, iterates: Iterates, last: Lanczos, latest: Lanczos) -> Iterates:
        return lanczos.iterate(iterates, last, latest)

    def round_trip(self, lists: Lists, vectors: Array) -> RoundTrip:
        if lists.tile.packed:
            return calls.round_trip(self, lists, vectors)
        return list_products.round_trip(self.workers, self._multiply_list, lists, vectors)

    def fourth_moments(self, tile: Tile, weights: np.ndarray) -> Array:
        return summaries.fourth_moments(self, tile, weights)

    def sketch(self, tile: Tile, plan: SketchPlan) -> Array:
        return summaries.sketch(self, tile, plan)

    def _fill_gram_block(self, tile: Tile, block: list_products.GramBlock) -> None:
        list_products.fill_gram_block(tile, block)

    def _multiply_list(self, tile: Tile, run: list_products.Run) -> np.ndarray:
        return list_products.multiply_blocks(tile, run)

    def regress(
        self,
        design: Array,
        batch: Replicates,
        weights: np.ndarray,
        y: np.ndarray,
        precision: np.ndarray,
        cuts: np.ndarray,
        rate: float,
    ) -> Regression:
        order = len(precision)
        used = used_rows(cuts, order)

        # With the roots of the weights on both sides, the products need no W.
        roots = np.sqrt(weights[batch.folds])
        scaled_y = y[batch.folds] * roots
        scaled_design = design[:, :order]
        if not (roots == 1).all():
            scaled_design = scaled_design * roots[:, None]
        normal = scaled_design @ scaled_design.transpose(0, 2, 1)
        sides = scaled_design @ scaled_y[:, :, None]

        # Unused rows come last, and only the lower triangle is read, so their columns can stay.
        unused = ~used.any(axis=1)
        normal[unused] = 0
        sides[unused] = 0
        diagonal = np.arange(order)
        normal[:, diagonal, diagonal] += precision

        factor = self.cholesky(normal)
        whitened = self.solve_triangular(factor, sides)
        total = (scaled_y * scaled_y).sum(axis=1, keepdims=True)
        explained = (used @ whitened**2)[:, :, 0]
        residual = np.maximum(total - explained, 0.0)
        return Regression(factor, whitened=whitened[:, :, 0], rate=rate + residual / 2)

    def forecast(
        self,
        factor: Array,
        whitened: Array,
        cuts: np.ndarray,
        design: Array,
        rows: np.ndarray | None,
    ) -> Forecast:
        order = factor.shape[1]
        used = used_rows(cuts, order)
        design = design[:, :order]
        if rows is not None:
            design = np.stack([z[:, samples] for z, samples in zip(design, rows, strict=True)])
        v = self.solve_triangular(factor, design)
        return Forecast(locations=(used * whitened[:, None]) @ v, leverages=used @ (v * v))

    def cholesky(self, matrices: Array) -> Array:
        try:
            return np.linalg.cholesky(matrices)
        except np.linalg.LinAlgError as error:
            raise NotPositiveError from error

    def solve_triangular(self, factors: Array, sides: Array, transpose: bool = False) -> Array:
        # BLAS sees each row-major matrix as its transpose, so it solves x' L' = b' in place.
        solved = np.array(sides, order="C")
        for factor, x in zip(factors, solved, strict=True):
            x[...] = dtrsm(1.0, factor.T, x.T, side=1, trans_a=transpose, overwrite_b=True).T
        return solved

    def eigh(self, matrices: Array) -> tuple[Array, Array]:
        return np.linalg.eigh(matrices)
