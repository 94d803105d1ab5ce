"""Big jobs on calls, with the sizes at which they begin made small."""

from unittest.mock import Mock, patch

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal

from bench.data import write_plink
from tarp_gpu import TARPClassifierCV, TARPRegressorCV, open_plink
from tarp_gpu.backends import calls as integer_products
from tarp_gpu.method import constants
from tarp_gpu.method.sweep import kinds
from tarp_gpu.readers.genotypes.packed import HardCalls

N, P = 600, 900


@pytest.fixture(autouse=True)
def small_is_big(monkeypatch):
    for name in "FEWEST_PACKED_ROWS", "FEWEST_MIXTURE_ROWS", "SMALLEST_ITERATED_ORDER":
        monkeypatch.setattr(constants, name, 300)
    monkeypatch.setattr(constants, "RACE_MARGIN", 1)


@pytest.fixture
def cohort(tmp_path):
    """The file, its values with NaN for a gap, and a trait of twelve variants."""
    write_plink(tmp_path / "g", N, P)
    genotypes = open_plink(tmp_path / "g")
    calls = genotypes.read(slice(None))
    y = calls[:, 5::75].clip(0).sum(axis=1) + np.random.default_rng(0).normal(size=N)
    return genotypes, np.where(calls < 0, np.nan, calls), y


def fit(X, y, estimator=TARPRegressorCV, n_jobs=None, **given):
    return estimator(missing="mean", random_state=0, n_jobs=n_jobs).fit(X, y, **given)


@pytest.mark.parametrize("working_memory", [1024, 0.2], ids=["held", "streamed"])
def test_integers_give_the_model_that_floats_do(cohort, monkeypatch, working_memory):
    genotypes, values, y = cohort
    rng = np.random.default_rng(1)
    rows = rng.permutation(N)[:450]
    given = {"sample_weight": rng.uniform(0.5, 2, 450), "covariates": rng.normal(size=(450, 2))}
    products = Mock(wraps=integer_products.sums)
    monkeypatch.setattr(integer_products, "sums", products)
    expected = fit(values[rows] + 0.5, y[rows], **given).coef_
    assert not products.called
    if working_memory < 1:
        monkeypatch.setattr("tarp_gpu.runtime.memory.sweep._CALLS_SHARE", 1e-9)
    for X in genotypes[rows], values[rows]:
        products.reset_mock()
        with sklearn.config_context(working_memory=working_memory):
            assert_allclose(fit(X, y[rows], **given).coef_, expected, atol=2e-4)
        assert products.called or working_memory < 1


def test_threads_change_no_bit(cohort):
    genotypes, _, y = cohort
    one, three = (fit(genotypes, y > 12, TARPClassifierCV, n_jobs).coef_ for n_jobs in (1, 3))
    assert_array_equal(one, three)


def test_predictions_from_packed_calls_are_the_plain_product(cohort):
    genotypes, values, y = cohort
    model = fit(genotypes, y)
    filled = np.where(np.isnan(values), np.nanmean(values, axis=0), values)
    assert_allclose(model.predict(genotypes), filled @ model.coef_ + model.intercept_, atol=1e-11)
    assert_allclose(model.predict_interval(genotypes), model.predict_interval(values), atol=1e-9)


def test_the_file_is_read_once(cohort):
    genotypes, _, y = cohort
    read = HardCalls.read_packed
    with patch.object(HardCalls, "read_packed", autospec=True, side_effect=read) as reads:
        fit(genotypes, y)
    # A few variants are read before, to look for identical rows.
    assert P <= sum(np.arange(P)[call.args[1]].size for call in reads.call_args_list) < 1.3 * P


def test_a_kind_is_not_fitted_if_the_mixture_has_outrun_the_one_it_follows(cohort, monkeypatch):
    genotypes, values, y = cohort
    leading = Mock(wraps=kinds.DENSE["leading"])
    monkeypatch.setitem(kinds.DENSE, "leading", leading)
    results = fit(genotypes, y).cv_results_
    assert results["dropped"][results["kind"].index("leading")]
    assert not leading.called

    polygenic = np.nan_to_num(values) @ np.random.default_rng(2).normal(size=P)
    both = fit(genotypes, np.c_[y, polygenic]).cv_results_
    assert [own["dropped"][own["kind"].index("leading")] for own in both] == [True, False]


def test_a_trait_that_few_rows_have_gets_no_mixture(cohort):
    _, values, y = cohort
    model = fit(values, np.c_[y, np.where(np.arange(N) < 100, y, np.nan)])
    assert [own["dropped"][0] for own in model.cv_results_] == [False, True]
    assert model.weights_[0, 0] > 0.1
