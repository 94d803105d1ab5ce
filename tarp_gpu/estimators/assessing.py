"""`assess`: the whole procedure, validated on rows that it never saw, and a permutation test."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.model_selection import PredefinedSplit

from tarp_gpu.backends import open_backend
from tarp_gpu.estimators import parameters
from tarp_gpu.estimators.predictors import Predictor
from tarp_gpu.inputs import Split, Study, make_folds
from tarp_gpu.inputs.folds.base import as_codes
from tarp_gpu.inputs.folds.sharing import SharingRules
from tarp_gpu.method import constants
from tarp_gpu.method.families import logistic
from tarp_gpu.method.sweep.effort import sweep_workload
from tarp_gpu.method.sweep.permutations import p_value, shuffles
from tarp_gpu.report.evidence import Evidence
from tarp_gpu.report.outcomes import Classes, Outcome, Predicted, Survival, Trial
from tarp_gpu.runtime.limits import require_count, require_memory
from tarp_gpu.runtime.progress import progress

_FEWEST_GROUPS = 3  # one to hold out, and two for the folds inside


def assess(
    estimator: Any,
    X: Any,
    y: Any,
    repeats: int = 5,
    permutations: int = 0,
    random_state: parameters.RandomState = None,
    **given: Any,
) -> Evidence:
    """How well an estimator does on new samples like these, and whether that could be chance.

    Each of five folds is predicted by a fit on the others, which tunes and calibrates itself. That
    is repeated with other folds. `permutations` shuffles of y give `p_value`. The other keywords
    are `fit`'s. The estimator is not changed.
    """
    if not isinstance(estimator, Predictor):
        raise ValueError(f"assess takes one of tarp_gpu's predictors, not {estimator!r}.")
    if unknown := set(given) - {"sample_weight", "groups", "covariates"}:
        raise TypeError(f"assess() got an unexpected keyword argument {min(unknown)!r}")
    check_counts(repeats, permutations)
    seed = parameters.as_seed(estimator.random_state if random_state is None else random_state)
    model = clone(estimator)
    if model.random_state is None:
        model.random_state = seed
    study = model._study(X, y, **given)
    return assessed(model.fit(study, None), study, repeats, permutations, seed)


def check_counts(repeats: Any, permutations: Any) -> None:
    require_count(parameters.positive_integer("repeats", repeats), "repeats", "Ten are plenty")
    is_valid = parameters.is_integer(permutations) and permutations >= 0
    parameters.require(is_valid, "permutations", permutations, "an integer of at least 0")
    require_count(permutations, "permutations", "A thousand show a p-value of 0.001")


def assessed(model: Any, study: Study, repeats: int, permutations: int, seed: int) -> Evidence:
    """For a model that has been fitted to the study."""
    if study.group_names is not None and len(study.group_names) < _FEWEST_GROUPS:
        raise ValueError(
            f"Nested validation needs at least {_FEWEST_GROUPS} groups, and there are "
            f"{len(study.group_names)}."
        )
    rng = np.random.default_rng(seed)
    responses, _ = model._encode(study)
    require_memory(4 * 8 * permutations * responses[0].size, "The permutations need", "fewer")
    with progress("validating", repeats, "repeats", bool(model.verbose)) as tick:
        by_repeat = []
        for _ in range(repeats):
            by_repeat.append(_nested(model, study, int(rng.integers(2**32))))
            tick(1)
    evidence = model._evidence(study, responses, list(zip(*by_repeat, strict=True)), Trial.NESTED)
    for outcome in evidence._outcomes if permutations else []:
        outcome.p_value = _permutation_test(model, outcome, permutations, rng)
    return evidence


def _nested(model: Any, study: Study, seed: int) -> list[Predicted]:
    """For each trait. A splitter of the user's serves both the outer folds and the inner ones."""
    name = "cv" if hasattr(model, "cv") else "calibration_cv"
    cv = getattr(model, name)
    inner = clone(model).set_params(random_state=seed, verbose=False)
    if cv is None or parameters.is_integer(cv):
        cv = cv or study.n_folds
    elif isinstance(cv, PredefinedSplit) or not hasattr(cv, "split"):  # these number X's own rows
        inner.set_params(**{name: None if name == "cv" else study.n_folds})
    stratify = is_classifier(model) or study.times is not None

    by_fold = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the fit on all rows has given them
        *_, splits = make_folds(
            study, cv, stratify=stratify, seed=seed, shuffle_groups=True, together=study.y.ndim == 2
        )
        for train, test in splits:
            try:
                fitted = inner.fit(study.take(train), None)
            except ValueError as error:
                raise ValueError(
                    f"Nested validation fits {len(train):,} of the {len(study.y):,} samples at a "
                    f"time, and that failed. {error}"
                ) from None
            predicted = fitted._predicted(study.take(test))
            if is_classifier(model):
                predicted = [
                    _with_classes(predicted[0], fitted.classes_, model.classes_, len(train))
                ]
            by_fold.append(predicted)
    if not splits:
        raise ValueError(f"{len(study.y)} samples are too few to hold any out.")
    return [_joined(of_trait, splits, len(study.y)) for of_trait in zip(*by_fold, strict=True)]


def _with_classes(predicted: Predicted, own: np.ndarray, every: np.ndarray, n: int) -> Predicted:
    """A class that a fold's n training rows lack gets the probability of half a row."""

    def widened(eta: np.ndarray | None) -> Any:
        if eta is None or len(own) == len(every):
            return eta
        scores = np.full((len(every), eta.shape[1]), 0.5 / n)
        scores[np.isin(every, own)] = logistic.probabilities(eta)
        return np.log(scores + np.finfo(np.float64).tiny)

    return predicted._replace(eta=widened(predicted.eta), alone=widened(predicted.alone))


def _joined(by_fold: Sequence[Predicted], splits: Sequence[Split], n: int) -> Predicted:
    """A row that several folds hold out has the last one's prediction."""

    def in_order(arrays: Sequence[Any]) -> Any:
        if any(array is None for array in arrays):
            return None
        whole = np.full((*np.shape(arrays[0])[:-1], n), np.nan)
        for array, (_, test) in zip(arrays, splits, strict=True):
            whole[..., test] = array
        return whole

    eta, alone, ends, novelty = map(in_order, list(zip(*by_fold, strict=True))[:4])
    baselines = [baseline for predicted in by_fold for baseline in predicted.baselines]
    return Predicted(eta, alone, ends, novelty, in_order(range(len(splits))), baselines)


def _permutation_test(model: Any, outcome: Outcome, count: int, rng: np.random.Generator) -> float:
    """Its folds do not look at y, so that they treat the real one as they do the shuffles."""
    if outcome.obstacle is not None:
        return np.nan
    study = outcome.study.take(outcome.rows)
    alone = outcome.model.covariates_alone
    residuals = outcome.residuals(
        alone.eta(study.covariates) if alone else outcome.without_predictors()
    )

    blind = replace(study, y=np.zeros(len(outcome.rows)), weights=outcome.weights)
    rows = np.arange(len(outcome.rows))
    bundles = SharingRules(blind, stratify=False, shuffled=True).bundles(0, rows, 0 * rows).codes
    values = np.c_[outcome.responses.T, study.times if study.times is not None else 0 * rows]
    is_of_bundles = len(np.unique(np.c_[bundles, values], axis=0)) == bundles.max() + 1
    y = np.vstack(
        [residuals[None], shuffles(residuals, as_codes(bundles), is_of_bundles, count, rng)]
    )

    seed = int(rng.integers(2**32))
    (splits,) = make_folds(blind, study.n_folds, seed=seed)
    one = Predictor._problem(model, blind, y[:1])
    problem = replace(
        one, y=y, weights=one.weights.repeat(len(y), 0), splits=[splits] * len(y), seed=seed
    )
    trust = constants.TRUST_FOR_NUMBERS
    if isinstance(outcome, Classes | Survival):
        trust = constants.TRUST_FOR_SURVIVAL
    nonlinear = getattr(model, "nonlinear", False)
    is_on_host = not (study.source.on_device or study.source.distributed)
    workload = sweep_workload(problem, nonlinear, len(splits)) if is_on_host else None
    backend = open_backend(model._options(), workload)
    return backend.run(lambda: p_value(backend, problem, trust, nonlinear))
