"""Cuts each primitive into tasks, and hands those to the compiled kernels.

As in the NumPy backend, no task's extent depends on the number of threads.
`Backend`, in `base.py`, has each method's contract.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from tarp_gpu.backends import stream
from tarp_gpu.backends.base import (
    BlockProduct,
    Drawn,
    Equations,
    Forecast,
    Gathered,
    Limits,
    MixturePrior,
    NotPositiveError,
    Options,
    Penalties,
    Projector,
    Regression,
    Replicates,
    Scanned,
    ScanRequest,
    Screens,
    Tile,
    Walk,
)
from tarp_gpu.backends.cpu import calls, draws, list_products
from tarp_gpu.backends.cpu.backend import NumpyBackend
from tarp_gpu.backends.cpu.products import Task, allocate
from tarp_gpu.backends.native import partitions
from tarp_gpu.backends.native.arguments import (
    batch_struct,
    calls_struct,
    doubles,
    integers,
    is_readable,
    readable,
    screens_struct,
    tile_struct,
)
from tarp_gpu.sources.arrays import Dense
from tarp_gpu.sources.base import Array, Source, compact, even_split, split, unwrap
from tarp_gpu.sources.packed import PackedCalls, is_packed, packed_runs

# The most that one task does.
_SCAN_BYTES = 1 << 23  # of the values that it scans, or of their correlations
_GATHER_BYTES = 1 << 22  # of the values that it gathers or standardises, in float64
_STANDARDISED_VALUES = 1 << 16  # that are written out for BLAS at a time
_DRAWS = 1 << 18  # words of bits
_TASK_FLOPS = 1 << 27
_WALKED_VECTORS = 8
_WALKED_VALUES = 1 << 12  # fewer are not worth a task

# The columns that one task may take, however much work they are.
_MEASURED_COLUMNS = 64
_DRAWN_COLUMNS = 128
_BACK_PROJECTED_COLUMNS = 2048

_HASH_FLOPS = 16  # hashing an entry of R takes about as long as this many

# Past these, BLAS is faster.
_GRAM_ROWS = 400  # a Gram matrix then leaves the cache
_MANY_VECTORS = 24  # that one list is multiplied by, if it has at most this many rows:
_SHORT_COLUMNS = 512
_CACHED_VALUES = 1 << 17  # of one system, times the rows of its projector's basis
_FEW_RESPONSES = 8  # of one factor


class _ScannedSpan(NamedTuple):
    width: int
    peaks: np.ndarray  # (F,)


class _KnownFolds(NamedTuple):
    weights: np.ndarray
    parts: list[partitions.Partition]


class NativeBackend(NumpyBackend):
    _gram_block_rows = 280  # so that a block's sums stay in L2

    def __init__(self, options: Options, kernels: ModuleType) -> None:
        super().__init__(options)
        self.kernels = kernels
        self._known_folds: _KnownFolds | None = None

    def _call(self, kernel: str, *arguments: Any) -> int:
        """Run a kernel of `module.cpp`. It writes its results into the last of its arguments."""
        try:
            return getattr(self.kernels, kernel)(self.workers.checkpoint, arguments)
        except ArithmeticError as error:
            raise NotPositiveError from error

    def multiply(self, block: Array, coef: Array, limits: Limits) -> BlockProduct:
        values = readable(block)
        if values.itemsize not in values.strides:
            values = np.ascontiguousarray(values)
        products, strays = np.empty((2, len(block)))
        vectors = map(doubles, (coef[0], limits.centre, limits.radius))
        self._call("multiply_block", values, *vectors, products, strays)
        if len(coef) == 1:
            return BlockProduct(products[None], strays)
        with np.errstate(invalid="ignore", over="ignore"):
            return BlockProduct(coef @ values.astype(np.float64, copy=False).T, strays)

    def scan(
        self, source: Source, first: int, request: ScanRequest, tick: Callable[[int], object]
    ) -> Scanned:
        n, p = source.shape
        folds = len(request.counts)
        parts = partitions.for_scan(request)
        correlation = np.empty((folds, p))

        def measure(span: slice) -> _ScannedSpan:
            out = correlation[None, :, span]
            for place, run in _placed_runs(source, span):
                self._call("measure_packed", calls_struct(run), parts, out[:, :, place])
            if not is_packed(source):
                self._call("measure", readable(self.read(source, span)), source.gaps, parts, out)
            return _ScannedSpan(width=span.stop - span.start, peaks=out[0].max(axis=1))

        value_bytes = 1 if is_packed(source) else 8
        column_bytes = max(value_bytes * n, 8 * folds)
        spans = even_split(p, max(_MEASURED_COLUMNS, _SCAN_BYTES // column_bytes))
        peaks = np.full(folds, -np.inf)
        for scanned in self.map(measure, spans):
            peaks = np.maximum(peaks, scanned.peaks)
            tick(scanned.width)
        return Scanned(correlation, peaks, candidates=np.empty((folds, 0, p), np.uint32))

    def draw(
        self, utilities: Array, first: int, screens: Screens, candidates: Array | None
    ) -> Drawn:
        laws = screens_struct(screens)
        utilities = doubles(utilities)
        rows = int(stream.groups(laws.counts).sum())

        def draw_span(span: slice) -> Drawn:
            # The kernel needs room for every column, and says how many it kept.
            width = span.stop - span.start
            columns = np.empty(width, np.int64)
            bits = np.empty((rows, width), np.uint32)
            sizes = np.empty(rows * stream.GROUP, np.int64)
            start = first + span.start
            kept = self._call("draw", utilities[:, span], start, laws, columns, bits, sizes)
            return Drawn(columns=columns[:kept].copy(), bits=bits[:, :kept].copy(), sizes=sizes)

        spans = even_split(utilities.shape[1], max(_DRAWN_COLUMNS, _DRAWS // rows))
        return draws.join(list(self.map(draw_span, spans)))

    def gather(self, source: Source, weights: np.ndarray) -> Gathered:
        n, width = source.shape
        values = np.empty((width, n), source.dtype)
        units = np.empty((2, len(weights), width))  # the mean, and 1 / sd
        parts = self._partitions(weights)
        whole, rows, listed = unwrap(source)
        is_in_place = isinstance(whole, Dense) and is_readable(whole.array) and rows is None

        def copy_packed(span: slice) -> None:
            for place, run in _placed_runs(source, span):
                own = values[span][place]
                self._call("decode", calls_struct(run), own)
                if 4 * n < run.codes.shape[1]:  # few of the file's samples
                    self._call("measure", own.T, True, parts, units[:, :, span][:, :, place])
                else:
                    self._call(
                        "measure_packed", calls_struct(run), parts, units[:, :, span][:, :, place]
                    )

        def copy(span: slice) -> None:
            if is_in_place and listed is not None:
                block = whole.array
                columns = integers(listed[span])
            else:
                block = self.read(source, span)
                columns = np.arange(span.stop - span.start)
            span_units = units[:, :, span]
            if is_readable(block):
                self._call("gather", block, columns, source.gaps, parts, values[span], span_units)
            else:
                values[span] = block.T
                self._call("measure", readable(block), source.gaps, parts, span_units)

        spans = even_split(width, max(_MEASURED_COLUMNS, _GATHER_BYTES // (8 * n)))
        list(self.map(copy_packed if is_packed(source) else copy, spans))
        return Gathered(values, mean=units[0], inverse_sd=units[1])

    def _partitions(self, weights: np.ndarray) -> list[partitions.Partition]:
        """Remembered, as a pass over X gathers thousands of small tiles on the same folds."""
        known = self._known_folds  # read once, as another thread may replace it
        if known is None or not np.array_equal(known.weights, weights):
            known = _KnownFolds(weights.copy(), partitions.for_units(weights))
            self._known_folds = known
        return known.parts

    def standardise(self, tile: Tile, fold: int) -> Array:
        tile = calls.unpacked_tile(self.unpacked, tile)
        width, n = tile.values.shape
        standard = np.empty((width, n))

        def fill(span: slice) -> None:
            self._call("standardise", tile_struct(tile, span), fold, standard[span])

        list(self.map(fill, even_split(width, _GATHER_BYTES // (8 * n))))
        return standard

    def fourth_moments(self, tile: Tile, weights: np.ndarray) -> Array:
        width, n = tile.values.shape
        moments = np.empty(width)

        def fill(span: slice) -> None:
            self._call("fourth_moments", tile_struct(tile, span), doubles(weights), moments[span])

        list(self.map(fill, even_split(width, _SCAN_BYTES // (8 * n))))
        return moments

    def _project(self, tile: Tile, bits: Array, batches: Sequence[Replicates]) -> list[Array]:
        n = tile.values.shape[1]
        kernel = f"project_{self.dtype}"
        x = tile_struct(tile)
        bits = integers(bits, dtype=None)
        outputs = allocate([(len(batch), batch.order, n) for batch in batches])

        def run(task: Task) -> None:
            self._call(kernel, x, bits, batch_struct(task.batch, task.span), task.output[task.span])

        flops = [2 * n * batch.dims * batch.sizes for batch in batches]
        list(self.map(run, _tasks(batches, outputs, flops)))
        return outputs

    def gram(
        self, left: Tile, right: Tile, bits: Array, batches: Sequence[Replicates]
    ) -> list[Array]:
        n_left = left.values.shape[1]
        n_right = right.values.shape[1]
        if max(n_left, n_right) > _GRAM_ROWS:
            return super().gram(left, right, bits, batches)
        x_left = tile_struct(left)
        x_right = tile_struct(right)
        bits = integers(bits, dtype=None)
        outputs = allocate([(len(batch), n_left, n_right) for batch in batches])

        def run(task: Task) -> None:
            batch = batch_struct(task.batch, task.span)
            self._call("gram", x_left, x_right, left is right, bits, batch, task.output[task.span])

        flops = [n_left * n_right * batch.sizes for batch in batches]
        list(self.map(run, _tasks(batches, outputs, flops)))
        return outputs

    def _fill_gram_block(self, tile: Tile, block: list_products.GramBlock) -> None:
        self._call(
            "list_gram",
            tile_struct(tile),
            integers(block.positions),
            doubles(block.scales),
            integers(block.down),
            integers(block.across),
            block.is_on_diagonal,
            block.out,
            block.mirror,
        )

    def _multiply_list(self, tile: Tile, run: list_products.Run) -> np.ndarray:
        positions, variances, vectors, coef = run
        if vectors.shape[1] >= _MANY_VECTORS and vectors.shape[2] <= _SHORT_COLUMNS:
            return np.array([self._by_blas(tile, run, g) for g in range(len(positions))])
        fitted = np.empty(vectors.shape if variances is not None else vectors[:, :0].shape)
        if variances is None:
            variances = np.empty(coef[:, :0].shape)
        inputs = integers(positions), doubles(variances), doubles(vectors)
        self._call("list_products", tile_struct(tile), *inputs, coef, fitted)
        return fitted

    def _add_list(self, tile: Tile, positions: np.ndarray, coef: np.ndarray) -> np.ndarray:
        totals = np.empty((len(coef), tile.n))
        self._call("list_sums", tile_struct(tile), integers(positions), doubles(coef), totals)
        return totals

    def unpacked(self, calls: PackedCalls) -> np.ndarray:
        counts = np.empty((len(calls.codes), len(calls.rows)), np.int8)
        self._call("decode", calls_struct(calls), counts)
        return counts

    def _call_kernel(self, name: str) -> calls.Kernel:
        return lambda codes, positions, *rest: self._call(name, codes, integers(positions), *rest)

    def walk(self, sides: Array, coef: Array, correlations: Array, prior: MixturePrior) -> Walk:
        steps = np.empty(sides.shape)
        totals = np.empty((len(sides), prior.gains.shape[1] + 1))

        def of_vectors(span: slice) -> None:
            own = [doubles(array[span]) for array in (sides, coef, *prior)]
            self._call("walk", *own[:2], correlations, *own[2:], steps[span], totals[span])

        at_once = max(-(-len(sides) // 2), _WALKED_VALUES // sides.shape[1])
        list(self.map(of_vectors, even_split(len(sides), min(at_once, _WALKED_VECTORS))))
        return Walk(steps, totals[:, :-1], totals[:, -1])

    def _by_blas(self, tile: Tile, run: list_products.Run, g: int) -> np.ndarray:
        """For one list with so many vectors that writing out its columns costs little."""
        vectors = run.vectors[g]
        fitted = np.zeros(vectors.shape)
        for span in split(run.positions.shape[1], _STANDARDISED_VALUES // vectors.shape[1]):
            block = self.standardise(tile[compact(run.positions[g, span])], 0)
            coef = np.matmul(vectors, block.T, out=run.coef[g, :, span])
            if run.variances is not None:
                by_list = coef.reshape(run.variances.shape[1], -1, len(block))  # a view
                by_list *= run.variances[g, :, None, span]
                fitted += coef @ block
        return fitted

    def normal_equations(
        self, a: Projector, features: Array, y: Array, sizes: np.ndarray | None = None
    ) -> Equations:
        count, responses, _ = y.shape
        _, order, n = features.shape
        if (order + responses) * n * a.basis.shape[1] > _CACHED_VALUES:
            return super().normal_equations(a, features, y, sizes)
        equations = np.empty((count, order, order)), np.empty((count, responses, order))
        self._call(
            "normal_equations",
            integers(np.arange(n) if a.rows is None else a.rows),
            *map(doubles, (a.roots[:, 0], a.basis, features, y)),
            integers(np.full(count, order) if sizes is None else sizes),
            *equations,
        )
        return Equations(*equations)

    def residual_grams(self, a: Projector, grams: Array) -> Array:
        count, rank, order = a.basis.shape
        if rank * order**2 > _CACHED_VALUES:
            return super().residual_grams(a, grams)
        grams = doubles(grams) if len(grams) == count else grams.repeat(count, axis=0)
        self._call("residual_grams", doubles(a.roots[:, 0]), doubles(a.basis), grams)
        return grams

    def ridge(self, equations: Equations, penalties: Penalties) -> Array:
        matrices, sides, scales = equations
        count, responses, order = sides.shape
        if responses > _FEW_RESPONSES:
            return super().ridge(equations, penalties)
        scales = np.ones((count, order)) if scales is None else scales
        shifts = np.maximum(penalties.values, penalties.floors[:, None])
        solutions = np.empty((count, len(penalties.values) * responses, order))
        self._call("ridge", *map(doubles, (matrices, sides, scales, shifts)), solutions)
        return solutions

    def back_project(
        self,
        columns: np.ndarray,
        bits: Array,
        batches: Sequence[Replicates],
        thetas: Sequence[Array],
        folds: int,
    ) -> Array:
        columns = integers(columns)
        bits = integers(bits, dtype=None)
        structs = [batch_struct(batch) for batch in batches]
        thetas = [doubles(theta) for theta in thetas]
        responses = thetas[0].shape[1]
        coef = np.zeros((folds, responses, len(columns)))

        # A task has its columns to itself, and adds the batches to them in order.
        def add(span: slice) -> None:
            out = coef[:, :, span]
            for batch, theta in zip(structs, thetas, strict=True):
                self._call("back_project", columns[span], bits[:, span], batch, theta, out)

        entries_of_r = sum(int(batch.dims @ batch.sizes) for batch in batches)
        n_tasks = 2 * (1 + _HASH_FLOPS * entries_of_r // _TASK_FLOPS)
        task_width = max(_BACK_PROJECTED_COLUMNS, len(columns) // n_tasks + 1)
        list(self.map(add, even_split(len(columns), task_width)))
        return coef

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
        count = len(batch)
        order = len(precision)
        factor = np.empty((count, order, order))
        whitened = np.empty((count, order))
        residual = np.empty(cuts.shape)
        self._call(
            "regress",
            doubles(design),
            doubles(np.sqrt(weights[batch.folds])),
            doubles(y[batch.folds]),
            doubles(precision),
            integers(cuts),
            factor,
            whitened,
            residual,
        )
        return Regression(factor, whitened, rate=rate + np.maximum(residual, 0.0) / 2)

    def forecast(
        self,
        factor: Array,
        whitened: Array,
        cuts: np.ndarray,
        design: Array,
        rows: np.ndarray | None,
    ) -> Forecast:
        count, cells = cuts.shape
        if rows is None:
            rows = np.tile(np.arange(design.shape[2]), (len(design), 1))
        locations, leverages = np.empty((2, count, cells, rows.shape[1]))
        self._call(
            "forecast",
            doubles(factor),
            doubles(whitened),
            integers(cuts),
            doubles(design),
            integers(rows),
            locations,
            leverages,
        )
        return Forecast(locations, leverages)

    def cholesky(self, matrices: Array) -> Array:
        factors = np.empty(matrices.shape)
        self._call("cholesky", doubles(matrices), factors)
        return factors

    def solve_triangular(self, factors: Array, sides: Array, transpose: bool = False) -> Array:
        solved = np.empty(sides.shape)
        self._call("solve_triangular", doubles(factors), doubles(sides), transpose, solved)
        return solved


def _placed_runs(source: Source, span: slice) -> Iterator[tuple[slice, PackedCalls]]:
    """The `packed_runs`, each with its place in the span."""
    start = 0
    for run in packed_runs(source, span):
        yield slice(start, start + len(run.codes)), run
        start += len(run.codes)


def _tasks(
    batches: Sequence[Replicates], outputs: Sequence[np.ndarray], flops: Sequence[np.ndarray]
) -> list[Task]:
    """Runs of replicates that cost about _TASK_FLOPS, given the `flops` (B,) of each batch's."""
    tasks = []
    for batch, output, costs in zip(batches, outputs, flops, strict=True):
        batch_flops = max(int(costs.sum()), 1)
        replicates_per_task = len(batch) * _TASK_FLOPS // batch_flops
        for span in even_split(len(batch), replicates_per_task):
            tasks.append(Task(batch, span, output))
    return tasks
