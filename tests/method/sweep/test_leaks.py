"""A fold's own y must have no say in any cell's predictions for that fold."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import KFold

from tarp_gpu import TARPClassifierCV, TARPRegressorCV
from tarp_gpu.method import constants
from tarp_gpu.method.families.logistic import Logistic
from tarp_gpu.method.sweep import assembly

SHAPES = {"tall": (60, 9), "wide": (36, 150), "shortlisted": (24, 4300)}


@pytest.fixture
def cell_predictions(monkeypatch):
    """Fits a model, and gives (folds, cells, responses, rows): in y's units, or the indicators'."""
    models = assembly.models
    seen = []

    def spy(stack):
        batch = stack.batch
        fitted = np.concatenate([fits.fitted for fits in stack.cells.values()], axis=2)
        rows = np.arange(fitted.shape[-1])
        eta = np.vstack([batch.predictions(fitted[:, f], f, rows) for f in range(len(batch.folds))])
        if isinstance(batch.family, Logistic):
            eta = (eta - batch.link.shift[0, :, None]) / batch.link.slope
        seen.append(eta)
        return models(stack)

    def fit(model, X, y, **arguments):
        model.fit(X, y, **arguments)
        return seen.pop()[1:]

    monkeypatch.setattr(assembly, "models", spy)
    monkeypatch.setattr(constants, "PAPER_MARGIN", np.inf)  # so that every fold has every cell
    return fit


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("classes", [0, 2, 3])
@pytest.mark.parametrize("shape", SHAPES)
def test_changing_a_folds_y_leaves_its_predictions(cell_predictions, shape, classes, seed):
    rng = np.random.default_rng(seed)
    n, p = SHAPES[shape]
    X = rng.normal(size=(n, p))
    X[:, 1::2] **= 3  # spiky, so that the damped kind is fitted
    y = X[:, :3].sum(axis=1) + rng.normal(size=n)
    splits = list(KFold(3, shuffle=True, random_state=seed).split(X))
    fold = rng.integers(3)
    held_out = splits[fold][1]
    if classes:
        y = y.argsort().argsort() * classes // n
        changed = y.copy()
        # The classes' total sizes are kept, as they decide for all folds whether events are few.
        changed[held_out] = np.roll(y[held_out], 1)
    else:
        changed = y.copy()
        changed[held_out] = 40 * X[held_out, -1] + 100
    extras = {}
    if seed:
        weights = rng.integers(1, 4, n)
        weights[held_out] = 2
        extras = {"sample_weight": weights, "covariates": rng.normal(size=(n, 1))}
    kind = TARPClassifierCV if classes else TARPRegressorCV
    model = kind(cv=splits, n_replicates=3, nonlinear=True, random_state=seed)

    before = cell_predictions(model, X, y, **extras)
    after = cell_predictions(model, X, changed, **extras)

    assert_allclose(after[fold][..., held_out], before[fold][..., held_out], atol=1e-6 * y.std())
    other_fold = (fold + 1) % 3
    moves = np.abs(after[other_fold] - before[other_fold]).max(axis=(1, 2))
    assert np.sort(moves)[1] > 1e-3  # every cell but the one that predicts the classes' sizes
