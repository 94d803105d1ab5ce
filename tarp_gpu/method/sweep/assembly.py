"""One trait's fitted cells, and the single calibrated model that their stack amounts to."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tarp_gpu.backends.base import Backend, Tile
from tarp_gpu.backends.ranges import stage
from tarp_gpu.method import stacking
from tarp_gpu.method.family import Family
from tarp_gpu.method.kernels import Kernel
from tarp_gpu.method.model import CellLabels, Linear, Model
from tarp_gpu.method.novelty.findings import most_usual_novelty
from tarp_gpu.method.novelty.learning import Training, learn, tolerable_effect
from tarp_gpu.method.predictive import HeldOut, Predictive
from tarp_gpu.method.replicates.settings import Setting
from tarp_gpu.method.sweep.constants import Cells
from tarp_gpu.method.sweep.kept_kernels import keep_kernel
from tarp_gpu.method.sweep.kinds.base import DenseKind, Fits, KernelFits, LinearFits
from tarp_gpu.method.sweep.stack import Stack, Weights
from tarp_gpu.method.sweep.survey import Standardised
from tarp_gpu.method.sweep.trait import Trait
from tarp_gpu.method.widths import Widths
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.base import compact, union


@dataclass(frozen=True)
class FittedCells:
    """Every cell of one trait, on every fold."""

    trait: Trait
    units: Standardised
    linear: Sequence[LinearFits]
    kernels: Sequence[KernelFits]
    listed_columns: np.ndarray  # (K,): those on any shortlist
    x: Tile  # which has those

    @property
    def kinds(self) -> list[Fits]:
        return [*self.linear, *self.kernels]


class SweptTrait(NamedTuple):
    model: Model
    nearest_settings: list[Setting]  # for each cell, the single setting that is most like it


def stack_of(trait: Trait, kinds: Sequence[Fits]) -> Stack:
    return Stack(
        trait,
        predictions=trait.predictions(np.concatenate([fits.fitted for fits in kinds], axis=1)),
        grid=[fits.kind.cells for fits in kinds],
        is_dropped=np.concatenate([fits.is_dropped for fits in kinds]),
    )


def by_kind(values: np.ndarray, kinds: Sequence[Fits]) -> list[np.ndarray]:
    """Views of values (C, ...). Any that are past these kinds' cells are left out."""
    return np.split(values, np.cumsum([len(fits.is_dropped) for fits in kinds]))[:-1]


class _Stacked(NamedTuple):
    """A trait that still lacks its profile."""

    model: Model[None]  # not calibrated
    calibrated: Model[None]
    honest: HeldOut
    training: Training
    nearest_settings: list[Setting]


def assemble(backend: Backend, team: Sequence[FittedCells]) -> Iterator[SweptTrait]:
    """For traits that have one tile, whose watched columns then come to the host together."""
    with stage("stack"):
        traits = list(map(_stacked, team))
    with stage("profile"):
        x = team[0].x
        watched = [trait.model.linear.columns[trait.training.watched.places] for trait in traits]
        positions = x.positions_of(np.concatenate(watched))
        (columns,) = to_host(backend, backend.list_columns(x, positions[None]))
    by_trait = np.split(columns, np.cumsum([len(of_trait) for of_trait in watched])[:-1])
    for cells, trait, z in zip(team, traits, by_trait, strict=True):
        with stage("profile"):
            model = _finished(cells.trait.family, trait, z.T)
        yield SweptTrait(model, trait.nearest_settings)


def _stacked(cells: FittedCells) -> _Stacked:
    trait = cells.trait
    stack = stack_of(trait, cells.kinds)
    weights = stack.weights()
    linear, inclusion = _linear_part(cells, by_kind(weights.linear, cells.linear))
    settings = _nearest_settings(cells)
    heaviest = settings[int(weights.linear.argmax())]
    model: Model[None] = Model(
        linear=linear,
        ensemble=None,
        cell_weights=weights.whole,
        probabilities=inclusion,
        delta=float(heaviest.deltas(trait.folds.sizes[:1], len(inclusion))[0]),
        cell_losses=_fold_losses(cells, stack.held_out),
        dropped_cells=np.concatenate([fits.is_dropped for fits in cells.kinds]),
        cell_labels=_labels([fits.kind.cells for fits in cells.kinds]),
        kernels=_kernels(cells, stack.held_out, weights),
        df=trait.family.df(trait.size),
    )
    if len(trait.problem.covariates):
        model = replace(
            model, out_of_fold_without_X=_without_X(trait.family, model, stack.held_out)
        )
    honest = stack.honest()
    calibrated = trait.family.calibrate(model, honest)
    return _Stacked(model, calibrated, honest, _training(cells, calibrated), settings)


def _without_X(family: Family, model: Model[None], held_out: HeldOut) -> np.ndarray | None:
    """The null cell's out-of-fold predictions, calibrated as the stack's will be."""
    assert model.cell_labels is not None
    null_cell = held_out.cells.mix(model.cell_labels.is_null.astype(np.float64))
    return family.calibrate(model, replace(held_out, cells=null_cell)).out_of_fold


def _labels(grid: Sequence[Cells]) -> CellLabels:
    return CellLabels(
        kinds=np.array([cells.name for cells in grid for _ in cells.penalties]),
        penalties=np.concatenate([cells.penalties for cells in grid]),
    )


def _fold_losses(cells: FittedCells, held_out: HeldOut) -> np.ndarray:
    """(C, folds). A kind that lost its trial has, for every fold, the loss of the one it ran."""
    family = cells.trait.family
    by_fold = stacking.fold_means(family.losses(held_out, calibrated=True), held_out)
    for fits, losses in zip(cells.kinds, by_kind(by_fold, cells.kinds), strict=True):
        if fits.has_one_fold:
            losses[:] = losses[:, :1]
    return by_fold


def _kernels(cells: FittedCells, held_out: HeldOut, weights: Weights) -> tuple[Kernel, ...]:
    """Those that have weight."""
    first = len(cells.linear)
    kernel_weights = by_kind(weights.whole, cells.kinds)[first:]
    predictions = by_kind(held_out.cells.mean, cells.kinds)[first:]
    kernels = []
    for fits, of_kind, of_cells in zip(cells.kernels, kernel_weights, predictions, strict=True):
        if of_kind.any():
            curved = np.tensordot(of_kind / of_kind.sum(), of_cells, 1)
            linear = np.tensordot(weights.linear, held_out.cells.mean, 1)
            departure = held_out.average(((curved - linear) ** 2).sum(axis=0))
            kernels.append(keep_kernel(cells.trait, fits, of_kind, departure))
    return tuple(kernels)


def _finished(family: Family, trait: _Stacked, z: np.ndarray) -> Model[None]:
    """With its profile, from the watched columns. Novelty then shapes the intervals of numbers."""
    model, calibrated, honest, training, _ = trait
    profile, novelty, standing = learn(training, z)
    if calibrated.scores is None or not calibrated.loss:
        return replace(calibrated, profile=profile, standing=standing)

    predictions = honest.cells.mean[0, 0]
    widths = Widths.fit(
        errors=np.abs(honest.y[0] - predictions),
        predictions=predictions,
        novelty=novelty,
        weights=honest.counted_once(),
        most_novelty=most_usual_novelty(profile.usual),
    )
    sd = widths.sd(predictions, novelty)[None]
    honest = replace(honest, cells=Predictive(honest.cells.mean, variance=sd**2, spread=sd))
    model = replace(model, profile=profile, standing=standing, widths=widths)
    return family.calibrate(model, honest)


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


def _linear_part(cells: FittedCells, weights: Sequence[np.ndarray]) -> tuple[Linear, np.ndarray]:
    """The linear cells' stack, and its inclusion (p,), from each kind's weights."""
    trait = cells.trait
    varies = cells.units.varies
    coef = np.zeros((len(trait.y), len(varies)))
    inclusion = np.zeros(len(varies))
    fitted = np.zeros(trait.y.shape)
    for fits, of_kind in zip(cells.linear, weights, strict=True):
        share = of_kind.sum(keepdims=True)
        columns = compact(fits.columns)
        coef[:, columns] += np.tensordot(of_kind if len(fits.coef) > 1 else share, fits.coef, 1)
        inclusion[columns] += share * fits.inclusion
        fitted += np.tensordot(of_kind, fits.fitted[0], 1)

    used = union([cells.listed_columns, *(fits.columns for fits in cells.linear)])
    used = used[varies[used]]
    linear = trait.in_users_units(
        fitted, coef[:, used], used, cells.units.mean[used], cells.units.inverse_sd[used]
    )
    return linear, np.minimum(inclusion * varies, 1)  # rounding could pass 1


def _nearest_settings(cells: FittedCells) -> list[Setting]:
    varying = int(np.count_nonzero(cells.units.varies))
    settings = []
    for fits in cells.kinds:
        kept_columns: float = varying
        if isinstance(fits, LinearFits) and not isinstance(fits.kind, DenseKind):
            kept_columns = fits.inclusion.sum()
        settings += fits.kind.nearest_settings(cells.trait, kept_columns)
    return settings
