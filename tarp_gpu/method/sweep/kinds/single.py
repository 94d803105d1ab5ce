"""A sum of single effects (Wang, Sarkar, Carbonetto and Stephens 2020).

It is the paper's screening with Bayes factors for the inclusion probabilities. Each effect is on
one column, and is spread over those that it could be on. It suits a few weak effects in linkage.
"""

from __future__ import annotations

import numpy as np

from tarp_gpu.backends.base import EffectsPrior
from tarp_gpu.backends.cpu.ranking import largest
from tarp_gpu.method import constants
from tarp_gpu.method.constants import GridRow
from tarp_gpu.method.sweep.batch import Batch
from tarp_gpu.method.sweep.fits import Fits
from tarp_gpu.method.sweep.shortlists import Shortlists
from tarp_gpu.method.sweep.solvers.choosing import joined, written_parts
from tarp_gpu.method.sweep.solvers.designs import Design
from tarp_gpu.method.sweep.solvers.systems import Systems, by_fit
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.base import Array

_TINY = np.finfo(np.float64).tiny  # avoids 0 / 0 when y is constant
_ROUNDING = 1e-9  # of the largest utility: what a column may get that is constant on a fold


def single(batch: Batch, x: Shortlists, row: GridRow, earlier: dict[str, Fits]) -> Fits:
    """On the top of the marginal list. Its prior knows how many columns those were chosen from.

    It takes all of y's variance for noise, and leaves strong signals to the other kinds.
    """
    backend = batch.backend
    labels, utilities = (array.reshape(-1, array.shape[2]) for array in x.marginal[:2])
    columns, utilities, cut = largest(utilities, labels, constants.SINGLE_EFFECT_COLUMNS)
    cut = np.maximum(cut, x.marginal.threshold.reshape(-1, 1))
    cut = np.maximum(cut, _ROUNDING * utilities.max(axis=1, keepdims=True))
    # The odds fall to 0 at the cut, so no tie between columns there is broken by rounding.
    odds = ((utilities - cut) / (constants.SINGLE_EFFECT_TAPER * cut + _TINY**0.5)).clip(0, 1)
    shape = len(batch), len(batch.folds), -1
    columns = columns.reshape(shape)
    odds = backend.asarray(odds.reshape(shape) / x.varying[:, None])

    def of_part(part: tuple[Systems, Design]) -> list[Array]:
        systems, own = part
        features = backend.list_columns(own.x, own.positions)
        equations = backend.normal_equations(systems.projector, features, systems.y)
        prior = EffectsPrior(
            own.variances,
            constants.SINGLE_EFFECT_VARIANCE,
            constants.SINGLE_EFFECTS,
            constants.SINGLE_EFFECT_ROUNDS,
        )
        coef, inclusion = backend.single_effects(equations, systems.y_variances, prior)
        fits = [by_fit(array, batch, is_shared=False) for array in (coef, coef @ features)]
        return [*fits, inclusion.reshape(len(batch), -1, inclusion.shape[1])]

    (parts,) = written_parts(batch, Design(False, x.tile, x.tile.positions_of(columns), odds))
    fits = joined(backend, list(backend.map(of_part, parts)), axis=1)
    coef, fitted, inclusion = to_host(backend, fits)
    is_dropped = np.zeros((len(batch), 1), dtype=bool)
    return Fits(fitted, is_dropped, coef, columns, inclusion, nearest={"delta": "auto"})
