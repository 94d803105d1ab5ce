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
from tarp_gpu.backends.cpu.threads import Workers
from tarp_gpu.sources.base import Array, Source, split

_SPAN_BYTES = 1 << 20
_SCAN_BYTES = 1 << 23  # long enough to hide the cost of opening a file or slicing a matrix
_DRAW_COLUMNS = 1 << 15
_PRODUCT_COLUMNS = 1024  # the depth of one matrix product
_BATCH_BYTES, _BATCH_LIMIT = 1 << 20, 25


class NumpyBackend:
    name = "numpy"
    xp: Any = np

    def __init__(self, options: Options) -> None:
        self.options = options
        self.dtype = np.dtype("float64" if options.precision == "auto" else options.precision)
        self.budget = options.host_budget
        self.workers = Workers(options.n_jobs)

    def run(self, work: Callable[[], Result]) -> Result:
        return self.workers.run(work)

    def map(self, task: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        return self.workers.map(task, items)

    def spans(self, count: int, nbytes: int) -> list[slice]:
        return split(count, max(64, _SPAN_BYTES // nbytes))

    def batch_size(self, nbytes: int) -> int:
        return min(max(_BATCH_BYTES // nbytes, 1), _BATCH_LIMIT)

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

        for done in self.map(measure, split(p, min(_SCAN_BYTES, self.budget // 8) // (8 * n))):
            tick(done)
        return Scan(mean, scale, correlation, np.empty((folds, 0, p), dtype=np.uint32))

    def draw(
        self, q: Array, first: int, keys: np.ndarray, count: int, candidates: Array | None
    ) -> Array:
        bits = np.empty((len(keys), len(q)), dtype=np.uint32)

        def fill(task: tuple[int, slice]) -> None:
            group, span = task
            columns = np.arange(first + span.start, first + span.stop)
            size = min(stream.GROUP, count - group * stream.GROUP)
            bits[group, span] = stream.inclusion_bits(keys[group], columns, q[span], size)

        spans = split(len(q), _DRAW_COLUMNS)
        list(self.map(fill, [(group, span) for span in spans for group in range(len(keys))]))
        return bits

    def project(
        self, tile: Array, columns: Array, bits: Array, batches: Sequence[Batch]
    ) -> list[Array]:
        outputs = [np.zeros((len(batch), batch.order, tile.shape[1])) for batch in batches]

        def multiply(slot: tuple[int, int]) -> None:
            batch, b = batches[slot[0]], slot[1]
            z = outputs[slot[0]][b, : batch.dims[b]]
            for kept, signs in self._signs(columns, bits, batch, b):
                z += signs.astype(tile.dtype).T @ tile.take(kept, axis=0, mode="clip")
            z *= batch.gains[b]

        list(self.map(multiply, _slots(batches)))
        return outputs

    def back_project(
        self, columns: Array, bits: Array, batches: Sequence[Batch], thetas: Sequence[Array]
    ) -> Array:
        def multiply(slot: tuple[int, int]) -> list[tuple[np.ndarray, np.ndarray]]:
            batch, b = batches[slot[0]], slot[1]
            theta = thetas[slot[0]][b, :, : batch.dims[b]] * batch.gains[b]
            pieces = self._signs(columns, bits, batch, b)
            return [(kept, theta @ signs.astype(np.float64).T) for kept, signs in pieces]

        coef = np.zeros((thetas[0].shape[1], len(columns)))
        for pieces in self.map(multiply, _slots(batches)):
            for kept, values in pieces:
                for total, row in zip(coef, values, strict=True):
                    total[kept] += row
        return coef

    def gram(self, left: Array, right: Array, bits: Array, batches: Sequence[Batch]) -> list[Array]:
        outputs = [np.zeros((len(batch), left.shape[1], right.shape[1])) for batch in batches]

        def multiply(slot: tuple[int, int]) -> None:
            for kept in self._kept(bits, batches[slot[0]].replicates[slot[1]]):
                a = left.take(kept, axis=0, mode="clip")
                b = a if right is left else right.take(kept, axis=0, mode="clip")
                outputs[slot[0]][slot[1]] += a.T @ b

        list(self.map(multiply, _slots(batches)))
        return outputs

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

    def _kept(self, bits: np.ndarray, replicate: int) -> Iterator[np.ndarray]:
        """The positions that a replicate keeps, a product's worth at a time."""
        group, bit = divmod(int(replicate), stream.GROUP)
        positions = ((bits[group] & np.uint32(1 << bit)) != 0).nonzero()[0]
        for span in split(len(positions), _PRODUCT_COLUMNS):
            self.workers.checkpoint()
            yield positions[span]

    def _signs(
        self, columns: np.ndarray, bits: np.ndarray, batch: Batch, b: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for kept in self._kept(bits, batch.replicates[b]):
            keys = stream.child(batch.keys[b], columns[kept])
            yield kept, stream.signs(keys, int(batch.dims[b]), int(batch.thresholds[b]))


def _slots(batches: Sequence[Batch]) -> list[tuple[int, int]]:
    return [(i, b) for i, batch in enumerate(batches) for b in range(len(batch))]
