"""Each primitive of the CUDA backend gives NumPy's answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tarp_gpu
from bench.data import write_plink
from tarp_gpu.backends.base import CONSTANT, NotPositiveError
from tarp_gpu.backends.cuda import kernels, products, solver
from tarp_gpu.backends.cuda.draw import Draws
from tarp_gpu.sources.arrays import Dense
from tarp_gpu.sources.base import MISSING_INT8, SomeRows, Subset
from tests import call_cases
from tests.cuda import cases, sweep_cases


@pytest.mark.parametrize(
    ("dtype", "order", "gaps"),
    [
        ("f8", "C", True),
        ("f8", "F", True),
        ("f4", "C", True),
        ("f4", "F", True),
        ("i1", "C", True),
        ("i1", "F", True),
        ("f8", "C", False),
        ("i1", "C", False),
        ("u1", "C", False),
        ("bool", "C", False),
        ("i2", "C", False),
        ("i8", "C", False),
    ],
)
def test_scan_and_gather(cupy, dtype, order, gaps):
    source = cases.matrix(dtype, order, gaps)
    candidates = cases.check_scan(source)
    strictest_fold = 2  # its delta is 9
    assert (candidates[strictest_fold] == 0).mean() > 0.3, "the fused draws should rule most out"
    cases.check_gather(source)


@pytest.mark.parametrize("budget", [None, 200_000])
def test_views_of_a_device_array_are_read_in_place(cupy, budget):
    host = cases.matrix(order="C").array
    rows = np.random.default_rng(0).permutation(100)
    columns = np.arange(1, 71, 2)
    # The same values, with a negative stride down and a double one across.
    spread = cupy.asarray(np.repeat(host[::-1], 2, axis=1))
    whole = Dense(spread[::-1, ::2], gaps=True)
    view = Subset(SomeRows(whole, rows), columns)
    for source, values in ((whole, host), (view, host[rows][:, columns])):
        reference = Dense(values, gaps=True)
        cases.check_scan(source, budget, reference)
        cases.check_gather(source, budget, reference)


@pytest.mark.parametrize("budget", [None, 100_000])
def test_packed_calls_are_not_decoded_on_the_host(cupy, tmp_path, monkeypatch, budget):
    for name, p in (("a", 37), ("b", 50)):
        write_plink(tmp_path / name, 141, p, seed=p)
    whole = tarp_gpu.open_plink([tmp_path / "a", tmp_path / "b"])
    rows = np.random.default_rng(0).permutation(141)[:90]
    columns = np.arange(0, 87, 2)
    calls = whole.read(slice(None))
    assert (calls == MISSING_INT8).any()
    monkeypatch.setattr(type(whole), "read", None)
    for source, values in (
        (whole, calls),
        (whole[rows], calls[rows]),
        (whole.take(rows).subset(columns), calls[rows][:, columns]),
    ):
        reference = Dense(values, gaps=True)
        cases.check_scan(source, budget, reference)
        cases.check_gather(source, budget, reference)
        assert_array_equal(cases.device().read(source, slice(3, 42)).get(), values[:, 3:42])


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 1e200])
@pytest.mark.parametrize("rows", [0, 77, slice(None)])
def test_a_value_that_is_not_finite_shows_in_the_peaks(cupy, value, rows):
    source = cases.matrix(gaps=False, p=9)
    source.array[rows, 8] = value
    scanned = cases.device().scan(source, 0, cases.request(139), cases.ignore_progress)
    assert np.isnan(scanned.peaks[0])


def test_equal_rows_have_a_constant_peak(cupy):
    source = Dense(np.full((139, 3), 0.1))
    scanned = cases.device().scan(source, 0, cases.request(139), cases.ignore_progress)
    assert (scanned.peaks == CONSTANT).all()


@pytest.mark.parametrize(("count", "p"), [(1, 70_001), (32, 1024), (70, 9001)])
def test_draw(cupy, count, p):
    cases.check_draw(count, p)


@pytest.mark.parametrize("name", ["list_members", "gram", "back_project", "solve"])
def test_the_other_kernels(cupy, name):
    getattr(cases, f"check_{name}")()


@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize(("busy", "budget"), [(1024, None), (1, None), (1024, 1_000_000)])
def test_project_is_right_however_the_columns_are_split(cupy, monkeypatch, precision, busy, budget):
    monkeypatch.setattr(products, "BUSY_BLOCKS", busy)
    cases.check_project(precision, budget)


@pytest.mark.parametrize("budget", [None, 100_000], ids=["held", "in blocks"])
def test_products_of_listed_columns(cupy, budget):
    sweep_cases.check_lists(budget)


@pytest.mark.parametrize(
    "name", ["squares", "ranking", "projector", "ridge", "single_effects", "lanczos", "summaries"]
)
def test_the_other_kernels_of_the_default_sweep(cupy, name):
    getattr(sweep_cases, f"check_{name}")()


def test_the_kernels_of_a_cohort(cupy):
    sweep_cases.check_calls()
    sweep_cases.check_walk()


def test_no_sum_of_calls_overflows(cupy):
    call_cases.check_no_overflow(cases.device(), count=1_000_000)


@pytest.mark.parametrize("order", [256, 1030])
def test_ridge_on_a_few_large_matrices(cupy, order):
    sweep_cases.check_ridge(order, count=1)


def test_long_work_is_split_among_launches(cupy, monkeypatch):
    monkeypatch.setattr(kernels, "LAUNCH_FLOPS", 3000)
    cases.check_scan()
    cases.check_gather()
    cases.check_draw()
    cases.check_project()
    cases.check_gram()
    cases.check_back_project()
    cases.check_solve()


def test_a_failed_factorisation_raises_even_if_nothing_is_downloaded(cupy):
    gpu = cases.device()
    with pytest.raises(NotPositiveError):
        gpu.run(lambda: gpu.cholesky(cupy.asarray(-np.eye(2)[None])))
    assert gpu.run(lambda: gpu.cholesky(cupy.asarray(4 * np.eye(1)[None]))).item() == 2


@pytest.fixture(params=["batched", "one at a time"])
def gpu(request, cupy, monkeypatch):
    if request.param != "batched":
        for name in ("_LARGE_FACTOR", "_LARGE_SOLVE", "_LARGEST_JACOBI"):
            monkeypatch.setattr(solver, name, 1)
    return cases.device()


def test_regressions_by_either_kind_of_routine(gpu):
    cases.check_solve()


@pytest.mark.parametrize("width", [1, 4])
def test_a_solve_leaves_its_sides_as_they_were(gpu, width):
    rng = np.random.default_rng(0)
    factors = np.tril(rng.uniform(1, 2, (3, 7, 7)))
    sides = rng.normal(size=(3, width, 7))  # transposed, the layout that can be solved in place
    for transpose, matrices in ((False, factors), (True, factors.swapaxes(1, 2))):
        sent = gpu.asarray(sides)
        solved = gpu.solve_triangular(gpu.asarray(factors), sent.swapaxes(1, 2), transpose)
        assert_allclose(matrices @ solved.get(), sides.swapaxes(1, 2), atol=1e-12)
        assert_array_equal(sent.get(), sides)


@pytest.mark.parametrize(("place", "value"), [((2, 0), np.nan), ((1, 1), np.inf), ((2, 2), 0)])
def test_no_bad_factor_passes(gpu, place, value):
    matrices = np.tile(np.eye(3), (2, 1, 1))
    matrices[1][place] = value
    with pytest.raises(NotPositiveError):
        gpu.run(lambda: gpu.cholesky(gpu.asarray(matrices)))


def test_eigenpairs_survive_a_failure_of_jacobis_method(gpu, monkeypatch):
    def diverge(*arguments):
        raise np.linalg.LinAlgError

    monkeypatch.setattr("cupyx.cusolver.syevj", diverge)
    roots = np.random.default_rng(0).normal(size=(3, 6, 4))
    matrices = roots @ roots.swapaxes(1, 2)
    values, vectors = gpu.download(gpu.eigh(gpu.asarray(matrices)))
    assert_allclose(values, np.linalg.eigvalsh(matrices), atol=1e-12)
    assert_allclose((vectors * values[:, None]) @ vectors.swapaxes(1, 2), matrices, atol=1e-12)


def test_a_download_of_any_layouts_may_outgrow_the_pinned_buffer(cupy, monkeypatch):
    monkeypatch.setattr("tarp_gpu.backends.cuda.bus.PINNED_BYTES", 400)
    x = np.arange(30.0).reshape(5, 6)

    def views(array):
        return [array, array.T, array[:0], array[1, 2], array[:, ::2]]

    copies = cases.device().download([x, *views(cupy.asarray(x))])
    for copy, expected in zip(copies, [x, *views(x)], strict=True):
        assert_array_equal(copy, expected, strict=True)


def test_a_launch_checks_count_dtype_and_layout(cupy):
    integers = cupy.asarray(np.array([2], dtype=np.int32))
    rates = cupy.empty(1)
    inputs = {
        "whitened": cupy.asarray(np.ones(2)),
        "totals": cupy.asarray(np.full(1, 5.0)),
        "cuts": integers,
        "count": 1,
        "order": 2,
        "cells": 1,
        "prior": 0.25,
    }
    kernels.NOISE_RATES.launch(1, 1, **inputs, rates=rates)
    assert rates.item() == 1.75
    with pytest.raises(TypeError, match="takes 8 arguments"):
        kernels.NOISE_RATES.launch(1, 1, **inputs)
    for name, value, message in (
        ("whitened", cupy.empty(2, dtype=np.float32), "whitened must have dtype float64"),
        ("whitened", cupy.empty(4)[::2], "whitened must be C-contiguous"),
        ("whitened", np.ones(2), "whitened must be a CuPy array"),
        ("count", 1.0, "count must be an integer"),
        ("order", 2**31, "order must be an integer that fits int32"),
    ):
        wrong_inputs = inputs | {name: value}
        with pytest.raises(TypeError, match=message):
            kernels.NOISE_RATES.launch(1, 1, **wrong_inputs, rates=rates)

    draws = Draws(
        utilities=integers,
        candidates=None,
        rows=None,
        peaks=None,
        powers=None,
        counts=None,
        keys=None,
        p=0,
        first=0,
        screens=0,
        groups=0,
    )
    with pytest.raises(TypeError, match=r"draws\.utilities must have dtype float64"):
        kernels.MARK.launch(1, 1, draws=draws, sizes=None, kept=None, totals=None)
