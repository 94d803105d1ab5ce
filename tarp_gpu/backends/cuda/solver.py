"""Batched dense algebra in float64. cuSOLVER and cuBLAS factorise and solve, and never wait."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from tarp_gpu.backends.base import Equations, Forecast, Penalties, Regression, Replicates
from tarp_gpu.backends.cuda import kernels
from tarp_gpu.backends.cuda.bus import Bus
from tarp_gpu.sources.base import Array, split

_EIGH_ELEMENTS = 1 << 27  # cuSOLVER counts its workspace, a few times this, in an int32
_SMALLEST_EIGH = 32  # a smaller matrix is counted as if it had this order
_MAX_SIDES = 1 << 18  # cuBLAS's batched solve is known to fail past 524,280 right-hand sides
_COPY_COST = 10  # of a thread that moves one value, in flops or what takes as long

# The batched routines are made for many small matrices, so a few large ones go one at a time.
_LARGE_FACTOR = 512  # Cholesky does so from this order for each matrix in the batch
_FEW_SOLVES = 8  # a triangular solve does so with at most this many matrices,
_LARGE_SOLVE = 256  # if they have at least this order
_LARGEST_JACOBI = 512  # `eigh` does so past this order


class _Eigenpairs(NamedTuple):
    values: Array  # (B, n)
    vectors: Array  # (B, n, n)


class Solver:
    """`Backend`'s methods that factorise or solve."""

    def __init__(self, bus: Bus) -> None:
        self.bus = bus
        self.xp = bus.xp
        self.failed: Array = None  # a flag on the device, while any factorisation is unchecked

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
        xp = self.xp
        count, height, n = design.shape
        order = len(precision)
        folds, largest_cuts, sent_weights, sent_y, sent_precision, sent_cuts = self.bus.send(
            np.asarray(batch.folds, dtype=np.int64),
            cuts.max(axis=1).astype(np.int32),
            np.asarray(weights, dtype=np.float64),
            np.asarray(y, dtype=np.float64),
            np.asarray(precision, dtype=np.float64),
            cuts.astype(np.int32),
        )
        factor = xp.empty((count, order, order))
        sides = xp.empty((count, order, 1))
        totals = xp.empty(count)
        rates = xp.empty(cuts.shape)

        side = kernels.NORMAL_EQUATIONS.constant("SIDE")
        kernels.NORMAL_EQUATIONS.launch(
            count * kernels.tiles(order + 1, side) ** 2,  # y is one more row of the design
            2 * side * side * n,
            design=xp.ascontiguousarray(design),
            height=height,
            n=n,
            folds=folds,
            sizes=largest_cuts,
            weights=sent_weights,
            y=sent_y,
            precision=sent_precision,
            order=order,
            matrices=factor,
            sides=sides,
            totals=totals,
        )
        self._factorise(factor)
        whitened = self.solve_triangular(factor, sides, overwrite=True).reshape(count, order)
        kernels.NOISE_RATES.launch_threads(
            cuts.size,
            2 * order,
            whitened=whitened,
            totals=totals,
            cuts=sent_cuts,
            count=count,
            order=order,
            cells=cuts.shape[1],
            prior=rate,
            rates=rates,
        )
        return Regression(factor, whitened, rates)

    def forecast(
        self,
        factor: Array,
        whitened: Array,
        cuts: np.ndarray,
        design: Array,
        rows: np.ndarray | None,
    ) -> Forecast:
        xp = self.xp
        count, height, n = design.shape
        order = factor.shape[1]
        cells = cuts.shape[1]
        if rows is None:
            width = n
            samples = None
            (sent_cuts,) = self.bus.send(cuts.astype(np.int32))
        else:
            width = rows.shape[1]
            sent_cuts, samples = self.bus.send(cuts.astype(np.int32), rows.astype(np.int32))

        sides = xp.empty((count, width, order))  # the layout that cuBLAS solves in place
        kernels.PICK_SAMPLES.launch_threads(
            sides.size,
            _COPY_COST,
            design=xp.ascontiguousarray(design),
            height=height,
            n=n,
            samples=samples,
            count=count,
            order=order,
            width=width,
            sides=sides,
        )
        solved = self.solve_triangular(factor, sides.transpose(0, 2, 1), overwrite=True)

        locations = xp.empty((count, cells, width))
        leverages = xp.empty((count, cells, width))
        kernels.FORECAST.launch_threads(
            locations.size,
            4 * order,
            solved=xp.ascontiguousarray(solved.transpose(0, 2, 1)),
            whitened=xp.ascontiguousarray(whitened),
            cuts=sent_cuts,
            count=count,
            order=order,
            cells=cells,
            width=width,
            locations=locations,
            leverages=leverages,
        )
        return Forecast(locations, leverages)

    def ridge(self, equations: Equations, penalties: Penalties) -> Array:
        xp = self.xp
        matrices, sides, scales = equations
        count, responses, order = sides.shape
        if not sides.size:
            return xp.empty((count, len(penalties.values) * responses, order))
        systems = count * len(penalties.values)
        factors = xp.empty((systems, order, order))
        solutions = xp.empty((systems, responses, order))  # the layout that cuBLAS solves in place
        addresses = xp.empty((2, systems), np.uint64)
        kernels.PENALISE.launch_threads(
            factors.size + solutions.size,
            _COPY_COST,
            matrices=xp.ascontiguousarray(matrices),
            sides=xp.ascontiguousarray(sides),
            scales=None if scales is None else xp.ascontiguousarray(scales),
            penalties=(penalties.values, penalties.floors, len(penalties.values)),
            count=count,
            matrix_step=order * order if len(matrices) > 1 else 0,
            order=order,
            responses=responses,
            shifted=factors,
            solutions=solutions,
            addresses=addresses,
        )
        self._factorise(factors, addresses[0], cleans=False)
        if _are_solved_singly(factors) or responses > _MAX_SIDES:
            halfway = self.solve_triangular(factors, solutions.swapaxes(1, 2), overwrite=True)
            solutions = self.solve_triangular(factors, halfway, True, overwrite=True).swapaxes(1, 2)
        else:
            self._solve_in_place(addresses, order, responses)
        solutions = solutions.reshape(count, -1, order)
        if scales is not None:
            solutions *= scales[:, None]
        return solutions

    def cholesky(self, matrices: Array) -> Array:
        factors = matrices.astype(np.float64, order="C")
        self._factorise(factors)
        return factors

    def solve_triangular(
        self, factors: Array, sides: Array, transpose: bool = False, overwrite: bool = False
    ) -> Array:
        """With `overwrite`, the solution may take the place of `sides`."""
        if not sides.size:
            return self.xp.empty(sides.shape)
        pieces = []
        for span in split(sides.shape[2], _MAX_SIDES):
            pieces.append(self._solve(factors, sides[:, :, span], transpose, overwrite))
        if len(pieces) == 1:
            return pieces[0]
        return self.xp.concatenate(pieces, axis=2)

    def eigh(self, matrices: Array) -> tuple[Array, Array]:
        import cupyx

        count, order, _ = matrices.shape
        most_at_once = _EIGH_ELEMENTS // max(order, _SMALLEST_EIGH) ** 2
        pieces = []
        with cupyx.errstate(linalg="raise"):  # a failure is otherwise silent
            for span in split(count, most_at_once):
                pieces += self._eigenpairs(matrices[span])
        if len(pieces) == 1:
            return pieces[0]
        return _Eigenpairs(
            values=self.xp.concatenate([piece.values for piece in pieces]),
            vectors=self.xp.concatenate([piece.vectors for piece in pieces]),
        )

    def _eigenpairs(self, matrices: Array) -> list[_Eigenpairs]:
        """CuPy gives a stack to Jacobi's method, and one matrix to divide and conquer."""
        from cupy_backends.cuda.libs.cusolver import CUSOLVERError

        if len(matrices) > 1 and matrices.shape[1] <= _LARGEST_JACOBI:
            with suppress(np.linalg.LinAlgError, CUSOLVERError):  # it need not converge
                values, vectors = self.xp.linalg.eigh(matrices)
                return [_Eigenpairs(values, vectors)]
        pieces = []
        for matrix in matrices:
            values, vectors = self.xp.linalg.eigh(matrix)
            pieces.append(_Eigenpairs(values[None], vectors[None]))
        return pieces

    def _solve(self, factors: Array, sides: Array, transpose: bool, overwrite: bool) -> Array:
        from cupyx.scipy.linalg import solve_triangular

        if not _are_solved_singly(factors):
            trans = "T" if transpose else "N"
            return solve_triangular(factors, sides, trans, lower=True, overwrite_b=overwrite)

        # CuPy copies neither operand if it is column-major, as a factor's transpose is. That is
        # upper triangular, so the sense of `transpose` is reversed.
        trans = "N" if transpose else "T"
        copy = None if overwrite else True  # None copies only to change the dtype or layout
        solved = self.xp.array(sides.swapaxes(1, 2), np.float64, copy=copy, order="C")
        for factor, x in zip(factors, solved, strict=True):
            solve_triangular(factor.T, x.T, trans, overwrite_b=True)
        return solved.swapaxes(1, 2)

    def _solve_in_place(self, addresses: Array, order: int, responses: int) -> None:
        """Both triangular solves. CuPy's would copy the operands, and list the addresses again."""
        from cupy_backends.cuda.libs import cublas

        one = np.ones(1)
        # cuBLAS sees a row-major L as L', so the solve with L itself is the transposed one.
        for operation in (cublas.CUBLAS_OP_T, cublas.CUBLAS_OP_N):
            cublas.dtrsmBatched(
                self.xp.cuda.Device().cublas_handle,
                cublas.CUBLAS_SIDE_LEFT,
                cublas.CUBLAS_FILL_MODE_UPPER,
                operation,
                cublas.CUBLAS_DIAG_NON_UNIT,
                order,
                responses,
                one.ctypes.data,
                addresses[0].data.ptr,
                order,
                addresses[1].data.ptr,
                order,
                addresses.shape[1],
            )

    def _factorise(
        self, matrices: Array, addresses: Array | None = None, cleans: bool = True
    ) -> None:
        """In place. `cupy.linalg.cholesky` makes these calls, but waits or drops the verdicts.

        Unless it `cleans` the other triangle, that is left as cuSOLVER's scratch.
        """
        from cupy_backends.cuda.libs import cublas, cusolver

        xp = self.xp
        count, order, _ = matrices.shape
        if not matrices.size:
            return
        if self.failed is None:
            self.failed = xp.zeros(1, dtype=np.int32)
        verdicts = xp.empty(count, dtype=np.int32)
        handle = xp.cuda.Device().cusolver_handle
        upper = cublas.CUBLAS_FILL_MODE_UPPER  # cuSOLVER sees a row-major matrix as its transpose
        start = matrices.data.ptr
        matrix_bytes = 8 * order * order

        if order < count * _LARGE_FACTOR:
            if addresses is None:
                addresses = xp.arange(start, start + matrices.nbytes, matrix_bytes, dtype=np.uintp)
            cusolver.dpotrfBatched(
                handle, upper, order, addresses.data.ptr, order, verdicts.data.ptr, count
            )
        else:
            work = xp.empty(cusolver.dpotrf_bufferSize(handle, upper, order, start, order))
            for b in range(count):
                address = start + b * matrix_bytes
                verdict = verdicts[b:].data.ptr
                cusolver.dpotrf(
                    handle, upper, order, address, order, work.data.ptr, work.size, verdict
                )
        kernel = kernels.FINISH_FACTORS if cleans else kernels.CHECK_FACTORS
        kernel.launch_threads(
            matrices.size if cleans else count * order,
            _COPY_COST,
            verdicts=verdicts,
            count=count,
            order=order,
            factors=matrices,
            failed=self.failed,
        )


def _are_solved_singly(factors: Array) -> bool:
    return len(factors) <= _FEW_SOLVES and factors.shape[1] >= _LARGE_SOLVE
