"""Which solver takes each penalty.

Small jobs are factorised. Big ones iterate, from the largest penalty down, until their race is over
or they have spent what factorising would cost. Then the rest are factorised, if memory allows.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from tarp_gpu.backends.base import Backend, Tile
from tarp_gpu.messages import warn
from tarp_gpu.method import constants
from tarp_gpu.method.sweep.batch import Batch
from tarp_gpu.method.sweep.fits import Fits
from tarp_gpu.method.sweep.solvers import cholesky, conjugate_gradients, designs, race
from tarp_gpu.method.sweep.solvers.designs import Design
from tarp_gpu.method.sweep.solvers.systems import Systems, by_fit, systems_of
from tarp_gpu.runtime.memory.sweep import folds_written_at_once, written_bytes
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.base import Array, split, split_span, union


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


def solve(
    batch: Batch,
    design: Design,
    penalties: Sequence[float],  # increasing
    needed: float = np.inf,  # one that must be solved, however badly it does
    mixture: Fits | None = None,  # to race against
) -> tuple[Array, Array, np.ndarray]:
    """The coefficients (B, F, C, T, k), the fitted values (B, F, C, T, n), and the cells (B, C)
    that were dropped. Those have the fit of the smallest penalty that was solved.
    """
    is_dropped = np.zeros((len(batch), len(penalties)), dtype=bool)
    if not design.iterates:
        coef, fitted = _factorised(batch, design, np.array(penalties))
        return coef, fitted, is_dropped

    decreasing = np.array(penalties)[::-1]
    fits = []
    standings = []
    leader = race.standing(batch, mixture.fitted) if mixture and batch.is_big else -np.inf
    for penalty, fit in zip(decreasing, _one_by_one(batch, design, decreasing), strict=False):
        fits.append(fit)
        if len(fits) < len(penalties):
            standings.append(race.standing(batch, to_host(batch.backend, fit[1])))
            if penalty <= needed and race.is_over(standings, leader):
                break
    else:
        _report_unsolved(decreasing, len(fits))

    dropped = len(penalties) - len(fits)
    is_dropped[:, :dropped] = True
    coef, fitted = joined(batch.backend, [fits[-1]] * dropped + fits[::-1], axis=2)
    return coef, fitted, is_dropped


def written_parts(batch: Batch, design: Design) -> list[list[tuple[Systems, Design]]]:
    """A few folds in each part, and in each wave the parts whose equations memory holds together.

    A design that iterates may have no room for any.
    """
    backend = batch.backend
    _, folds, _, n = batch.y.shape
    copies = 1 if design.is_shared else len(batch)
    in_a_wave = folds
    if design.iterates:
        _, _, nbytes = designs.writing_costs(design, batch.measured_rows, n)
        systems = folds_written_at_once(nbytes, backend.device_memory)
        if not systems:
            return []
        in_a_wave = systems // copies
    else:
        nbytes = 8 * n * (n if design.grams is not None else design.variances.shape[2])
    return [
        [
            (systems_of(batch, part, design.is_shared), design.of_folds(part))
            for part in split_span(wave, backend.batch_size(folds, copies * int(nbytes)))
        ]
        for wave in split(folds, in_a_wave)
    ]


def for_steps(backend: Backend, design: Design) -> tuple[Design, Array]:
    """A design of systems, in the form that is quickest to multiply by a few vectors.

    If that has other lists, the places (S, 1, k) of the design's columns on those come too.
    """
    if design.grams is not None:  # with so few vectors, BLAS would spend its time repacking K
        count, n, _ = design.grams.shape
        tile = Tile.of_standard(backend.xp, design.grams.reshape(-1, n))
        return replace(design, x=tile, positions=tile.columns.reshape(count, n)), None
    if backend.xp is not np or design.positions is None or len(design.positions) == 1:
        return design, None
    if design.x.packed:  # their arithmetic takes longer than their reading
        return design, None
    # One list for all spares a CPU's memory. A device has the bandwidth, but no float64 to spare.
    pooled = union([design.positions])
    places: Array = np.searchsorted(pooled, design.positions)
    variances = np.zeros((len(places), len(pooled)))
    np.put_along_axis(variances, places, design.variances, axis=1)
    return replace(design, positions=pooled[None], variances=variances), places[:, None]


def _one_by_one(batch: Batch, design: Design, penalties: np.ndarray) -> Iterator[list[Array]]:
    """The coefficients and fitted values for decreasing penalties, as far as they can be solved.

    All folds iterate together, so that each product with X serves them all.
    """
    backend = batch.backend
    every_fold = slice(0, len(batch.folds))
    systems = systems_of(batch, every_fold, design.is_shared)
    stepped, places = for_steps(backend, design.of_folds(every_fold))
    step_flops = systems.y.shape[1] * designs.step_flops(stepped, systems.n)
    step_flops *= constants.STEP_SLOWNESS

    most_steps = constants.MOST_STEPS
    order, writing_flops, nbytes = designs.writing_costs(design, len(systems.rows), systems.n)
    has_room = folds_written_at_once(nbytes, backend.device_memory)
    if has_room:
        launching = constants.LAUNCHES_PER_STEP * backend.launch_flops / len(systems)
        step_cost = max(step_flops, launching * constants.STEP_SLOWNESS)
        factorising = writing_flops + cholesky.flops(order, len(penalties))
        most_steps = min(most_steps, int(factorising / step_cost))
    solved = 0
    if most_steps >= constants.FEWEST_STEPS:
        for u in conjugate_gradients.solve(systems, stepped, penalties, most_steps, batch.meter):
            coef, fitted = designs.products(systems, stepped, systems.row_coefficients(u))
            if places is not None:
                coef = np.take_along_axis(coef, places, axis=2)
            yield [by_fit(array, batch, design.is_shared) for array in (coef, fitted)]
            solved += 1
    if has_room and solved < len(penalties):
        rest = _factorised(batch, design, penalties[solved:])
        for cell in split(len(penalties) - solved, 1):
            yield [array[:, :, cell] for array in rest]


def _factorised(batch: Batch, design: Design, penalties: np.ndarray) -> list[Array]:
    """The coefficients and the fitted values."""
    mean_weight = batch.size / batch.measured_rows
    is_rough = design.grams is None and design.tilt is None
    is_rough &= bool(penalties.min() >= constants.LEAST_ROUGH_PENALTY * mean_weight)

    def of_part(part: tuple[Systems, Design]) -> list[Array]:
        systems, own = part
        fit = cholesky.fit(systems, own, penalties, is_rough)
        order, flops, _ = designs.writing_costs(own, len(systems.rows), systems.n)
        batch.meter.advance(len(systems) * (flops + cholesky.flops(order, len(penalties))))
        return [by_fit(array, batch, design.is_shared) for array in fit]

    fits: list[list[Array]] = []
    for wave in written_parts(batch, design):
        fits += batch.backend.map(of_part, wave)
    return joined(batch.backend, fits, axis=1)


def joined(backend: Backend, fits: Sequence[list[Array]], axis: int) -> list[Array]:
    if len(fits) == 1:
        return fits[0]
    return [backend.xp.concatenate(arrays, axis=axis) for arrays in zip(*fits, strict=True)]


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
