"""One trait's fitted cells, and the single calibrated model that their stack amounts to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tarp_gpu.backends.base import Backend, Tile
from tarp_gpu.backends.ranges import stage
from tarp_gpu.method import stacking
from tarp_gpu.method.model import Linear, Model
from tarp_gpu.method.novelty.findings import most_usual_novelty
from tarp_gpu.method.novelty.learning import Training, learn, tolerable_effect
from tarp_gpu.method.predictive import HeldOut, Predictive
from tarp_gpu.method.replicates.settings import Setting
from tarp_gpu.method.sweep.constants import Cells
from tarp_gpu.method.sweep.dense import DenseFits
from tarp_gpu.method.sweep.kinds.base import ShortlistFits
from tarp_gpu.method.sweep.stack import Stack
from tarp_gpu.method.sweep.survey import Standardised
from tarp_gpu.method.sweep.trait import Trait
from tarp_gpu.method.widths import Widths
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.base import union


@dataclass(frozen=True)
class FittedCells:
    """Every cell of one trait, on every fold. The dense ones come first."""

    trait: Trait
    units: Standardised
    dense: DenseFits
    dense_columns: np.ndarray  # in increasing order: those that the dense kinds use, and that vary
    dense_coef: np.ndarray  # (T, dense columns): of the dense cells' own stack, on all rows
    shortlisted: Sequence[ShortlistFits]
    listed_columns: np.ndarray  # (K,): those on any shortlist
    x: Tile  # which has those

    @property
    def grid(self) -> list[Cells]:
        kinds = [*self.dense.kinds, *(fits.kind for fits in self.shortlisted)]
        return [kind.cells for kind in kinds]

    @property
    def is_dropped(self) -> np.ndarray:
        """(C,): the cells that racing left unfinished."""
        parts = [self.dense.is_dropped, *(fits.is_dropped for fits in self.shortlisted)]
        return np.concatenate(parts)

    def fitted(self) -> np.ndarray:
        """(F, C, T, n): X's part of the fitted values of every row."""
        parts = [self.dense.fitted, *(fits.fitted for fits in self.shortlisted)]
        return np.concatenate(parts, axis=1)


class SweptTrait(NamedTuple):
    model: Model
    nearest_settings: list[Setting]  # for each cell, the single setting that is most like it


def assemble(backend: Backend, cells: FittedCells, best_only: bool) -> SweptTrait:
    trait = cells.trait
    fitted = cells.fitted()
    stack = Stack.of(trait, trait.predictions(fitted), cells.grid, cells.is_dropped, best_only)
    coef, inclusion = _averaged_by_column(cells, stack.weights)
    settings = _nearest_settings(cells)
    heaviest = settings[int(stack.weights.argmax())]
    model: Model[None] = Model(
        linear=_in_users_units(cells, coef, np.tensordot(stack.weights, fitted[0], 1)),
        ensemble=None,
        cell_weights=stack.weights,
        probabilities=inclusion,
        delta=float(heaviest.deltas(trait.folds.sizes[:1], len(inclusion))[0]),
        cell_losses=_fold_losses(cells, stack.held_out),
        dropped_cells=cells.is_dropped,
        df=trait.family.df(trait.size),
    )
    return SweptTrait(_calibrated(backend, cells, model, stack.honest()), settings)


def _fold_losses(cells: FittedCells, held_out: HeldOut) -> np.ndarray:
    """(C, folds). A kind that lost its trial has, for every fold, the loss of the one it ran."""
    family = cells.trait.family
    by_fold = stacking.fold_means(family.losses(held_out, calibrated=True), held_out)
    first_cell = len(cells.dense.is_dropped)
    for fits in cells.shortlisted:
        of_kind = slice(first_cell, first_cell + len(fits.is_dropped))
        first_cell = of_kind.stop
        if fits.is_dropped.all():
            by_fold[of_kind] = by_fold[of_kind, :1]
    return by_fold


def _calibrated(
    backend: Backend, cells: FittedCells, model: Model[None], honest: HeldOut
) -> Model[None]:
    """With its profile. For numbers, the held-out rows' novelty then shapes the intervals."""
    family = cells.trait.family
    calibrated = family.calibrate(model, honest)
    with stage("profile"):
        training = _training(cells, calibrated)
        watched = calibrated.linear.columns[training.watched.places]
        tile = cells.x[cells.x.positions_of(watched)]
        z = to_host(backend, backend.standardise(tile, 0)).T
        profile, novelty = learn(training, z)
    if calibrated.scores is None or not calibrated.loss:
        return replace(calibrated, profile=profile)

    predictions = honest.cells.mean[0, 0]
    every_row = np.ones(len(honest.rows), dtype=bool)
    widths = Widths.fit(
        errors=np.abs(honest.y[0] - predictions),
        predictions=predictions,
        novelty=novelty,
        weights=honest.weights * honest.size(every_row) / honest.weights.sum(),
        most_novelty=most_usual_novelty(profile.usual),
    )
    sd = widths.sd(predictions, novelty)[None]
    honest = replace(honest, cells=Predictive(honest.cells.mean, variance=sd**2, spread=sd))
    return family.calibrate(replace(model, profile=profile, widths=widths), honest)


def _training(cells: FittedCells, model: Model[None]) -> Training:
    """Only shortlisted columns are watched, as those are in memory. They include the heaviest."""
    linear = model.linear
    sd = 1 / cells.units.inverse_sd[linear.columns]
    listed = cells.listed_columns
    return Training(
        problem=cells.trait.problem,
        trait=cells.trait.number,
        linear=linear,
        sd=sd,
        effects=linear.coef[:, linear.columns] * sd,
        tolerance=tolerable_effect(model, y_scale=1.0),
        holds=True,
        candidates=np.searchsorted(linear.columns, listed[cells.units.varies[listed]]),
    )


def _averaged_by_column(cells: FittedCells, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The stack's coefficients (T, p) for the standardised columns, and its inclusion (p,)."""
    varies = cells.units.varies
    first_cell = len(cells.dense.is_dropped)
    dense_weight = weights[:first_cell].sum()
    coef = np.zeros((len(cells.dense_coef), len(varies)))
    inclusion = np.zeros(len(varies))
    coef[:, cells.dense_columns] = cells.dense_coef * dense_weight
    inclusion[cells.dense_columns] = dense_weight
    for fits in cells.shortlisted:
        kind_weights = weights[first_cell : first_cell + len(fits.coef)]
        first_cell += len(fits.coef)
        coef[:, fits.columns] += np.tensordot(kind_weights, fits.coef, 1)
        inclusion[fits.columns] += kind_weights.sum() * fits.inclusion * varies[fits.columns]
    return coef, np.minimum(inclusion, 1)  # rounding could pass 1


def _in_users_units(cells: FittedCells, coef: np.ndarray, fitted: np.ndarray) -> Linear:
    """From the stack's coefficients (T, p), and X's part (T, n) of its fitted values."""
    trait = cells.trait
    means, slopes = trait.targets[:1].fixed_part(fitted[None, None])
    # The covariates' units alone, because the link has y's.
    units = replace(trait.folds.units[0], y_mean=np.zeros(()), y_scale=np.ones(()), intercept=True)
    listed = cells.listed_columns
    used = union([cells.dense_columns, listed[cells.units.varies[listed]]])
    scores = Linear.of(
        coef=coef[:, used],
        fixed_coef=np.concatenate([means[0, 0], slopes[0, 0]], axis=1),
        columns=used,
        mean=cells.units.mean[used],
        inverse_sd=cells.units.inverse_sd[used],
        units=units,
        p=coef.shape[1],
    )
    return scores.rescaled(trait.link.slope, trait.link.shift[:, 0])


def _nearest_settings(cells: FittedCells) -> list[Setting]:
    settings = []
    for kind in cells.dense.kinds:
        settings += kind.nearest_settings(cells.trait, int(np.count_nonzero(cells.units.varies)))
    for fits in cells.shortlisted:
        settings += fits.kind.nearest_settings(cells.trait, fits.inclusion.sum())
    return settings
