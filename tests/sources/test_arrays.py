"""Memory-mapped and sparse X give the dense model, without ever being dense as a whole."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import config_context

from tarp_gpu import TARPRegressor
from tests.sources.models import MODELS, assert_same_model


@pytest.fixture
def thin(small):
    """An X that is mostly zeros, and its y."""
    X, y = small[:2]
    return X * (X > 0.5), y


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("order", "CF")
def test_a_memory_map_gives_the_dense_model(small, tmp_path, name, order):
    X, y = small[:2]
    np.save(tmp_path / "X.npy", np.asarray(X, order=order))
    assert_same_model(name, np.load(tmp_path / "X.npy", mmap_mode="r"), X, y)


@pytest.mark.parametrize("name", MODELS)
def test_a_sparse_matrix_gives_the_dense_model(thin, name):
    X, y = thin
    assert_same_model(name, sparse.csr_array(X), X, y)


@pytest.mark.parametrize("form", [sparse.csc_matrix, sparse.coo_array, sparse.lil_array])
def test_every_sparse_format_is_taken(thin, form):
    X, y = thin
    assert_same_model("rp", form(X), X, y)


@pytest.mark.parametrize("name", MODELS)
def test_streaming_past_the_budget_gives_the_same_model(small, name):
    X, y = small[:2]
    assert_same_model(name, X, X, y, working_memory=0.05)


def test_a_sparse_matrix_is_never_dense_as_a_whole():
    rng = np.random.default_rng(0)
    n = 400
    p = 50_000
    columns = np.repeat(np.arange(p), 3)
    rows = rng.integers(n, size=len(columns))
    values = rng.normal(size=len(columns))
    X = sparse.csc_array((values, (rows, columns)), shape=(n, p))
    y = rng.normal(size=n)
    model = TARPRegressor(delta=0.2, dimension=5, n_replicates=2, calibration_cv=2, random_state=0)
    tracemalloc.start()
    with config_context(working_memory=16):
        predicted = model.fit(X, y).predict(X)
        model.predict_interval(X)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    dense_bytes = 8 * n * p
    assert peak < dense_bytes / 3
    assert_allclose(predicted, X @ model.coef_ + model.intercept_, atol=1e-9)
