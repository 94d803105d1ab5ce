"""Running the steps for a run's folds, and summing what each wave of replicates gives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tarp_gpu.backends.base import Replicates
from tarp_gpu.backends.ranges import stage
from tarp_gpu.method.model import Model
from tarp_gpu.method.predictive import HeldOut, Predictive
from tarp_gpu.method.replicates.assembly import FinalFit, ScreenedBatch, assemble
from tarp_gpu.method.replicates.averaging import EXTRA_MOMENTS, Forecast, mixture, moments
from tarp_gpu.method.replicates.conjugate import GaussianPosterior
from tarp_gpu.method.replicates.ensemble import Batch, Ensemble
from tarp_gpu.method.replicates.posterior import Posterior, Solved, solve
from tarp_gpu.method.replicates.run import Run
from tarp_gpu.method.replicates.screening import Screen
from tarp_gpu.method.replicates.waves import Level, Wave, project
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.base import Array


@dataclass(frozen=True)
class _HeldOutForecast:
    """What B replicates predict for the rows that their folds hold out, under C settings."""

    folds: np.ndarray  # (B,)
    shares: np.ndarray  # (B,): each one's part in the average of its fold
    settings: np.ndarray  # (C,)
    forecast: Forecast


@dataclass(frozen=True)
class _Outcome:
    """Of one batch. It lists the replicates of final fits first, and may have none of either."""

    forecasts: list[_HeldOutForecast]
    final: Batch | None = None
    theta: Array = None  # (B, T, c + M) of `final`, times each one's part in its model


class Collector:
    """The sums over a run's replicates, on the host."""

    def __init__(self, run: Run) -> None:
        self.run = run
        folds = run.folds
        responses = folds.y.shape[1]
        most_held_out = folds.padded_tests.shape[1]
        self.moments = np.zeros(
            (len(folds), len(run.settings), responses + EXTRA_MOMENTS, most_held_out)
        )
        self.coef = np.zeros((run.n_traits, responses, len(run.x.indices)))
        self.fixed_coef = np.zeros((run.n_traits, responses, folds.fixed.shape[1]))
        self.batches: list[list[ScreenedBatch]] = [[] for _ in folds.traits]
        self.host_screens: dict[Screen, Screen] = {}  # by the run's own, which may be on a device
        self.units: list[np.ndarray] = []  # the columns' means and inverse sds (traits, K)

    def train(self, which: range, weights: np.ndarray, tick: Callable[[int], object]) -> None:
        """Fit the folds `which`, for the settings that have some of the weights (traits, C)."""
        settings = np.flatnonzero(weights.any(axis=0)).tolist()
        for wave in project(self.run, which, settings):
            self._train_wave(wave, weights, tick)
            del wave  # or two waves would be in memory at once

    def held_out(self, trait: int) -> HeldOut | None:
        """Every setting's out-of-fold predictions of the run's trait, if it has any splits."""
        folds = self.run.folds
        split_folds = np.flatnonzero(folds.owners == trait)[1:]  # the first is the final fit
        if len(split_folds) == 0:
            return None
        tests = [folds.tests[fold] for fold in split_folds]
        pieces = [
            mixture(self.moments[fold, :, :, : len(test)], folds.units[fold])
            for fold, test in zip(split_folds, tests, strict=True)
        ]
        problem = self.run.problem
        number = folds.traits[trait]
        joined = Predictive.joined(pieces)
        cells = Predictive(joined.mean[None], joined.variance[None], joined.spread[None])
        return HeldOut.of(tests, problem.y[number, None], problem.weights[number], cells)

    def model(self, trait: int, weights: np.ndarray) -> Model[Ensemble]:
        """Of the run's trait, whose final fit was trained with these weights (C,)."""
        mean, inverse_sd = self.units
        screens = {
            number: self.host_screens[self.run.screens[number]]
            for number in np.flatnonzero(weights).tolist()
        }
        final_fit = FinalFit(
            coef=self.coef[trait],
            fixed_coef=self.fixed_coef[trait],
            mean=mean[trait],
            inverse_sd=inverse_sd[trait],
            screens=screens,
            batches=self.batches[trait],
        )
        return assemble(self.run, trait, final_fit, weights)

    def _train_wave(self, wave: Wave, weights: np.ndarray, tick: Callable[[int], object]) -> None:
        run = self.run
        level = wave.level

        def solve_batch(place: int) -> _Outcome:
            solved = solve(run, level, wave.batches[place], wave.features[place])
            return _outcome(run, level, solved, weights)

        outcomes = []
        with stage("solve"):
            solving = run.backend.map(solve_batch, range(len(wave.batches)))
            for batch, outcome in zip(wave.batches, solving, strict=True):
                outcomes.append(outcome)
                tick(len(level.settings) * int(_copies(run, level, batch).sum()))

        self._add(level, outcomes)

    def _add(self, level: Level, outcomes: Sequence[_Outcome]) -> None:
        run = self.run
        finals = [outcome.final for outcome in outcomes if outcome.final is not None]
        thetas = [outcome.theta for outcome in outcomes if outcome.theta is not None]
        n_fixed = run.folds.fixed.shape[1]

        coef = 0.0
        if thetas:
            with stage("back_project"):
                coef = _back_project(run, level, finals, thetas)
        fixed_thetas = [theta[:, :, :n_fixed] for theta in thetas if n_fixed > 0]
        forecasts = [forecast for outcome in outcomes for forecast in outcome.forecasts]
        screen = self.host_screens.get(level.screen, level.screen) if finals else None
        units = self.units
        if finals and not units:
            units = [run.x.mean[: run.n_traits], run.x.inverse_sd[: run.n_traits]]
        # All that the host needs of a wave takes one wait.
        finals, fixed_thetas, coef, forecasts, screen, self.units = to_host(
            run.backend, (finals, fixed_thetas, coef, forecasts, screen, units)
        )

        if screen is not None:
            self.host_screens[level.screen] = screen
            self.coef += coef
        for batch, fixed_theta in zip(finals, fixed_thetas, strict=False):
            np.add.at(self.fixed_coef, batch.replicates.folds, fixed_theta)
        for forecast in forecasts:
            self._add_forecast(forecast)
        for batch in finals:
            screen = self.host_screens[level.screen]
            traits = batch.replicates.folds  # increasing. A final fit's fold is its trait
            for trait in np.unique(traits):
                start, stop = np.searchsorted(traits, [trait, trait + 1])
                of_trait = _trimmed(batch, slice(start, stop))
                self.batches[trait].append(ScreenedBatch(screen, of_trait))

    def _add_forecast(self, held_out: _HeldOutForecast) -> None:
        terms = moments(held_out.forecast)
        folds = np.unique(held_out.folds)
        shares = (held_out.folds == folds[:, None]) * held_out.shares  # (folds, B)
        sums = shares @ terms.reshape(len(terms), -1)
        self.moments[folds[:, None], held_out.settings] += sums.reshape(-1, *terms.shape[1:])


def _outcome(run: Run, level: Level, solved: Solved, weights: np.ndarray) -> _Outcome:
    """What is needed of a solved batch, without its design. It may run on any thread."""
    n_final = int(np.count_nonzero(solved.replicates.folds < run.n_traits))
    forecasts = []
    if n_final < len(solved.replicates):
        forecasts = _held_out_forecasts(run, level, solved[n_final:])
    if n_final == 0:
        return _Outcome(forecasts)

    final = solved[:n_final]
    theta = _weighted_theta(run, level, final, weights)
    posteriors = final.posteriors
    if not run.keeps_factors:
        posteriors = [_without_factor(posterior) for posterior in posteriors]
    batch = Batch(
        projection=level.projection,
        bits=None,  # they are known once the model's columns are
        replicates=final.replicates,
        copies=int(_copies(run, level, final.replicates)[0]),
        basis=final.basis,
        posteriors=posteriors,
    )
    return _Outcome(forecasts, final=batch, theta=theta)


def _held_out_forecasts(run: Run, level: Level, solved: Solved) -> list[_HeldOutForecast]:
    folds = solved.replicates.folds
    shares = _shares(run, level, solved.replicates)
    forecasts = []
    for posterior in solved.posteriors:
        forecast = posterior.predict(run.backend, solved.design, run.folds.padded_tests[folds])
        forecasts.append(
            _HeldOutForecast(
                folds=folds, shares=shares, settings=posterior.cells, forecast=forecast
            )
        )
    return forecasts


def _weighted_theta(run: Run, level: Level, final: Solved, weights: np.ndarray) -> Array:
    """(B, T, c + M): each replicate's part in its model's theta, or None without posteriors."""
    order = final.design.shape[1]
    shares = _shares(run, level, final.replicates)
    total = None
    for posterior in final.posteriors:
        setting_weights = weights[final.replicates.folds][:, posterior.cells]
        theta = posterior.theta(run.backend, setting_weights * shares[:, None])
        count, responses, length = theta.shape  # a posterior may not use all of the design
        if total is None and length == order:
            total = theta
            continue
        if total is None:
            total = run.backend.xp.zeros((count, responses, order))
        total[:, :, :length] += theta
    return total


def _back_project(
    run: Run, level: Level, finals: Sequence[Batch], thetas: Sequence[Array]
) -> Array:
    """(traits, T, K): each trait's sum of R' theta."""
    n_fixed = run.folds.fixed.shape[1]
    coefficients = []
    for batch, theta in zip(finals, thetas, strict=True):
        of_z = theta[:, :, n_fixed:]
        coefficients.append(of_z if batch.basis is None else of_z @ batch.basis)
    batches = [batch.replicates for batch in finals]
    bits = level.screen.bits
    return level.projection.back_project(run.x, bits, batches, coefficients, run.n_traits)


def _copies(run: Run, level: Level, batch: Replicates) -> np.ndarray:
    """(B,): how many of its fold's replicates each one stands for."""
    return run.folds.n_replicates[batch.folds] if level.alone else np.ones(len(batch))


def _shares(run: Run, level: Level, batch: Replicates) -> np.ndarray:
    """(B,): each replicate's part in the average of its fold."""
    return _copies(run, level, batch) / run.folds.n_replicates[batch.folds]


def _without_factor(posterior: Posterior) -> Posterior:
    # Only a fit of several traits drops its factors, and only the Gaussian family has several.
    assert isinstance(posterior, GaussianPosterior)
    return replace(posterior, factor=None)


def _trimmed(batch: Batch, replicates: slice) -> Batch:
    """Some of a batch's replicates, without the padding that the others needed."""
    return replace(
        batch,
        replicates=batch.replicates[replicates],
        basis=None if batch.basis is None else batch.basis[replicates],
        posteriors=[posterior[replicates].trimmed() for posterior in batch.posteriors],
    )
