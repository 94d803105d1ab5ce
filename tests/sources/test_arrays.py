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
    return small[0] * (small[0] > 0.5), small[1]


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("order", "CF")
def test_a_memory_map_gives_the_dense_model(small, tmp_path, name, order):
    np.save(tmp_path / "X.npy", np.asarray(small[0], order=order))
    assert_same_model(name, np.load(tmp_path / "X.npy", mmap_mode="r"), *small[:2])


@pytest.mark.parametrize("name", MODELS)
def test_a_sparse_matrix_gives_the_dense_model(thin, name):
    assert_same_model(name, sparse.csr_array(thin[0]), *thin)


@pytest.mark.parametrize("form", [sparse.csc_matrix, sparse.coo_array, sparse.lil_array])
def test_every_sparse_format_is_taken(thin, form):
    assert_same_model("rp", form(thin[0]), *thin)


@pytest.mark.parametrize("name", MODELS)
def test_streaming_past_the_budget_gives_the_same_model(small, name):
    assert_same_model(name, small[0], *small[:2], working_memory=0.05)


def test_a_sparse_matrix_is_never_dense_as_a_whole():
    rng, (n, p) = np.random.default_rng(0), (400, 50_000)
    places = rng.integers(n, size=3 * p), np.arange(3 * p) // 3
    X, y = sparse.csc_array((rng.normal(size=3 * p), places), shape=(n, p)), rng.normal(size=n)
    model = TARPRegressor(delta=0.2, dimension=5, n_replicates=2, calibration_cv=2, random_state=0)
    tracemalloc.start()
    with config_context(working_memory=16):
        predicted = model.fit(X, y).predict(X)
        model.predict_interval(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * p / 3
    assert_allclose(predicted, X @ model.coef_ + model.intercept_, atol=1e-9)
