"""The primitives in NumPy: blocked for the cache, threaded, and summed in a fixed order.

No block size depends on the number of threads, so neither does any bit of a result.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy.linalg.blas import dtrsm

from tarp_gpu.backends import stream
from tarp_gpu.backends.base import Batch, Item, Options, Result, Scan, ScanRequest
from tarp_gpu.backends.cpu.moments import column_statistics
from tarp_gpu.backends.cpu.products import Products
from tarp_gpu.backends.cpu.threads import Workers
from tarp_gpu.sources.base import Array, Source, split

_SPAN_BYTES = 1 << 21
_SCAN_BYTES = 1 << 25
_HELD_BYTES = 1 << 27
_DRAWS = 1 << 17
_BATCH_BYTES, _BATCH_LIMIT = 3 << 20, 25
_MIN_BATCHES = 4  # so that threads can share a fold's few replicates


class NumpyBackend:
    name = "numpy"
    xp: Any = np

    def __init__(self, options: Options) -> None:
        self.options = options
        self.dtype = np.dtype("float64" if options.precision == "auto" else options.precision)
        self.budget = options.host_budget
        self.workers = Workers(options.n_jobs)
        self.latest: Products | None = None

    def run(self, work: Callable[[], Result]) -> Result:
        return self.workers.run(work)

    def map(self, task: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        return self.workers.map(task, items)

    def spans(self, count: int, nbytes: int) -> list[slice]:
        return split(count, max(64, _SPAN_BYTES // nbytes))

    def batch_size(self, count: int, nbytes: int) -> int:
        return max(1, min(_BATCH_BYTES // nbytes, _BATCH_LIMIT, -(-count // _MIN_BATCHES)))

    def asarray(self, array: Array) -> Array:
        return array

    def to_host(self, array: Array) -> np.ndarray:
        return array

    def should_hold(self, source: Source) -> bool:
        return False

    def read(self, source: Source, span: slice) -> Array:
        block = source.read(span)
        return block.get() if source.on_device else block

    def scan(
        self, source: Source, first: int, request: ScanRequest, tick: Callable[[int], object]
    ) -> Scan:
        (n, p), folds = source.shape, len(request.weights)
        mean, scale, correlation = (np.empty((folds, p)) for _ in range(3))

        def measure(span: slice) -> int:
            found = column_statistics(self.read(source, span), source.gaps, request)
            mean[:, span], scale[:, span], correlation[:, span] = found
            return span.stop - span.start

        # Long spans have the least overhead, but a small X must still give each thread some.
        nbytes = min(_SCAN_BYTES, self.budget // 8, max(2 * _SPAN_BYTES, 8 * n * p // 32))
        for done in self.map(measure, split(p, nbytes // (8 * n))):
            tick(done)
        return Scan(mean, scale, correlation, np.empty((folds, 0, p), dtype=np.uint32))

    def draw(
        self, q: Array, first: int, keys: np.ndarray, count: int, candidates: Array | None
    ) -> Array:
        bits = np.empty((len(keys), len(q)), dtype=np.uint32)

        def fill(span: slice) -> None:
            columns = np.arange(first + span.start, first + span.stop)
            bits[:, span] = stream.inclusion_bits(keys, columns, q[span], count)

        list(self.map(fill, split(len(q), _DRAWS // len(keys))))
        return bits

    def project(
        self, tile: Array, columns: Array, bits: Array, batches: Sequence[Batch]
    ) -> list[Array]:
        self.latest = Products(self.workers, bits, batches, min(self.budget // 8, _HELD_BYTES))
        return self.latest.project(tile, columns)

    def back_project(
        self, columns: Array, bits: Array, batches: Sequence[Batch], thetas: Sequence[Array]
    ) -> Array:
        products = self.latest
        if products is None or products.bits is not bits or products.batches is not batches:
            products = Products(self.workers, bits, batches)
        return products.back_project(columns, thetas)

    def gram(self, left: Array, right: Array, bits: Array, batches: Sequence[Batch]) -> list[Array]:
        return Products(self.workers, bits, batches).gram(left, right)

    def cholesky(self, matrices: Array) -> Array:
        return np.linalg.cholesky(matrices)

    def solve_triangular(self, factors: Array, sides: Array, transpose: bool = False) -> Array:
        # BLAS sees each row-major matrix as its transpose, so it solves x' L' = b' in place.
        solved = np.array(sides, order="C")
        for factor, x in zip(factors, solved, strict=True):
            x[...] = dtrsm(1.0, factor.T, x.T, side=1, trans_a=transpose, overwrite_b=True).T
        return solved

    def eigh(self, matrices: Array) -> tuple[Array, Array]:
        return np.linalg.eigh(matrices)
