"""The paper's own "rp" replicates, drawn from each fold's marginal shortlist."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from tarp_gpu.backends import stream
from tarp_gpu.backends.base import Backend, Drawn, Replicates, Tile, unpack
from tarp_gpu.backends.ranges import stage
from tarp_gpu.method.folds import Folds
from tarp_gpu.method.replicates.projection import replicates_of
from tarp_gpu.method.replicates.settings import Setting
from tarp_gpu.method.sweep import constants
from tarp_gpu.method.sweep.designs import Fit, of_features
from tarp_gpu.method.sweep.fold_batch import FoldBatch
from tarp_gpu.method.sweep.kinds.base import LinearFits, SelfFittingKind
from tarp_gpu.method.sweep.race import Trial
from tarp_gpu.method.sweep.shortlists import Shortlist, Shortlists
from tarp_gpu.method.sweep.solvers import cholesky
from tarp_gpu.method.sweep.targets import Targets
from tarp_gpu.method.sweep.trait import Trait
from tarp_gpu.runtime.budget import waves
from tarp_gpu.runtime.progress import Meter
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.base import Array


class Paper(SelfFittingKind):
    def nearest_settings(self, trait: Trait, kept_columns: float) -> list[Setting]:
        return [self._setting(trait)]

    def fit(
        self,
        backend: Backend,
        traits: Sequence[Trait],
        shortlists: Sequence[Shortlists],
        x: Tile,
        trials: Sequence[Trial],
    ) -> list[LinearFits]:
        first = traits[0]
        count = len(traits)
        seed = first.problem.seed
        setting = self._setting(first)
        folds = _with_replicates(first)
        targets = Targets.as_folds([trait.targets for trait in traits])

        delta = setting.deltas(folds.sizes, first.problem.source.shape[1])[0]
        qs = [lists.marginal.tapered(delta) for lists in shortlists]
        drawn = [
            _draw(x, lists.marginal, q, folds, seed)
            for lists, q in zip(shortlists, qs, strict=True)
        ]
        of_one = replicates_of(folds, range(len(folds)), [setting], False, seed, len(x.columns))
        replicates = _for_each_trait(of_one, drawn)
        bits = backend.asarray(np.concatenate([draws.bits for draws in drawn]))

        counts = folds.n_replicates.repeat(count)[:, None, None, None]
        is_tried = (replicates.folds // count == 1) & trials[0].is_held
        _, fitted = self._sums(backend, targets, count, x, bits, replicates[is_tried])
        are_lost = np.array(
            [
                trial.is_held and trial.is_lost((fitted / counts)[number::count])
                for number, trial in enumerate(trials)
            ]
        )
        others = replicates[~is_tried & ~are_lost[replicates.folds % count]]
        coef, of_others = self._sums(backend, targets, count, x, bits, others)
        fitted = (fitted + of_others) / counts

        fits = []
        for number, lists in enumerate(shortlists):
            listed = lists.marginal.columns[0]
            fits.append(
                LinearFits(
                    kind=self,
                    fitted=fitted[number::count],
                    is_dropped=are_lost[[number]],
                    has_one_fold=bool(are_lost[number]),
                    columns=listed,
                    coef=coef[None, number][..., x.positions_of(listed)] / counts[0],
                    inclusion=qs[number][0],
                )
            )
        return fits

    def _sums(
        self,
        backend: Backend,
        targets: Targets,
        count: int,  # G, of the traits
        x: Tile,
        bits: Array,
        replicates: Replicates,
    ) -> Fit:
        """Over some replicates: coefficients (G, T, K) on all rows, and fitted (F G, 1, T, n)."""
        width, n = x.values.shape
        responses = targets.y.shape[1]
        fitted = np.zeros((len(targets), responses, n))
        coef = np.zeros((count, responses, width))
        if not len(replicates):
            return Fit(coef, fitted[:, None])
        for batches in waves(backend, replicates, replicates.order, n, responses):
            with stage("project"):
                in_one_unit = [replace(batch, folds=0 * batch.folds) for batch in batches]
                features = backend.project(x, bits, in_one_unit)
            with stage("solve"):
                solve = partial(self._solve, backend, targets)
                solved = backend.map(solve, zip(batches, features, strict=True))
                thetas, wave_fitted = zip(*solved, strict=True)
            wave_coef = _back_project(backend, x, bits, batches, thetas, count)
            wave_fitted, wave_coef = to_host(backend, (wave_fitted, wave_coef))
            coef += wave_coef
            for batch, values in zip(batches, wave_fitted, strict=True):
                np.add.at(fitted, batch.folds, values)
        return Fit(coef, fitted[:, None])

    def _setting(self, trait: Trait) -> Setting:
        """The paper's defaults for all rows, which every fold uses, with m capped."""
        (penalty,) = self.cells.penalties
        defaults = Setting(
            projection="rp",
            delta=None,
            screening="correlation",
            dimension=None,
            psi=trait.options.psi,
            prior_scale=penalty**-0.5,
        )
        lowest, highest = defaults.dimension_range(trait.folds.sizes, trait.problem.source.shape[1])
        cap = constants.PAPER_LARGEST_DIMENSION
        return replace(defaults, dimension=(min(int(lowest[0]), cap), min(int(highest[0]), cap)))

    def _solve(
        self, backend: Backend, targets: Targets, projected: tuple[Replicates, Array]
    ) -> Fit:
        """Each replicate's theta (B, T, M) and fitted values (B, T, n)."""
        batch, z = projected
        # Each of m features sums the kept columns, with a variance of about 1 for each.
        total_variance = batch.sizes * batch.dims
        folds = FoldBatch(backend, targets[batch.folds], Meter.unseen(), False, total_variance)
        system = of_features(folds, z, batch.dims)
        return cholesky.solve(folds, system, np.array(self.cells.penalties))


def _for_each_trait(replicates: Replicates, drawn: Sequence[Drawn]) -> Replicates:
    """One trait's replicates again for each, by fold, in the order of `Targets.as_folds`."""
    count = len(drawn)
    traits = np.arange(count).repeat(len(replicates))
    copies = replicates[np.tile(np.arange(len(replicates)), count)]
    slots = copies.slots + traits * len(drawn[0].sizes)
    sizes = np.concatenate([draws.sizes for draws in drawn])[slots]
    folds = copies.folds * count + traits
    return replace(copies, folds=folds, slots=slots, sizes=sizes)[np.argsort(folds, kind="stable")]


def _with_replicates(trait: Trait) -> Folds:
    """The trait's folds, with this kind's number of replicates in each."""
    wanted = trait.problem.n_replicates
    counts = np.full(len(trait.folds), min(wanted, constants.PAPER_FOLD_REPLICATES))
    counts[0] = min(wanted, constants.PAPER_REPLICATES)
    return replace(trait.folds, n_replicates=counts)


def _draw(x: Tile, shortlist: Shortlist, q: np.ndarray, folds: Folds, seed: int) -> Drawn:
    """The inclusion bits. The lists are short, and already on the host."""
    first_words = folds.first_slots // stream.GROUP
    bits = np.zeros((first_words[-1], len(x.columns)), dtype=np.uint32)
    sizes = []
    for fold, count in enumerate(folds.n_replicates.tolist()):
        keys = stream.keys(seed, stream.Purpose.SCREEN, stream.groups(count))
        drawn = stream.inclusion_bits(keys, shortlist.columns[fold], q[fold], count)
        positions = x.positions_of(shortlist.columns[fold])
        bits[first_words[fold] : first_words[fold + 1], positions] = drawn
        sizes.append(unpack(np, drawn, np.arange(stream.GROUP * len(drawn))).sum(axis=1))
    return Drawn(x.columns, bits, np.concatenate(sizes))


def _back_project(
    backend: Backend,
    tile: Tile,
    bits: Array,
    batches: Sequence[Replicates],
    thetas: Sequence[Array],
    traits: int,
) -> Array:
    """(traits, T, K): the sum of R' theta over the replicates on all rows, which come first."""
    on_all_rows = []
    their_thetas = []
    for batch, theta in zip(batches, thetas, strict=True):
        count = np.count_nonzero(batch.folds < traits)
        if count:
            on_all_rows.append(batch[:count])
            their_thetas.append(theta[:count])
    if not on_all_rows:
        return 0.0
    with stage("back_project"):
        return backend.back_project(tile.columns, bits, on_all_rows, their_thetas, traits)


KIND = Paper
