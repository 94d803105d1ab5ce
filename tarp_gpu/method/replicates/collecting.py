"""Running the steps for a set of folds, and collecting their predictions and their models."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tarp_gpu.backends.base import Replicates
from tarp_gpu.backends.ranges import stage
from tarp_gpu.backends.stream import GROUP
from tarp_gpu.method.folds import Folds
from tarp_gpu.method.model import Linear, Model
from tarp_gpu.method.predictive import HeldOut, Predictive
from tarp_gpu.method.problem import Problem
from tarp_gpu.method.replicates import averaging
from tarp_gpu.method.replicates.ensemble import Batch, Ensemble
from tarp_gpu.method.replicates.posterior import solve
from tarp_gpu.method.replicates.projection import Projected, project
from tarp_gpu.method.replicates.screening import Screen
from tarp_gpu.method.replicates.settings import Setting
from tarp_gpu.runtime.tiles import Columns
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.base import Array

Forecast = tuple[np.ndarray, np.ndarray, np.ndarray, Array, Array]  # folds, shares, cells, moments


class Collector:
    """A batch lists each trait's own replicates first, then those that predict held-out rows."""

    def __init__(
        self,
        problem: Problem,
        folds: Folds,
        x: Columns,
        settings: Sequence[Setting],
        screens: Sequence[Screen],
        is_sweep: bool,
        keeps_factors: bool,
    ) -> None:
        self.problem, self.folds, self.x, self.backend = problem, folds, x, x.backend
        self.settings, self.screens = dict(enumerate(settings)), list(screens)
        self.is_sweep, self.keeps_factors = is_sweep, keeps_factors
        self.traits, (_, responses, _) = len(folds.traits), folds.y.shape
        width = folds.padded_tests.shape[1]
        self.averages = np.zeros((len(folds), len(settings), responses + 2, width))
        self.coef = np.zeros((self.traits, responses, len(x.indices)))
        self.fixed_coef = np.zeros((self.traits, responses, folds.fixed.shape[1]))
        self.batches: list[list[tuple[int, Batch]]] = [[] for _ in folds.traits]  # with a cell
        self.on_host: dict[Screen, Screen] = {}
        self.units: list[np.ndarray] = []  # of the kept columns, for each trait

    def train(self, which: range, weights: np.ndarray, tick: Callable[[int], object]) -> None:
        """Fit these folds, for the cells that have some of the weights (traits, C)."""
        chosen = np.flatnonzero(weights.any(axis=0)).tolist()
        cells = {cell: (self.settings[cell], self.screens[cell]) for cell in chosen}
        seed, p = self.problem.seed, self.problem.source.shape[1]
        for projected in project(self.x, self.folds, which, cells, seed, p):
            self._train_wave(projected, weights, tick)
            del projected  # or two waves would be in memory at once

    def held_out(self, trait: int) -> HeldOut | None:
        own, number = np.flatnonzero(self.folds.owners == trait)[1:], self.folds.traits[trait]
        tests = [self.folds.tests[fold] for fold in own]
        if not tests:
            return None
        pieces = [
            averaging.mixture(self.averages[fold, :, :, : len(test)], self.folds.units[fold])
            for fold, test in zip(own, tests, strict=True)
        ]
        y, weights = self.problem.y[number], self.problem.weights[number]
        return HeldOut.of(tests, y, weights, Predictive.joined(pieces))

    def models(self, weights: np.ndarray) -> list[Model]:
        return [self._model(trait, own) for trait, own in enumerate(weights)]

    def _train_wave(
        self, projected: Projected, weights: np.ndarray, tick: Callable[[int], object]
    ) -> None:
        solved = []
        with stage("solve"):
            numbers = range(len(projected.batches))
            found = self.backend.map(partial(self._solve, projected, weights), numbers)
            for batch, outcome in zip(projected.batches, found, strict=True):
                solved.append(outcome)
                tick(len(projected.cells) * int(self._copies(projected, batch).sum()))
        self._collect(projected, *zip(*solved, strict=True))

    def _copies(self, projected: Projected, batch: Replicates) -> np.ndarray:
        return self.folds.n_replicates[batch.folds] if projected.alone else np.ones(len(batch))

    def _solve(
        self, projected: Projected, weights: np.ndarray, number: int
    ) -> tuple[Batch | None, Array, list[Forecast]]:
        """One batch's part of the models with its thetas, and its forecasts. On any thread."""
        backend, folds, batch = self.backend, self.folds, projected.batches[number]
        basis, design, posteriors = solve(
            backend, self.problem, folds, self.settings, projected, number, self.is_sweep
        )
        shares = self._copies(projected, batch) / folds.n_replicates[batch.folds]
        count = int(np.count_nonzero(batch.folds < self.traits))
        own, rest = slice(0, count), slice(count, None)
        forecasts = []
        for posterior in posteriors if count < len(batch) else ():
            found = posterior[rest].predict(
                backend, design[rest], folds.padded_tests[batch.folds[rest]]
            )
            forecasts.append((batch.folds[rest], shares[rest], posterior.cells, *found))
        if not count:
            return None, None, forecasts

        posteriors, theta = [posterior[own] for posterior in posteriors], None
        for posterior in posteriors:
            cells = weights[batch.folds[own]][:, posterior.cells]
            term = posterior.theta(backend, cells * shares[own, None])
            if theta is None and term.shape[2] == design.shape[1]:
                theta = term
                continue
            if theta is None:
                theta = backend.xp.zeros((*term.shape[:2], design.shape[1]))
            theta[:, :, : term.shape[2]] += term
        if not self.keeps_factors:
            posteriors = [posterior.without_factor() for posterior in posteriors]
        copies, basis = (
            int(self._copies(projected, batch)[0]),
            None if basis is None else basis[own],
        )
        part = Batch(projected.projection, None, batch[own], copies, basis, posteriors)
        return part, theta, forecasts

    def _collect(self, projected: Projected, *solved: Sequence[Any]) -> None:
        """Project the thetas back, and bring all to the host with one wait."""
        parts, thetas = ([item for item in items if item is not None] for items in solved[:2])
        fixed, coef = self.fixed_coef.shape[2], None
        extras: dict[str, Any] = {}
        if thetas:
            with stage("back_project"):
                coef = self._back_project(
                    projected, parts, [theta[:, :, fixed:] for theta in thetas]
                )
        if parts and projected.screen not in self.on_host:
            extras["screen"] = projected.screen
        if parts and not self.units:
            extras["units"] = [self.x.mean[: self.traits], self.x.weight[: self.traits]]
        leads = [theta[:, :, :fixed] for theta in thetas if fixed]
        parts, leads, coef, forecasts, extras = to_host(
            self.backend, (parts, leads, coef, list(solved[2]), extras)
        )
        self.units = extras.get("units", self.units)
        if "screen" in extras:
            self.on_host[projected.screen] = extras["screen"]

        if coef is not None:
            self.coef += coef
        for part, lead in zip(parts, leads, strict=False):
            np.add.at(self.fixed_coef, part.replicates.folds, lead)
        for part in parts:
            for trait in np.unique(part.replicates.folds):
                span = slice(*np.searchsorted(part.replicates.folds, [trait, trait + 1]))
                self.batches[trait].append((projected.cells[0], _take(part, span)))
        for owners, shares, cells, locations, variances in (f for own in forecasts for f in own):
            terms, labels = (
                averaging.moments(averaging.Forecast(locations, variances)),
                np.unique(owners),
            )
            sums = ((owners == labels[:, None]) * shares) @ terms.reshape(len(terms), -1)
            self.averages[labels[:, None], cells] += sums.reshape(-1, *terms.shape[1:])

    def _back_project(
        self, projected: Projected, parts: Sequence[Batch], thetas: Sequence[Array]
    ) -> Array:
        coefficients = [
            theta if part.basis is None else theta @ part.basis
            for part, theta in zip(parts, thetas, strict=True)
        ]
        batches, bits = [part.replicates for part in parts], projected.screen.bits
        return projected.projection.back_project(self.x, bits, batches, coefficients, self.traits)

    def _model(self, trait: int, weights: np.ndarray) -> Model:
        """One trait's share, without the cells and the columns that it does not use."""
        folds, chosen = self.folds, np.flatnonzero(weights)
        screens = {cell: self.on_host[self.screens[cell]] for cell in chosen}
        first, last = folds.first_slots[trait : trait + 2]
        words = {screen: screen.bits[first // GROUP : last // GROUP] for screen in screens.values()}
        used = np.flatnonzero(np.concatenate(list(words.values())).any(axis=0))
        words = {screen: bits.take(used, axis=1) for screen, bits in words.items()}

        batches = []
        for cell, batch in self.batches[trait]:
            posteriors, own = (
                [p for p in batch.posteriors if weights[p.cells].any()],
                batch.replicates,
            )
            if posteriors or not batch.posteriors:
                own = replace(own, folds=np.zeros_like(own.folds), slots=own.slots - first)
                bits = words[self.on_host[self.screens[cell]]]
                batches.append(replace(batch, bits=bits, replicates=own, posteriors=posteriors))

        mean, weight = (values[trait, used] for values in self.units)
        units, p = folds.units[trait], self.problem.source.shape[1]
        coef, columns = self.coef[trait][:, used], self.x.indices[used]
        linear = Linear.of(coef, self.fixed_coef[trait], columns, mean, weight, units, p)
        shares = {s: sum(weights[cell] for cell in chosen if screens[cell] is s) for s in words}
        q = np.empty(p)

        def average(span: slice) -> None:
            q[span] = sum(share * s.probabilities(trait, span) for s, share in shares.items())

        list(self.backend.map(average, self.backend.spans(p, 32)))
        delta = self.settings[int(weights.argmax())].deltas(folds.sizes[trait : trait + 1], p)
        ensemble = Ensemble(weight, units, batches, self.problem.n_replicates)
        family = self.problem.family
        df = None if family is None else family.df(float(folds.sizes[trait]))
        return Model(linear, ensemble, weights, q, float(delta[0]), df=df)


def _take(part: Batch, span: slice) -> Batch:
    basis = None if part.basis is None else part.basis[span]
    posteriors = [posterior[span].trimmed() for posterior in part.posteriors]
    return replace(part, replicates=part.replicates[span], basis=basis, posteriors=posteriors)
