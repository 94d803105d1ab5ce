"""The compiled products and solves give NumPy's answers, at every vector width."""

from dataclasses import replace

import numpy as np
import pytest

from tarp_gpu.backends.base import (
    Equations,
    Lists,
    NotPositiveError,
    Options,
    Penalties,
    Projector,
    SketchPlan,
)
from tarp_gpu.backends.cpu import list_products
from tarp_gpu.backends.native.backend import NativeBackend
from tarp_gpu.sources.base import MISSING_INT8
from tests.native import cases
from tests.native.cases import PLAIN, agree

# Rows, columns and each replicate's m.
SIZES = [
    (1, 1, [1, 1, 2]),
    (7, 0, [2, 1, 3]),
    (9, 17, [3, 4, 5, 1]),
    (41, 150, [6, 21, 19, 33]),
    (250, 70, [2, 250, 7]),
    (16, 2300, [1, 8, 9]),
]


def check_products(native, rng, tile, dims):
    width, n = tile.values.shape
    bits, batches = cases.replicates(rng, width, dims)
    fewer_rows = replace(tile, values=np.ascontiguousarray(tile.values[:, : n // 2 + 1]))
    responses = 1 + n % 7
    thetas = [rng.standard_normal((len(batch), responses, batch.order)) for batch in batches]
    for call in (
        lambda backend: [backend.standardise(tile, fold=1)],
        lambda backend: backend.project(tile, bits, batches),
        lambda backend: backend.gram(tile, tile, bits, batches),
        lambda backend: backend.gram(tile, fewer_rows, bits, batches),
        lambda backend: [backend.back_project(tile.columns, bits, batches, thetas, folds=2)],
    ):
        agree(call(native), call(PLAIN))


@pytest.mark.parametrize(("n", "columns", "dims"), SIZES)
def test_products_of_awkward_sizes(native, n, columns, dims):
    rng = np.random.default_rng(0)
    check_products(native, rng, cases.tile(rng, n, columns), dims)


@pytest.mark.parametrize("gaps", [False, True])
def test_products_of_every_dtype(native, gaps):
    rng = np.random.default_rng(1)
    for dtype in cases.DTYPES:
        check_products(native, rng, cases.tile(rng, 19, 70, dtype, gaps), dims=[3, 9, 6])


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("dtype", ["float64", "float32", "int8"])
@pytest.mark.parametrize(
    ("n", "listed", "vectors"),
    [(1, 1, 1), (7, 3, 2), (41, 150, 5), (1100, 37, 1), (1, 1, 7), (500, 150, 25)],
)
def test_products_of_listed_columns(native, monkeypatch, n, listed, vectors, dtype, gaps):
    monkeypatch.setattr(list_products, "_TASK_VALUES", 2000)  # so that a list is several tasks
    monkeypatch.setattr(list_products, "_GRAM_TASK_FLOPS", 50_000)
    rng = np.random.default_rng(5)
    tile = cases.tile(rng, n, 200, dtype, gaps)
    if dtype == "float64":
        tile.values[1::2] += 1e3  # far from 0, where NumPy centres first
        tile.mean[:, 1::2] += 1e3
    is_gap = tile.values != tile.values if dtype != "int8" else tile.values == MISSING_INT8
    z = np.where(is_gap, 0, (tile.values - tile.mean[0, :, None]) * tile.inverse_sd[0, :, None])
    u = rng.standard_normal((3, vectors, n))
    variances = rng.random((3, listed))
    rows = np.flatnonzero(rng.random(n) < 0.7) if n > 1 else np.arange(1)

    for positions in (rng.integers(200, size=(1, listed)), rng.integers(200, size=(3, listed))):
        lists = Lists(tile, positions, variances)
        coef = u @ z[positions].swapaxes(1, 2) * variances[:, None]
        on_rows = z[:, rows][positions]
        grams = on_rows.swapaxes(1, 2) @ (variances[:, :, None] * on_rows)
        for backend in (native, PLAIN):
            agree(backend.round_trip(lists, u), [coef, coef @ z[positions]])
            agree(
                [backend.dots(tile, positions, u[: len(positions)])],
                [u[: len(positions)] @ z[positions].swapaxes(1, 2)],
            )
            agree([backend.list_gram(lists, rows)], [grams])


@pytest.mark.parametrize(("dtype", "gaps"), [("float64", True), ("float32", False), ("int8", True)])
@pytest.mark.parametrize("n", [1, 8, 37])
def test_fourth_moments_and_sketches(native, n, dtype, gaps):
    rng = np.random.default_rng(6)
    tile = cases.tile(rng, n, 200, dtype, gaps)
    is_gap = tile.values != tile.values if dtype != "int8" else tile.values == MISSING_INT8
    z = np.where(is_gap, 0, (tile.values - tile.mean[0, :, None]) * tile.inverse_sd[0, :, None])
    weights = rng.random(n)
    positions = rng.integers(200, size=(2, 150))
    scales = rng.normal(size=(2, 150))
    buckets = rng.integers(90, size=(2, 150))
    adder = (buckets[:, None] == np.arange(100)[:, None]) * scales[:, None]

    for backend in (native, PLAIN):
        agree([backend.fourth_moments(tile, weights)], [z**4 @ weights])
        sketch = backend.sketch(tile, SketchPlan.of(positions, scales, buckets, size=100))
        agree([sketch], [adder @ z[positions]])


def test_single_precision_is_close_but_really_single(native):
    rng = np.random.default_rng(2)
    single = NativeBackend(Options(precision="float32"), native.kernels)
    for n, columns, dims in SIZES[2:]:
        tile = cases.tile(rng, n, columns)
        bits, batches = cases.replicates(rng, columns, dims)
        actual = single.project(tile, bits, batches)
        expected = PLAIN.project(tile, bits, batches)
        agree(actual, expected, tolerance=1e-5)
        assert np.abs(actual[1] - expected[1]).max() > 1e-9


@pytest.mark.parametrize(("n", "order"), [(3, 1), (5, 9), (40, 16), (33, 47), (530, 130)])
def test_regressions_and_forecasts(native, n, order):
    rng = np.random.default_rng(3)
    _, batch = cases.replicates(rng, width=1, dims=[order] * 5).batches
    design = rng.standard_normal((3, order + 2, n))
    y = rng.standard_normal((2, n))
    weights = rng.poisson(1.0, (2, n)) * 0.7
    precision = rng.uniform(0.5, 2, order)
    cuts = np.array([[order, 1], [order // 2, order // 3], [1, order]])
    expected = PLAIN.regress(design, batch, weights, y, precision, cuts, rate=0.3)
    agree(native.regress(design, batch, weights, y, precision, cuts, rate=0.3), expected)
    for rows in (None, rng.integers(n, size=(3, 11))):
        agree(
            native.forecast(expected.factor, expected.whitened, cuts, design, rows),
            PLAIN.forecast(expected.factor, expected.whitened, cuts, design, rows),
        )


@pytest.mark.parametrize("order", [1, 2, 5, 8, 9, 31, 100, 270])
def test_factors_and_triangular_solves(native, order):
    rng = np.random.default_rng(4)
    roots = rng.standard_normal((2, order, order + 3))
    matrices = roots @ roots.transpose(0, 2, 1) + np.eye(order)
    factors = PLAIN.cholesky(matrices)
    lower_triangles = np.where(np.tri(order), matrices, np.nan)
    agree([native.cholesky(lower_triangles)], [factors])
    for count in (1, 3, 90):
        sides = rng.standard_normal((2, count, order)).transpose(0, 2, 1)
        for transpose in (False, True):
            actual = native.solve_triangular(factors, sides, transpose)
            expected = PLAIN.solve_triangular(factors, sides, transpose)
            agree([actual], [expected])


@pytest.mark.parametrize(("n", "order", "rank"), [(2, 1, 1), (9, 8, 2), (41, 17, 3), (70, 45, 1)])
@pytest.mark.parametrize("shared", [False, True])
def test_small_ridge_regressions(native, n, order, rank, shared):
    rng = np.random.default_rng(7)
    rows = np.arange(n)[n // 9 :]
    roots = rng.random((3, 1, len(rows))) * (rng.random((3, 1, len(rows))) < 0.9)
    basis = rng.normal(size=(3, rank, len(rows))) * (roots > 0) / n
    a = Projector(n, rows if len(rows) < n else None, roots, basis)
    A = (np.eye(len(rows)) - basis.swapaxes(1, 2) @ basis) * roots
    sizes = None if shared else np.array([order, order // 2, 0])
    features = rng.normal(size=(1 if shared else 3, order, n))
    if not shared:
        features *= np.arange(order)[:, None] < sizes[:, None, None]
    y = rng.normal(size=(3, 2, len(rows))) * (roots > 0)

    residuals = A @ features[:, :, rows].swapaxes(1, 2)
    matrices, sides = residuals.swapaxes(1, 2) @ residuals, y @ residuals
    grams = features[:, :, rows].swapaxes(1, 2) @ features[:, :, rows]
    scales = rng.random((3, order)) if shared else None
    S = np.eye(order) * (1 if scales is None else scales[:, None])
    penalties = Penalties(np.array([0.01, 2]), floors=np.array([0, 0.5, 0]))
    answers = [
        S @ np.linalg.solve(S @ matrices @ S + shift * np.eye(order), S @ sides.swapaxes(1, 2))
        for shift in np.maximum(penalties.values[:, None], penalties.floors)[:, :, None, None]
    ]
    for backend in (native, PLAIN):
        agree(backend.normal_equations(a, features, y, sizes)[:2], [matrices, sides])
        agree([backend.residual_grams(a, grams.copy())], [residuals @ residuals.swapaxes(1, 2)])
        actual = backend.ridge(Equations(matrices, sides, scales), penalties)
        agree([actual], [np.concatenate(answers, axis=2).swapaxes(1, 2)])
    with pytest.raises(NotPositiveError):
        native.ridge(Equations(-1 - matrices, sides), penalties)


@pytest.mark.parametrize("value", [0.0, -1.0, np.nan])
def test_a_matrix_that_is_not_positive_is_refused(native, value):
    with pytest.raises(NotPositiveError):
        native.cholesky(np.diag([1.0] * 12 + [value])[None])


def test_arrays_that_do_not_agree_give_an_error_and_no_crash(native):
    rng = np.random.default_rng(5)
    tile = cases.tile(rng, n=5, width=9)
    bits, batches = cases.replicates(rng, width=9, dims=[1, 2, 3])
    for wrong_bits in (bits[:, 1:], bits[:0], bits.astype(np.int64)):
        with pytest.raises(TypeError, match="called wrongly"):
            native.project(tile, wrong_bits, batches)
    lacks_a_fold = replace(tile, mean=tile.mean[:1])
    with pytest.raises(TypeError, match="called wrongly"):
        native.project(lacks_a_fold, bits, batches)
