"""The default sweep's kernels against NumPy. As in `cases.py`, the mutation tests run these too."""

from unittest.mock import patch

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tarp_gpu.backends.base import (
    EffectsPrior,
    Equations,
    Iterates,
    Lanczos,
    Lists,
    Penalties,
    Projector,
    SketchPlan,
)
from tarp_gpu.backends.cuda import projections
from tests import call_cases
from tests.cuda.cases import HOST, assert_close, device, random_tiles


def check_lists(budget=None, width=90, n=37):
    gpu = device(budget=budget)
    rng = np.random.default_rng(2)
    tiles = random_tiles(gpu, width, n)
    vectors = rng.normal(size=(3, 9, n))
    sent = gpu.asarray(vectors)
    for positions in (np.arange(width)[None], rng.integers(width, size=(3, 50))):
        variances = rng.random((3, positions.shape[1]))
        on_host = Lists(tiles.host, positions, variances)
        expected = HOST.round_trip(on_host, vectors)
        for placed in (positions, gpu.asarray(positions)):
            on_device = Lists(tiles.device, placed, gpu.asarray(variances))
            assert_close(gpu, gpu.round_trip(on_device, sent), expected)
        few = gpu.round_trip(on_device._replace(positions=positions), sent[:, :2])
        assert_close(gpu, few, HOST.round_trip(on_host, vectors[:, :2]))
        groups = len(positions)
        actual = gpu.dots(tiles.device, positions, sent[:groups])
        assert_close(gpu, [actual], [HOST.dots(tiles.host, positions, vectors[:groups])])
        coef = rng.normal(size=(groups, 2, positions.shape[1]))
        actual = gpu.sums(tiles.device, positions, gpu.asarray(coef))
        assert_close(gpu, [actual], [HOST.sums(tiles.host, positions, coef)])
        actual = gpu.list_columns(tiles.device, positions)
        assert_close(gpu, [actual], [HOST.list_columns(tiles.host, positions)])
        for rows in (np.arange(n), np.arange(1, n, 2)):
            grams = HOST.list_gram(on_host, rows)
            assert_close(gpu, [gpu.list_gram(on_device, rows)], [grams])
            wanted = rng.random((3, len(rows))) < 0.7
            grams *= wanted[:, None] & wanted[:, :, None]
            assert_close(gpu, [gpu.list_gram(on_device, rows, wanted=wanted)], [grams])


def check_squares(width=1200, n=35):
    """In float32, in several spans and parts, and then to each matrix's own size."""
    gpu = device("auto", budget=8 * 2 * n * 4 * 1100)
    rng = np.random.default_rng(4)
    tiles = random_tiles(gpu, width, n)
    positions = np.arange(width)[None]
    variances = rng.random((2, width)) / width
    expected = HOST.list_gram(Lists(tiles.host, positions, variances), np.arange(n))
    lists = Lists(tiles.device, positions, gpu.asarray(variances))
    rough = gpu.list_gram(lists, np.arange(n), is_rough=True)
    assert_close(gpu, [rough], [expected], tolerance=1e-6)
    assert np.abs(rough.get() - expected).max() > 1e-10, "it should really be in float32"
    assert_close(gpu, [gpu.list_gram(lists, np.arange(n))], [expected], tolerance=1e-13)

    sizes = np.array([70, 0, 33])
    values = rng.normal(size=(3, 70, 41)) * (np.arange(70) < sizes[:, None])[:, :, None]
    assert_close(gpu, [gpu.square(gpu.asarray(values), sizes)], [HOST.square(values)])
    deep = rng.normal(size=(2, 5, 800))
    assert_close(gpu, [gpu.square(gpu.asarray(deep))], [HOST.square(deep)])


def check_ranking(width=700):
    gpu = device()
    rng = np.random.default_rng(5)
    values = rng.lognormal(size=(3, width)) ** [[1], [40], [1e-13]]  # the last have many ties
    values[1, ::2] = 0
    labels = 2**33 + np.arange(width)[None]
    for count in (1, 301, width - 1, width + 5):
        actual = gpu.download(gpu.largest(gpu.asarray(values), labels, count))
        expected = HOST.largest(values, labels, count)
        kept_labels, kept_values, threshold = actual
        assert_array_equal(threshold, expected.threshold)
        assert_array_equal(np.sort(kept_values), np.sort(expected.values))
        assert (np.diff(kept_labels) > 0).all()
        assert_array_equal(np.take_along_axis(values, kept_labels - 2**33, axis=1), kept_values)

    coef = rng.normal(size=(2, 3, width))
    for positions in (np.arange(width)[None], rng.integers(10**6, size=(2, width))):
        for count in (290, width):
            actual = gpu.reweight(gpu.asarray(coef), positions, 1.5, count)
            assert_close(gpu, actual, HOST.reweight(coef, positions, 1.5, count), tolerance=1e-12)
    assert not gpu.reweight(gpu.asarray(0 * coef), positions, 1.5, 9).variances.get().any()


def check_projector():
    """With a warp for each vector, and then a block."""
    _check_projector(n=75)
    with patch.object(projections, "_LONG_VECTOR", 1):
        _check_projector(n=40)


def _check_projector(n):
    gpu = device()
    rng = np.random.default_rng(6)
    for rows in (None, np.flatnonzero(rng.random(n) < 0.8)):
        r = n if rows is None else len(rows)
        directions = np.linalg.qr(rng.normal(size=(3, r, 2)))[0].swapaxes(1, 2)
        basis = np.ascontiguousarray(directions * [[1], [0.7]])
        host = Projector(n, rows, roots=rng.integers(3, size=(3, 1, r)) / 2, basis=basis)
        sent = Projector(n, *(None if array is None else gpu.asarray(array) for array in host[1:]))
        solutions = rng.normal(size=(3, 5, r))
        actual = gpu.row_coefficients(sent, gpu.asarray(solutions))
        assert_close(gpu, [actual], [HOST.row_coefficients(host, solutions)])
        for count in (1, 3):
            values = rng.normal(size=(count, 5, n))
            actual = gpu.residuals(sent, gpu.asarray(values))
            assert_close(gpu, [actual], [HOST.residuals(host, values)])
            grams = HOST.square(rng.normal(size=(count, r, 9)))
            actual = gpu.residual_grams(sent, gpu.asarray(grams))
            assert_close(gpu, [actual], [HOST.residual_grams(host, grams)])


def check_ridge(order=21, count=3):
    gpu = device()
    rng = np.random.default_rng(7)
    matrices = HOST.square(rng.normal(size=(count, order, 9)))
    sides = rng.normal(size=(count, 2, order))
    scales = rng.random((count, order))
    floors = np.resize([0.5, 0.0], count)
    values = np.array([0.1, 3.0])
    penalties = Penalties(values, gpu.asarray(floors))
    for given in ((matrices, sides), (matrices, sides, scales), (matrices[:1], sides, scales)):
        actual = gpu.ridge(Equations(*map(gpu.asarray, given)), penalties)
        across = scales[:, None] if len(given) == 3 else np.ones((count, 1, order))
        scaled = given[0] * across * across.swapaxes(1, 2)
        shifts = np.maximum(values, floors[:, None]).T[:, :, None, None] * np.eye(order)
        solved = [(sides * across) @ np.linalg.inv(scaled + shift) * across for shift in shifts]
        expected = np.concatenate(solved, axis=1)
        assert_close(gpu, [actual], [expected])
        assert_close(gpu, [actual], [HOST.ridge(Equations(*given), Penalties(values, floors))])

    solutions = gpu.ridge(Equations(gpu.asarray(-matrices), gpu.asarray(sides)), penalties)
    with pytest.raises(np.linalg.LinAlgError, match="Cholesky"):
        gpu.download([solutions])


def check_single_effects(width=70):
    """One system has an effect so strong that its Bayes factor would overflow, and one has no y."""
    gpu = device()
    rng = np.random.default_rng(9)
    features = rng.normal(size=(3, width, 40)) + rng.normal(size=(3, 1, 40))
    y = rng.normal(size=(3, 2, 40)) + features[:, [5, width - 1]]
    equations = HOST.square(features), y @ features.swapaxes(1, 2) * [[[1]], [[1]], [[0]]]
    noise = np.array([2, 0.001, 0])
    prior = EffectsPrior(rng.random((3, width)) / width, variance=0.05, effects=3, rounds=2)
    sent = Equations(*map(gpu.asarray, equations)), gpu.asarray(noise)
    actual = gpu.single_effects(*sent, prior._replace(odds=gpu.asarray(prior.odds)))
    assert_close(gpu, actual, HOST.single_effects(Equations(*equations), noise, prior))


def check_lanczos(length=300):
    """The vectors are far from orthogonal, so that every term shows. One line is all 0."""
    gpu = device()
    rng = np.random.default_rng(8)
    lines = (3, 2)
    vector, previous, product = rng.normal(size=(3, *lines, length)) / length**0.5
    for array in (vector, previous, product):
        array[1, 0] = 0
    last = Lanczos(vector, previous, *rng.random((2, *lines, 1)))
    sent = Lanczos(*map(gpu.asarray, last))
    for capacity, kept in ((0, 0), (5, 0), (5, 1), (5, 3)):
        earlier = rng.normal(size=(*lines, capacity, length)) / length**0.5
        sent_earlier = gpu.asarray(earlier)
        actual = gpu.lanczos(sent, gpu.asarray(product), sent_earlier, kept)
        latest = HOST.lanczos(last, product, earlier, kept)
        assert_close(gpu, actual, latest)
        assert_array_equal(sent_earlier.get(), earlier)

    scalars = (4, *lines, 1)
    iterates = Iterates(
        penalties=1 + rng.random((4, 3, 1, 1)),
        tolerances=rng.choice([0.0, 100.0], size=scalars),
        solutions=rng.normal(size=(4, *lines, length)),
        directions=rng.normal(size=(4, *lines, length)),
        residuals=rng.normal(size=scalars),
        pivots=2 + rng.random(scalars),
    )
    stepped = gpu.iterate(Iterates(*map(gpu.asarray, iterates)), sent, actual)
    assert_close(gpu, stepped, HOST.iterate(iterates, last, latest))

    spoilt = stepped._replace(residuals=np.nan * stepped.residuals)
    assert np.isnan(gpu.iterate(spoilt, sent, actual).residuals.get()).all()


def check_summaries(width=43, n=77):
    gpu = device()
    rng = np.random.default_rng(3)
    tiles = random_tiles(gpu, width, n)
    weights = rng.integers(3, size=n) / 2
    actual = gpu.fourth_moments(tiles.device, weights)
    assert_close(gpu, [actual], [HOST.fourth_moments(tiles.host, weights)])

    positions = rng.integers(width, size=(3, 30))
    buckets = rng.integers(11, size=(3, 30))
    plan = SketchPlan.of(positions, rng.normal(size=(3, 30)), buckets, size=13)
    assert_close(gpu, [gpu.sketch(tiles.device, plan)], [HOST.sketch(tiles.host, plan)])


def check_calls():
    call_cases.check_products(device())
    call_cases.check_products(device(), n=9, lists=1, width=2100, vectors=1)


def check_walk():
    call_cases.check_walk(device())
