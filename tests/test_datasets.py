import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tarp_gpu.datasets import make_scheme


@pytest.mark.parametrize("scheme", [1, 2, 3, 4])
@pytest.mark.parametrize("p", [3, 257])
def test_a_scheme_is_linear_with_unit_noise_and_reproducible(scheme, p):
    X, y, coef = make_scheme(scheme, 3000, p, random_state=0)
    assert X.shape == (3000, p)
    assert np.std(y - X @ coef) == pytest.approx(1, abs=0.05)
    assert_array_equal(make_scheme(scheme, 3000, p, random_state=0)[1], y)


def test_scheme_1_is_autoregressive():
    X, _, coef = make_scheme(1, 20_000, 40, random_state=0)
    assert_allclose(np.cov(X.T), 0.9 ** np.abs(np.arange(40) - np.arange(40)[:, None]), atol=0.04)
    assert coef.sum() == np.count_nonzero(coef) == 30


def test_scheme_2_has_weak_and_strong_blocks():
    X, _, coef = make_scheme(2, 10_000, 600, random_state=0)
    expected = np.kron(np.diag([0.3, 0.3, 0.9, 0.9, 0, 0]), np.ones((100, 100)))
    np.fill_diagonal(expected, 1)
    assert_allclose(np.cov(X.T), expected, atol=0.06)
    assert (coef[:200].sum(), coef[200:400].sum(), coef[400:].sum()) == (0, 20, 1)


def test_scheme_3_has_three_components():
    X, _, coef = make_scheme(3, 10_000, 50, random_state=0)
    _, values, vectors = np.linalg.svd(X, full_matrices=False)
    assert_allclose(values[:4] / 100, [15, 10, 7, 0], atol=0.3)
    assert abs(vectors[0] @ coef) > 0.999


def test_scheme_4_is_a_brownian_bridge():
    X, _, coef = make_scheme(4, 20_000, 49, random_state=0)
    t = np.arange(1, 50) / 10
    assert_allclose(X.mean(axis=0), 2 * t, atol=0.04)
    assert_allclose(np.cov(X.T), np.minimum.outer(t, t) - np.outer(t, t) / 5, atol=0.05)
    assert ((coef > 2) & (coef < 2.5)).sum() == np.count_nonzero(coef) == 20


@pytest.mark.parametrize(
    ("given", "name"), [((5, 9, 9), "scheme"), ((1, 0, 9), "n_samples"), ((3, 9, 2), "n_features")]
)
def test_a_bad_argument_is_named(given, name):
    with pytest.raises(ValueError, match=name):
        make_scheme(*given)
