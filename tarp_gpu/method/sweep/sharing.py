"""Traits that learn from each other, once each has been fitted alone on the same folds.

A trait first borrows from what the others' models say beyond its own. Then `conditioning.py` learns
how the errors that are left go together. The problem's last splits are those that all traits share.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from tarp_gpu.method import conditioning, constants
from tarp_gpu.method.model import Linear, Model, Sharing
from tarp_gpu.method.predictive import HeldOut, Predictive
from tarp_gpu.method.problem import Problem
from tarp_gpu.method.standardising import reciprocal
from tarp_gpu.method.sweep.stack import Stack
from tarp_gpu.sources.base import union

_BLOCKS = 5
_MIXING_STEPS = 5  # of EM, for how many of the traits have each prior variance


def everywhere(stack: Stack) -> np.ndarray:
    """(B, 3, n), also for the rows that lack the trait: the model's predictions, the features'
    part in those, and that part in the fold that holds each row out, or NaN if none does.
    """
    batch, held_out = stack.batch, stack.held_out
    fitted = np.concatenate([fits.fitted for fits in stack.cells.values()], axis=2)
    every = np.arange(held_out.n)

    def predictions(fold: int, judge: int, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own = np.einsum("bc,bctn->btn", stack.weights[:, judge], fitted[:, fold])[:, None]
        whole, null = (batch.predictions(part, fold, rows)[:, 0, 0] for part in (own, 0 * own))
        return whole, whole - null

    final, unseen = predictions(0, 0, every)
    totals, counts = np.zeros(final.shape), np.zeros(held_out.n)
    blocks, fold = held_out.blocks(), 0
    for _, test in batch.problem.splits[-1]:
        own = test[batch.weights[test] > 0]
        if fold + 1 < len(batch.folds) and np.array_equal(own, batch.folds.tests[fold + 1]):
            fold += 1
            totals[:, test] += predictions(fold, 1 + blocks[held_out.fold == fold - 1][0], test)[1]
        else:  # the trait has none of these rows, so its model never saw them
            totals[:, test] += unseen[:, test]
        counts[test] += 1
    return np.stack([final, unseen, totals / np.where(counts > 0, counts, np.nan)], axis=1)


def shared(problem: Problem, models: Sequence[Model], predicted: np.ndarray) -> list[Model]:
    """From each trait's model, and its `everywhere`."""
    y, (final, unseen, parts) = problem.y[:, 0], predicted.swapaxes(0, 1)
    honest = np.array([model.out_of_fold for model in models])[:, 0]
    weights = problem.weights * ~np.isnan(honest)
    n = y.shape[1]
    blocks = np.arange(n) % _BLOCKS
    if len(problem.splits[-1]) > 1:
        for block, (_, test) in reversed(list(enumerate(problem.splits[-1]))):
            blocks[test] = block % _BLOCKS

    parts = np.nan_to_num(parts)
    loans, offsets, by_row = _borrow(parts, np.nan_to_num(y - honest), weights, blocks)
    honest += by_row
    final += loans @ np.where(problem.weights > 0, parts, unseen) + offsets[:, None]
    alone = [model.loss or 0.0 for model in models]
    models = _with_loans(problem, models, loans, offsets)
    assert problem.family is not None
    for trait, model in enumerate(models):
        rows = np.flatnonzero(weights[trait])
        variance = np.asarray(model.out_of_fold_variance)[None, None, rows]
        cells = Predictive(honest[None, None, None, trait, rows], variance, np.sqrt(variance))
        held_out = HeldOut.of([rows], problem.y[[trait]], weights[trait], cells)
        (models[trait],) = problem.family.calibrate([model], held_out)

    sds = np.sqrt([[model.loss or 0.0] for model in models])
    errors = ((y - honest) / np.where(sds > 0, sds, np.nan)).T
    row_weights = problem.row_weights / problem.row_weights.mean()
    correlations, stretch = conditioning.learn(errors, row_weights, blocks)
    shifts, _ = conditioning.conditioned(correlations, errors)
    completed = np.where(problem.weights > 0, y, final + sds * shifts.T)
    return [
        replace(
            model,
            sharing=Sharing(correlations[trait], sds.item(trait), stretch, alone[trait]),
            completed=completed[trait],
        )
        for trait, model in enumerate(models)
    ]


def _borrow(
    parts: np.ndarray, errors: np.ndarray, weights: np.ndarray, blocks: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Ridge regressions of each trait's errors (t, n) on the others' parts, less its own.

    They give the loans (t, t) and constants (t,), and what those add (t, n) to each row when they
    are learnt without its block.
    """
    t = len(parts)
    sizes = weights.sum(axis=1)
    noises = (weights * errors**2).sum(axis=1) / sizes
    sds = np.sqrt(noises + (weights * parts**2).sum(axis=1) / sizes)
    z = parts * reciprocal(sds)[:, None]
    directions = np.linalg.svd(z, full_matrices=False)[0][:, : constants.BORROWED_DIRECTIONS].T
    scores = directions @ z
    in_blocks = [np.flatnonzero(blocks == block) for block in range(_BLOCKS)]

    def beyond_its_own(trait: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The scores (r, n), which are `combinations` (r, t) of z less their `means`."""
        shares = weights[trait] / sizes[trait]
        own = z[trait] - z[trait] @ shares
        slopes = scores @ (shares * own) * reciprocal(np.array(shares @ own**2))
        combinations = directions - np.outer(slopes, np.arange(t) == trait)
        values = scores - np.outer(slopes, z[trait])
        means = values @ shares
        return values - means[:, None], combinations, means

    grams = np.zeros((t, 1 + _BLOCKS, len(scores), len(scores)))
    sides = np.zeros(grams.shape[:3])
    for trait in np.flatnonzero(noises).tolist():
        values = beyond_its_own(trait)[0]
        weighted = values * weights[trait] * (sds[trait] ** 2 / noises[trait])
        for judge, rows in enumerate(in_blocks, 1):
            grams[trait, judge] = -weighted[:, rows] @ values[:, rows].T
            sides[trait, judge] = -weighted[:, rows] @ errors[trait, rows] / sds[trait]
    for sums in grams, sides:
        sums -= sums.sum(axis=1, keepdims=True)

    # The prior variance is averaged over, with the odds that the traits between them support.
    eigenvalues, vectors = np.linalg.eigh(grams)
    sides = (sides[:, :, None] @ vectors)[:, :, 0]
    variances = np.array(constants.BORROWING_VARIANCES)[:, None, None, None] / t
    spreads = 1 + variances * np.maximum(eigenvalues, 0)
    evidence = (variances / spreads * sides**2 - np.log(spreads)).sum(axis=3) / 2
    chances = softmax(evidence, axis=0)
    for _ in range(_MIXING_STEPS):
        chances = softmax(evidence + np.log(chances.mean(axis=1, keepdims=True) + 1e-9), axis=0)
    turned = (chances[..., None] * variances / spreads).sum(axis=0) * sides
    coef = (vectors @ turned[..., None])[..., 0] * sds[:, None, None]

    loans, offsets, by_row = np.zeros((t, t)), np.zeros(t), np.zeros(errors.shape)
    for trait in range(t):
        values, combinations, means = beyond_its_own(trait)
        loans[trait] = coef[trait, 0] @ combinations * reciprocal(sds)
        offsets[trait] = -coef[trait, 0] @ means
        by_row[trait] = (coef[trait, 1 + blocks] * values.T).sum(axis=1)
    return loans, offsets, by_row


def _with_loans(
    problem: Problem, models: Sequence[Model], loans: np.ndarray, offsets: np.ndarray
) -> list[Model]:
    """Each model then has every column that any has. Its own keep their means and bounds."""
    columns = union([model.linear.columns for model in models])
    coef = np.zeros((len(models), len(columns)))
    units = np.zeros((3, len(columns)))  # any trait's mean, sd and radius
    fixed = np.zeros((len(models), 1 + len(problem.covariates)))  # of the features' parts
    places = [np.searchsorted(columns, model.linear.columns) for model in models]
    for trait, model in enumerate(models):
        linear, alone = model.linear, model.covariates_alone
        assert model.profile is not None
        coef[trait, places[trait]] = linear.coef[0]
        units[:, places[trait]] = linear.mean, model.profile.bounds.sd, model.profile.bounds.radius
        mean = np.average(problem.y[trait], axis=1, weights=problem.weights[trait])
        fixed[trait] = np.r_[linear.intercept, linear.covariate_coef[0]]
        fixed[trait] -= np.r_[alone.intercept, alone.coef[0]] if alone else mean
    coef += loans @ coef
    fixed = loans @ fixed

    borrowing = []
    for trait, model in enumerate(models):
        linear, profile = model.linear, model.profile
        assert profile is not None
        own = units.copy()
        own[:, places[trait]] = linear.mean, profile.bounds.sd, profile.bounds.radius
        intercept = linear.intercept + fixed[trait, 0] + offsets[trait]
        linear = Linear(
            coef[[trait]], intercept, linear.covariate_coef + fixed[trait, 1:], columns, own[0]
        )
        bounds = replace(profile.bounds, sd=own[1], radius=own[2])
        profile = replace(profile, bounds=bounds, watched=places[trait][profile.watched])
        borrowing.append(replace(model, linear=linear, profile=profile))
    return borrowing
