"""The primitives on a CUDA device. Each handles a whole batch in a fixed number of launches.

`Backend`, in `base.py`, has each method's contract.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from tarp_gpu.backends import calls
from tarp_gpu.backends.base import (
    BlockProduct,
    Drawn,
    Effects,
    EffectsPrior,
    Equations,
    Gathered,
    Item,
    Iterates,
    Lanczos,
    Limits,
    Lists,
    MixturePrior,
    NotPositiveError,
    Options,
    Projector,
    Ranked,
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
)
from tarp_gpu.backends.costs import LAUNCH_SECONDS, SHARE_OF_PEAK
from tarp_gpu.backends.cuda import (
    blocks,
    draw,
    gather,
    lanczos,
    products,
    projections,
    ranking,
    scan,
    summaries,
)
from tarp_gpu.backends.cuda.bus import Bus
from tarp_gpu.backends.cuda.calls import call_dots, call_sums, hold_packed
from tarp_gpu.backends.cuda.list_products import ListProducts
from tarp_gpu.backends.cuda.mixture import walk
from tarp_gpu.backends.cuda.single_effects import single_effects
from tarp_gpu.backends.cuda.solver import Solver
from tarp_gpu.sources.arrays import Dense
from tarp_gpu.sources.base import Array, Source, as_positions
from tarp_gpu.sources.packed import Packed, held_width, is_packed, may_be_calls

_SHARE = 0.4  # of free memory. X may take as much again, and the rest is slack for the pool
_PACKED_SHARE = 1.5  # of the budget, for an X of packed calls
_BATCH_COPIES = 8  # of its design that solving a replicate may need at once
_FLOPS_PER_CYCLE = 256  # of a multiprocessor in float32. Some older ones do half as many
_MAX_ATTEMPTS = 10  # at a job that runs out of memory, each with half the budget of the last


class CudaBackend(Solver):
    name = "cuda"

    def __init__(self, options: Options) -> None:
        super().__init__(Bus())
        self.options = options
        self.dtype = np.dtype("float32" if options.precision == "auto" else options.precision)
        free_in_pool = self.xp.get_default_memory_pool().free_bytes()
        free_on_device, _ = self.xp.cuda.runtime.memGetInfo()
        self.device_memory: int | None = free_on_device + free_in_pool
        self.budget = int(_SHARE * (free_on_device + free_in_pool))
        self.launch_flops = LAUNCH_SECONDS * SHARE_OF_PEAK * peak_flops()
        self._list_products = ListProducts(self.bus)

    def run(self, work: Callable[[], Result]) -> Result:
        for _ in range(_MAX_ATTEMPTS):
            budget = self.budget
            try:
                result = work()
                if self.failed is not None:
                    self.download([])  # which raises if a factorisation failed
                return result
            except (MemoryError, RuntimeError) as error:
                if not _is_out_of_memory(error):
                    raise
                reason = str(error)
            finally:
                self.budget = budget  # of which `resident` may have taken some
                self.failed = None
                self._list_products = ListProducts(self.bus)  # lets go of its columns
                self.bus.close()
            # Only out here has the traceback let go of the failed attempt's arrays.
            self.xp.get_default_memory_pool().free_all_blocks()
            self.budget //= 2
        raise MemoryError(
            f"The GPU ran out of memory even in small batches ({reason}). "
            'Free some, or use a smaller dimension or backend="numpy".'
        )

    def map(self, task: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        return map(task, items)

    def spans(self, count: int, nbytes: int) -> list[slice]:
        return blocks.spans(self.budget, count, nbytes)

    def batch_size(self, count: int, nbytes: int) -> int:
        most_that_fit = self.budget // (_BATCH_COPIES * nbytes)
        return max(1, min(count, most_that_fit))

    def asarray(self, array: Array) -> Array:
        return self.xp.asarray(array)

    def send(self, *arrays: np.ndarray) -> list[Array]:
        return self.bus.send(*arrays)

    def download(self, arrays: Sequence[Array]) -> list[np.ndarray]:
        if self.failed is None:
            return self.bus.fetch(arrays)
        # The flag comes with the arrays, so that it costs no wait of its own.
        flag = self.failed
        self.failed = None
        *copies, has_failed = self.bus.fetch([*arrays, flag])
        if has_failed[0]:
            raise NotPositiveError
        return copies

    def resident(self, source: Source, room_for_calls: int = 0) -> Source:
        n, p = source.shape
        nbytes = p * held_width(n)
        # Calls are read at every step of a tall fit, so they may take half of the budget too.
        fits = nbytes <= _PACKED_SHARE * self.budget
        is_wanted = may_be_calls(source) if room_for_calls else is_packed(source)
        if fits and is_wanted and (held := self.hold_packed(source)):
            self.budget = min(self.budget, 2 * self.budget - nbytes)
            return held
        if source.on_device or source.distributed or is_packed(source):
            return source
        if blocks.sent_bytes(source) > self.budget:
            return source
        values = self.gather(source, weights=np.empty((0, source.shape[0]))).values
        return Dense(values.T, source.gaps)

    def hold_packed(self, source: Source) -> Packed | None:
        return hold_packed(self.bus, self.budget, source)

    def call_dots(self, codes: Array, positions: Array, vectors: Array, counted: int) -> Array:
        return call_dots(self.bus, codes, positions, vectors, counted)

    def call_sums(self, codes: Array, n: int, positions: Array, coef: Array, counted: int) -> Array:
        return call_sums(self.bus, codes, n, positions, coef, counted)

    def read(self, source: Source, span: slice) -> Array:
        if not is_packed(source):
            return blocks.read(self.bus, source, span)
        # Gathering on no folds decodes the calls on the device.
        n, p = source.shape
        wanted = source.subset(as_positions(span, p))
        return self.gather(wanted, weights=np.empty((0, n))).values.T

    def multiply(self, block: Array, coef: Array, limits: Limits) -> BlockProduct:
        values = block.astype(np.float64, copy=False)
        is_within = self.xp.abs(values - limits.centre) <= limits.radius
        return BlockProduct(coef @ values.T, strays=1.0 - is_within.all(axis=1))

    def scan(
        self, source: Source, first: int, request: ScanRequest, tick: Callable[[int], object]
    ) -> Scanned:
        return scan.scan(self.bus, self.budget, source, first, request, tick)

    def draw(
        self, utilities: Array, first: int, screens: Screens, candidates: Array | None
    ) -> Drawn:
        return draw.draw(self.bus, utilities, first, screens, candidates)

    def gather(self, source: Source, weights: np.ndarray) -> Gathered:
        return gather.gather(self.bus, self.budget, source, weights)

    def standardise(self, tile: Tile, fold: int) -> Array:
        return gather.standardise(self.bus, tile, fold)

    def project(self, tile: Tile, bits: Array, batches: Sequence[Replicates]) -> list[Array]:
        return [
            products.project(self.bus, self.budget, tile, bits, batch, self.dtype)
            for batch in batches
        ]

    def back_project(
        self,
        columns: np.ndarray,
        bits: Array,
        batches: Sequence[Replicates],
        thetas: Sequence[Array],
        folds: int,
    ) -> Array:
        responses = thetas[0].shape[1]
        coef = self.xp.zeros((folds, responses, len(columns)))
        for batch, theta in zip(batches, thetas, strict=True):
            products.back_project(self.bus, columns, bits, batch, theta, coef)
        return coef

    def gram(
        self, left: Tile, right: Tile, bits: Array, batches: Sequence[Replicates]
    ) -> list[Array]:
        return [products.gram(self.bus, self.budget, left, right, bits, batch) for batch in batches]

    def list_columns(self, tile: Tile, positions: Array) -> Array:
        return self._list_products.columns(tile, positions)

    def list_gram(
        self,
        lists: Lists,
        rows: np.ndarray,
        is_rough: bool = False,
        wanted: np.ndarray | None = None,
    ) -> Array:
        dtype = self.dtype if is_rough else np.dtype(np.float64)
        return self._list_products.gram(self.budget, lists, rows, dtype, wanted)

    def square(self, values: Array, sizes: np.ndarray | None = None) -> Array:
        return self._list_products.square(values, sizes)

    def largest(self, values: Array, labels: Array, count: int) -> Ranked:
        return ranking.largest(self.bus, values, labels, count)

    def reweight(self, coef: Array, positions: Array, power: float, count: int) -> Reweighted:
        return ranking.reweight(self.bus, coef, positions, power, count)

    def residuals(self, a: Projector, values: Array) -> Array:
        return projections.residuals(self.xp, a, values)

    def row_coefficients(self, a: Projector, solutions: Array) -> Array:
        return projections.row_coefficients(self.xp, a, solutions)

    def residual_grams(self, a: Projector, grams: Array) -> Array:
        return projections.residual_grams(self.xp, a, grams)

    def normal_equations(
        self, a: Projector, features: Array, y: Array, sizes: np.ndarray | None = None
    ) -> Equations:
        residuals = self.residuals(a, features)
        sides = (residuals @ y.swapaxes(1, 2)).swapaxes(1, 2)
        return Equations(self.square(residuals, sizes), sides)

    def dots(self, tile: Tile, positions: np.ndarray, vectors: Array) -> Array:
        if tile.packed:
            return calls.dots(self, tile, positions, vectors)
        return self._list_products.dots(self.budget, tile, positions, vectors)

    def sums(self, tile: Tile, positions: np.ndarray, coef: Array) -> Array:
        if tile.packed:
            return calls.sums(self, tile, positions, coef)
        return self._list_products.sums(tile, positions, coef)

    def walk(self, sides: Array, coef: Array, correlations: Array, prior: MixturePrior) -> Walk:
        return walk(self.xp, sides, coef, correlations, prior)

    def single_effects(self, equations: Equations, noise: Array, prior: EffectsPrior) -> Effects:
        return single_effects(self.xp, equations, noise, prior)

    def lanczos(self, last: Lanczos, product: Array, earlier: Array, kept: int) -> Lanczos:
        return lanczos.lanczos(self.xp, last, product, earlier, kept)

    def iterate(self, iterates: Iterates, last: Lanczos, latest: Lanczos) -> Iterates:
        return lanczos.iterate(self.xp, iterates, last, latest)

    def round_trip(self, lists: Lists, vectors: Array) -> RoundTrip:
        if lists.tile.packed:
            return calls.round_trip(self, lists, vectors)
        return self._list_products.round_trip(self.budget, lists, vectors)

    def fourth_moments(self, tile: Tile, weights: np.ndarray) -> Array:
        return summaries.fourth_moments(self.bus, tile, weights)

    def sketch(self, tile: Tile, plan: SketchPlan) -> Array:
        return summaries.sketch(self.bus, tile, plan)


def peak_flops() -> float:
    """The current device's float64 rate on paper. A measured one would vary, and so would fits."""
    import cupy

    runtime = cupy.cuda.runtime
    multiprocessors, kilohertz, float32_speed = (
        runtime.deviceGetAttribute(attribute, runtime.getDevice())
        for attribute in (
            runtime.cudaDevAttrMultiProcessorCount,
            runtime.cudaDevAttrClockRate,
            runtime.cudaDevAttrSingleToDoublePrecisionPerfRatio,
        )
    )
    return multiprocessors * _FLOPS_PER_CYCLE * 1e3 * kilohertz / float32_speed


def _is_out_of_memory(error: Exception) -> bool:
    """Libraries and kernels get their memory outside CuPy's pool, which may have kept it all."""
    from cupy.cuda.memory import OutOfMemoryError
    from cupy_backends.cuda.api import driver, runtime
    from cupy_backends.cuda.libs import cublas, cusolver

    out_of_memory_status = {
        runtime.CUDARuntimeError: 2,  # cudaErrorMemoryAllocation
        driver.CUDADriverError: 2,  # CUDA_ERROR_OUT_OF_MEMORY
        cublas.CUBLASError: 3,  # CUBLAS_STATUS_ALLOC_FAILED
        cusolver.CUSOLVERError: 2,  # CUSOLVER_STATUS_ALLOC_FAILED
    }
    if type(error) in out_of_memory_status:
        return getattr(error, "status", None) == out_of_memory_status[type(error)]
    return isinstance(error, OutOfMemoryError)
