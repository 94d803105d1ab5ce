"""The compiled scan, draw and gather give NumPy's answers, at every vector width."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tarp_gpu.backends import stream
from tarp_gpu.backends.base import CONSTANT, Limits, Screens
from tarp_gpu.sources.arrays import Dense
from tests.native import cases
from tests.native.cases import PLAIN, agree, ignore_progress


def check_source(native, source, request):
    actual = native.scan(source, 0, request, ignore_progress)
    expected = PLAIN.scan(source, 0, request, ignore_progress)
    agree([actual.correlation, actual.peaks], [expected.correlation, expected.peaks])

    two_in_three = np.flatnonzero(np.arange(source.shape[1]) % 3 != 1)
    no_folds = request.weights[:0]
    for view in (source, source.subset(two_in_three)):
        check_gather(native, view, request.weights)
        check_gather(native, view, no_folds)


def check_gather(native, source, weights):
    actual = native.gather(source, weights)
    expected = PLAIN.gather(source, weights)
    assert_array_equal(actual.values, expected.values, strict=True)
    agree([actual.mean, actual.inverse_sd], [expected.mean, expected.inverse_sd])
    assert_array_equal(actual.inverse_sd == 0, expected.inverse_sd == 0)


@pytest.mark.parametrize("layout", cases.LAYOUTS)
def test_every_dtype_and_layout_is_scanned_and_gathered(native, layout):
    rng = np.random.default_rng(0)
    request = cases.request(rng, cases.fold_counts(rng, 23, "partition"))
    for dtype in cases.DTYPES:
        for gaps in (False, True):
            x = cases.LAYOUTS[layout](cases.matrix(rng, 23, 53, dtype, gaps))
            check_source(native, Dense(x, gaps), request)


@pytest.mark.parametrize("layout", ["rows", "columns"])
def test_awkward_sizes_are_scanned_and_gathered(native, layout):
    rng = np.random.default_rng(1)
    for n, p in [(2, 1), (3, 2), (7, 15), (8, 16), (9, 17), (65, 33), (131, 2100), (1030, 130)]:
        request = cases.request(rng, np.ones((1, n)))
        x = cases.LAYOUTS[layout](cases.matrix(rng, n, p))
        check_source(native, Dense(x), request)


@pytest.mark.parametrize("folds", ["whole", "partition", "bootstrap"])
def test_weights_covariates_classes_and_traits_are_scanned(native, folds):
    rng = np.random.default_rng(2)
    for traits, responses, covariates in [(1, 1, 2), (1, 3, 0), (9, 1, 0), (3, 2, 1)]:
        for gaps in (False, True):
            counts = cases.fold_counts(rng, 141, folds)
            request = cases.request(rng, counts, traits, responses, covariates, weighted=gaps)
            x = cases.matrix(rng, 141, 150, gaps=gaps)
            if covariates:  # a column that they explain completely
                x[:, 1] = 2 * request.variables[0] + 1
            check_source(native, Dense(x, gaps), request)


@pytest.mark.parametrize("n", [13, 32, 67, 130])
def test_packed_calls_are_scanned_as_they_are(native, n, tmp_path):
    rng = np.random.default_rng(3)
    everyone = cases.genotypes(rng, tmp_path, n, widths=[170, 1, 19])
    resampled = everyone[rng.integers(n, size=n - 1)]
    for source in (everyone, everyone[3:], everyone[:-2], resampled):
        for folds, covariates in (("whole", 0), ("partition", 2)):
            counts = cases.fold_counts(rng, len(source), folds)
            request = cases.request(rng, counts, covariates=covariates, weighted=covariates > 0)
            check_source(native, source, request)


def test_a_large_mean_or_an_outlier_in_another_fold_costs_no_digits(native):
    rng = np.random.default_rng(4)
    counts = cases.fold_counts(rng, 40, "partition")
    x = rng.standard_normal((40, 50))
    x[:, :20] += 1e9
    x[np.arange(30), np.arange(20, 50)] = 1e12  # one outlier in each other column
    request = cases.request(rng, counts)
    correlation = native.scan(Dense(x), 0, request, ignore_progress).correlation
    inverse_sd = native.gather(Dense(x), counts).inverse_sd
    for fold, rows in enumerate(counts > 0):
        centred = x[rows] - np.median(x[rows], axis=0)
        expected = np.corrcoef(request.variables[0, rows], centred.T)[0, 1:]
        assert_allclose(correlation[fold], np.abs(expected), atol=1e-9)
        assert_allclose(inverse_sd[fold], 1 / centred.std(axis=0, ddof=1), rtol=1e-9)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 1e200])
def test_a_value_that_is_not_finite_shows_in_the_peak(native, value):
    rng = np.random.default_rng(5)
    request = cases.request(rng, cases.fold_counts(rng, 9, "partition"))
    for place in [(0, 0), (8, 18), (4, 15), (slice(None), 3)]:
        for gaps in (False, True):
            x = rng.standard_normal((9, 19))
            x[place] = value
            peaks = native.scan(Dense(x, gaps), 0, request, ignore_progress).peaks
            is_gap = gaps and np.isnan(value)
            assert np.isfinite(peaks[0]) == is_gap


@pytest.mark.parametrize("p", [1, 127, 129, 3000])
def test_the_draws_are_the_same_bits(native, p):
    rng = np.random.default_rng(6)
    utilities = rng.random((3, p)) ** 2
    utilities[:, 3::7] = CONSTANT
    utilities[:, 4::9] = 0
    screens = Screens(
        rows=np.arange(8) % 3,
        peaks=np.linspace(1, 0.5, 8),
        powers=np.array([0, 0.3, 1, 2, 2.5, 4.75, 70, 1e6]),
        counts=np.array([1, 31, 32, 33, 100, 20, 64, 5]),
        keys=stream.keys(1, stream.Purpose.SCREEN, 4),
    )
    for first in (0, 5_000_000_001):
        actual = native.draw(utilities, first, screens, candidates=None)
        expected = PLAIN.draw(utilities, first, screens, candidates=None)
        for answer, reference in zip(actual, expected, strict=True):
            assert_array_equal(answer, reference, strict=True)


@pytest.mark.parametrize("layout", cases.LAYOUTS)
def test_a_product_finds_the_rows_with_strays(native, layout):
    rng = np.random.default_rng(5)
    for n, p in [(1, 1), (3, 7), (9, 8200), (4101, 6), (37, 53)]:
        for dtype in cases.DTYPES:
            x = cases.LAYOUTS[layout](cases.matrix(rng, n, p, dtype))
            values = x.astype(np.float64)
            centre = values[0].copy()
            radius = np.abs(values - centre).max(axis=0) + 1
            radius[[0, -1]] = np.median(np.abs(values - centre)[:, [0, -1]], axis=0)
            coef = rng.normal(size=(1 + n % 2, p))
            has_strays = (np.abs(values - centre) > radius).any(axis=1)
            for backend in (native, PLAIN):
                products, strays = backend.multiply(x, coef, Limits(centre, radius))
                assert_allclose(products, coef @ values.T, rtol=1e-9, atol=1e-9)
                assert_array_equal(strays > 0, has_strays)
