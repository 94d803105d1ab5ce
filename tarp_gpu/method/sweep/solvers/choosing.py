"""Which solver takes each penalty.

Small jobs are factorised. Big ones iterate, from the largest penalty down, until their race is over
or they have spent what factorising would cost. Then the rest are factorised, if memory allows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from tarp_gpu.backends.base import Backend
from tarp_gpu.messages import warn
from tarp_gpu.method.sweep import constants
from tarp_gpu.method.sweep.designs import Design, Fit
from tarp_gpu.method.sweep.solvers import cholesky, conjugate_gradients
from tarp_gpu.runtime.memory.sweep import folds_written_at_once, written_bytes
from tarp_gpu.sources.base import Array, split, split_span

# From a penalty and its fitted values (F, T, n): whether no smaller penalty is worth solving.
IsOver = Callable[[float, Array], bool]


class Solved(NamedTuple):
    """C cells. One that was dropped has the fit of the smallest penalty that was solved."""

    coef: Array  # (B, C T, k)
    fitted: Array  # (B, C T, n)
    is_dropped: np.ndarray  # (C,)


def should_iterate(backend: Backend, rows: int, columns: int, responses: int) -> bool:
    """A factor serves any number of responses, but each has its own products."""
    order = min(rows, columns)
    if order > constants.LARGEST_GRAM:
        return True
    smallest: float = constants.SMALLEST_ITERATED_ORDER
    if order < max(smallest, responses * constants.ITERATED_ORDER_PER_RESPONSE):
        return False
    step_flops = constants.LAUNCHES_PER_STEP * backend.launch_flops
    if order >= smallest * (step_flops / constants.FACTOR_FLOPS_PER_STEP) ** (1 / 3):
        return True
    return not folds_written_at_once(written_bytes(order, rows), backend.device_memory)


def solve(design: Design, penalties: Sequence[float], is_over: IsOver | None = None) -> Solved:
    """The penalties must increase."""
    if not design.folds.iterates:
        fit = _factorised(design, np.array(penalties))
        return Solved(fit.coef, fit.fitted, np.zeros(len(penalties), dtype=bool))

    decreasing = np.array(penalties)[::-1]
    fits = []
    for penalty, fit in zip(decreasing, _one_by_one(design, decreasing), strict=False):
        fits.append(fit)
        if is_over is not None and is_over(penalty, fit.fitted):
            break
    else:
        _report_unsolved(decreasing, len(fits))

    dropped = len(penalties) - len(fits)
    fits = [fits[-1]] * dropped + fits[::-1]
    joined = _joined(design, fits, axis=1)
    return Solved(joined.coef, joined.fitted, np.arange(len(penalties)) < dropped)


def over_written(design: Design, task: Callable[[Design], Fit | Array]) -> list[Fit | Array]:
    """`task` for a few of an iterating design's folds at a time. Empty, if one is too large."""
    backend = design.folds.backend
    count = len(design.folds)
    nbytes = design.costs.writing_bytes
    at_once = folds_written_at_once(nbytes, backend.device_memory)
    if not at_once:
        return []
    results: list[Fit | Array] = []
    for wave in split(count, at_once):
        batches = split_span(wave, backend.batch_size(wave.stop - wave.start, int(nbytes)))
        results += backend.map(lambda which: task(design.of_folds(which)), batches)
    return results


def _one_by_one(design: Design, penalties: np.ndarray) -> Iterator[Fit]:
    """The fits for decreasing penalties, as far as they can be solved."""
    folds = design.folds
    step_flops = folds.y.shape[1] * design.costs.step_flops * constants.STEP_SLOWNESS

    def times(vectors: Array) -> Array:
        folds.meter.advance(len(folds) * step_flops)
        return design.residual_product(vectors)

    most_steps = constants.MOST_STEPS
    if folds_written_at_once(design.costs.writing_bytes, folds.backend.device_memory):
        launching = constants.LAUNCHES_PER_STEP * folds.backend.launch_flops / len(folds)
        step_cost = max(step_flops, launching * constants.STEP_SLOWNESS)
        most_steps = min(most_steps, int(_factorising_flops(design, len(penalties)) / step_cost))
    solved = 0
    if most_steps >= constants.FEWEST_STEPS:
        safe = folds.penalties_by_fold(penalties)
        for solutions in conjugate_gradients.solve(folds.backend, times, folds.y, safe, most_steps):
            yield design.fit_of(folds.row_coefficients(solutions))
            solved += 1

    rest = penalties[solved:]
    batches = over_written(design, lambda batch: _factorised(batch, rest)) if len(rest) else []
    if batches:
        coef, fitted = _joined(design, batches, axis=0)
        for cell in split(coef.shape[1], folds.y.shape[1]):
            yield Fit(coef[:, cell], fitted[:, cell])


def _factorised(design: Design, penalties: np.ndarray) -> Fit:
    folds = design.folds
    is_rough = penalties.min() >= constants.LEAST_ROUGH_PENALTY * folds.targets.mean_weight
    system = design.system(bool(is_rough))
    fit = cholesky.solve(folds, system, penalties)
    folds.meter.advance(len(folds) * _factorising_flops(design, len(penalties)))
    return fit


def _factorising_flops(design: Design, penalties: int) -> float:
    return design.costs.writing_flops + cholesky.flops(design.costs.order, penalties)


def _joined(design: Design, fits: Sequence[Fit], axis: int) -> Fit:
    if len(fits) == 1:
        return fits[0]
    xp = design.folds.backend.xp
    return Fit(
        coef=xp.concatenate([fit.coef for fit in fits], axis=axis),
        fitted=xp.concatenate([fit.fitted for fit in fits], axis=axis),
    )


def _report_unsolved(penalties: np.ndarray, solved: int) -> None:
    if solved == len(penalties):
        return
    cause = (
        f"The default sweep did not converge for the penalty {penalties[solved]:g} in "
        f"{constants.MOST_STEPS:,} steps, and there are too many rows to factorise instead"
    )
    if not solved:
        raise np.linalg.LinAlgError(f"{cause}. Use fewer rows, or more even sample weights.")
    warn(
        f"{cause}. The cells with that penalty or less are left out of the model. They suit data "
        "with almost no noise, which fewer rows may fit better.",
        ConvergenceWarning,
    )
