"""Launches the kernels of ridge.cu that apply a `Projector`. `Backend` has the contracts."""

from __future__ import annotations

from typing import Any, NamedTuple

from tarp_gpu.backends.base import Projector
from tarp_gpu.backends.cuda.kernels import RESIDUALS, ROW_COEFFICIENTS, Kernel
from tarp_gpu.sources.base import Array

_LONG_VECTOR = 512  # entries, from which a vector gets a block rather than a warp


class _Struct(NamedTuple):
    """The `Projector` of ridge.cu."""

    rows: Array | None
    roots: Array
    basis: Array
    folds: int
    n: int
    trained: int
    rank: int

    @classmethod
    def of(cls, a: Projector) -> _Struct:
        folds, rank, trained = a.basis.shape
        return cls(a.rows, a.roots, a.basis, folds, a.n, trained, rank)

    @property
    def vector_flops(self) -> int:
        return (4 * self.rank + 1) * self.trained


def residuals(xp: Any, projector: Projector, values: Array) -> Array:
    return _apply(xp, _Struct.of(projector), values, is_transposed=False)


def residual_grams(xp: Any, projector: Projector, grams: Array) -> Array:
    """A times each row of G, and then times each column of that."""
    a = _Struct.of(projector)._replace(rows=None)
    return _apply(xp, a, _apply(xp, a, grams, is_transposed=False), is_transposed=True)


def row_coefficients(xp: Any, projector: Projector, solutions: Array) -> Array:
    a = _Struct.of(projector)
    per_fold = solutions.shape[1]
    out = (xp.empty if a.rows is None else xp.zeros)((a.folds, per_fold, a.n))
    _launch(ROW_COEFFICIENTS, a, per_fold, solutions=xp.ascontiguousarray(solutions), out=out)
    return out


def _apply(xp: Any, a: _Struct, values: Array, is_transposed: bool) -> Array:
    """Only square values can be transposed."""
    count, per_fold, length = values.shape
    out = xp.empty((a.folds, per_fold, a.trained))
    _launch(
        RESIDUALS,
        a,
        per_fold,
        values=xp.ascontiguousarray(values),
        fold_step=per_fold * length if count > 1 else 0,
        vector_step=1 if is_transposed else length,
        entry_step=length if is_transposed else 1,
        out=out,
    )
    return out


def _launch(kernel: Kernel, a: _Struct, per_fold: int, **arguments: Any) -> None:
    """With a team of threads for each vector."""
    team = kernel.constant("THREADS" if a.trained >= _LONG_VECTOR else "WARP")
    kernel.launch_teams(
        team, a.folds * per_fold, a.vector_flops, a=a, team=team, per_fold=per_fold, **arguments
    )
