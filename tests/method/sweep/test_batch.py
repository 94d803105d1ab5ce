"""What the sweep offers to its callers: many fits on one X, and less than a model."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import ShuffleSplit

from tarp_gpu import TARPRegressorCV
from tarp_gpu.backends import open_backend
from tarp_gpu.backends.base import Options
from tarp_gpu.method import constants
from tarp_gpu.method.families.logistic import Logistic
from tarp_gpu.method.sweep import assembly, kinds
from tarp_gpu.method.sweep.batch import SweepOptions
from tarp_gpu.method.sweep.fitting import fit_sweep
from tarp_gpu.method.sweep.kinds.weighted import ridge_cells
from tests.method.sweep import oracle
from tests.method.sweep.cases import SEED, problem_of, simulate, with_spiky_columns


def sweep(problem, finish, backend="numpy", budget=1 << 30, **options):
    backend = open_backend(Options(backend, precision="float64", host_budget=budget))
    return backend.run(lambda: fit_sweep(backend, problem, SweepOptions(**options), finish))


def honest(stack):
    held_out = stack.honest()
    return held_out.by_row(held_out.cells.mean[:, 0])


def shuffles(y, count):
    rng = np.random.default_rng(0)
    return np.array([y, *(rng.permutation(y) for _ in range(count - 1))])


def test_predictions_alone_are_the_oracles_and_need_no_profile(monkeypatch):
    monkeypatch.setattr(assembly, "learn", None)
    case = simulate(n=30, p=50, effects=3, noise=0.5)
    y = shuffles(case.y, 3)
    for own, (predicted,) in zip(y, sweep(problem_of(case.X, y, case.splits), honest), strict=True):
        expected = oracle.default_sweep(oracle.Numbers, case.X, own, case.splits, seed=SEED)
        assert_allclose(((predicted - own) ** 2)[expected.held_out.rows], expected.honest_losses)


def assert_each_folds_coefficients_give_its_predictions(n, p, backend, best_only=False):
    case = with_spiky_columns(simulate(n=n, p=p, effects=3, noise=0.5, covariates=2))
    problem = problem_of(case.X, shuffles(case.y, 3), case.splits, covariates=case.covariates.T)

    z = (case.X - case.X.mean(axis=0)) / np.maximum(case.X.std(axis=0, ddof=1), 1e-300)

    def finish(stack):
        fitted = 0
        for columns, coef, own in assembly.linear_parts(stack):
            assert_allclose(coef @ z.T[columns], own, atol=1e-7)
            fitted = fitted + own
        predicted = stack.batch.held_out(fitted[:, :, None]).cells.mean
        assert_allclose(predicted, stack.honest().cells.mean, rtol=1e-7)
        return list(predicted)

    assert len(sweep(problem, finish, backend, every_fold=True, best_only=best_only)) == 3


@pytest.mark.parametrize("best_only", [False, True])
@pytest.mark.parametrize(("n", "p"), [(40, 90), (60, 12), (24, 4300)])
def test_each_folds_coefficients_give_its_honest_predictions(n, p, best_only):
    assert_each_folds_coefficients_give_its_predictions(n, p, "numpy", best_only)


def test_with_overlapping_folds_a_folds_own_y_has_no_say_in_its_weights():
    case = simulate(n=40, p=60, effects=3, noise=0.5)
    splits = list(ShuffleSplit(4, test_size=0.4, random_state=0).split(case.X))

    def judged_by(stack):
        judges = stack.batch.of_kept_folds(stack.batch.judges(stack.held_out)[None])[0]
        return [[set(stack.held_out.rows[rows]) for rows in judges]]

    (rows,) = sweep(problem_of(case.X, case.y[None], splits), judged_by, every_fold=True)
    assert rows[1:] == [rows[0] - set(test) for _, test in splits]


def test_a_constant_trait_beside_many_constant_columns():
    X = np.zeros((30, 9000))
    X[:, 4400:4420] = np.random.default_rng(0).normal(size=(30, 20))
    model = TARPRegressorCV(random_state=0).fit(X, np.c_[np.ones(30), X[:, 4400]])
    assert_allclose(model.predict(X)[:, 0], 1)


@pytest.mark.parametrize("covariates", [0, 3])
def test_shuffled_classes_are_each_their_own_fit(covariates):
    case = simulate(n=40, p=60, effects=2, noise=0.2, covariates=3, class_shares=(0.3, 0.3, 0.4))
    labels = shuffles(case.y, 9)
    problem = replace(
        problem_of(case.X, 1.0 * labels, case.splits),
        y=1.0 * (labels[:, None] == np.arange(3)[:, None]),
        family=Logistic(),
        covariates=case.covariates.T[:covariates],
    )
    for fit, model in enumerate(sweep(problem, assembly.models)):
        own = replace(
            problem, y=problem.y[[fit]], weights=problem.weights[:1], splits=[case.splits]
        )
        (alone,) = sweep(own, assembly.models)
        assert_allclose(model.out_of_fold, alone.out_of_fold, atol=1e-9)
        assert_allclose(model.linear.coef, alone.linear.coef, atol=1e-9)


def test_a_batch_that_outgrows_memory_goes_in_waves():
    case = simulate(n=30, p=200, effects=3, noise=0.5)
    problem = problem_of(case.X, shuffles(case.y, 12), case.splits)

    def sizes(stack):
        return [(len(stack.batch), eta) for eta in honest(stack)]

    together, expected = zip(*sweep(problem, sizes), strict=True)
    apart, actual = zip(*sweep(problem, sizes, budget=500_000), strict=True)
    assert max(apart) < min(together)
    assert_allclose(actual, expected, rtol=1e-9)


def test_a_new_kind_is_one_function_and_one_row(monkeypatch):
    def even(batch, x, row, earlier):
        design = x.on_marginal.with_variances(batch.backend, np.ones(x.marginal.values.shape))
        return ridge_cells(batch, design, row, earlier)

    monkeypatch.setitem(kinds.LISTED, "even", even)
    monkeypatch.setitem(constants.GRID, "even", constants.GridRow((0.1, 1), prior_weight=1))
    case = simulate(n=30, p=50, effects=3, noise=0.5)
    results = TARPRegressorCV(random_state=0).fit(case.X, case.y).cv_results_

    # Every column is listed, so it repeats two ridge cells.
    assert_array_equal(results["kind"][-3:], ["paper", "even", "even"])
    assert_allclose(results["mean_test_score"][-2:], results["mean_test_score"][[5, 7]])
