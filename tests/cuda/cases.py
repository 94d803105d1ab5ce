"""Each kernel against NumPy, on shapes that are ragged against every tile and span several.

The `check_` functions are the tests' bodies. The mutation tests run them on broken kernels too.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tarp_gpu.backends import stream
from tarp_gpu.backends.base import (
    CONSTANT,
    Options,
    Replicates,
    ScanRequest,
    Screens,
    Tile,
    unpack,
)
from tarp_gpu.backends.cpu.backend import NumpyBackend
from tarp_gpu.backends.cuda import kernels
from tarp_gpu.backends.cuda.backend import CudaBackend
from tarp_gpu.sources.arrays import Dense
from tarp_gpu.sources.base import MISSING_INT8

FIRST = 2**33 + 5  # column indices beyond 32 bits
HOST = NumpyBackend(Options())
KEYS = stream.keys(1, stream.Purpose.SCREEN, 3)
FOLDS = 14  # of `request`


class Ensemble(NamedTuple):
    bits: np.ndarray
    batches: list[Replicates]


class TwinTiles(NamedTuple):
    host: Tile
    device: Tile


def device(precision="float64", budget=None):
    gpu = CudaBackend(Options(precision=precision))
    if budget is not None:
        gpu.budget = budget
    return gpu


def ignore_progress(width):
    """A `tick` for a scan."""


def assert_close(gpu, actual, expected, tolerance=1e-10):
    """Compare a list of arrays on the device with one on the host."""
    for answer, reference in zip(gpu.download(actual), expected, strict=True):
        assert answer.shape == reference.shape
        assert_allclose(answer, reference, rtol=tolerance, atol=tolerance)


def matrix(dtype=np.float64, order="F", gaps=True, n=139, p=71):
    rng = np.random.default_rng(0)
    if np.dtype(dtype).kind == "f":
        X = rng.normal(size=(n, p))
        X[:, 1::2] += 1e3  # means that dwarf the sd
        gap = np.nan
    else:
        X = rng.integers(3, size=(n, p))
        gap = MISSING_INT8
    X = np.array(X, dtype=dtype, order=order)
    X[:, 3] = 14.62  # constant
    X[:, 4] = 7
    X[0, 4] = 0  # constant in the folds without row 0
    if gaps:
        X[rng.random(X.shape) < 0.1] = gap
        X[:, 5] = gap
    return Dense(X, gaps)


def request(n):
    """Two traits of three responses, with two covariates. One has 10 folds, and one resamples."""
    rng = np.random.default_rng(1)
    tenths = rng.permutation(n) % 10
    thirds = np.arange(n) * 3 // n
    first_trait = [np.ones(n)] + [tenths != k for k in range(10)]
    second_trait = [thirds > 0, thirds < 2, rng.integers(12, size=n)]
    uses = [[0, 1, 2, 3, 4]] * len(first_trait) + [[0, 1, 5, 6, 7]] * len(second_trait)
    return ScanRequest(
        counts=np.array(first_trait + second_trait, dtype=float),
        variables=rng.normal(size=(8, n)) + 1,
        uses=np.array(uses),
        mixing=rng.normal(size=(FOLDS, 5, 5)) / n,
        row_weights=rng.uniform(1, 2, n),
        covariates=2,
        deltas=np.resize([2.0, 0.0, 9.0, 1.3], FOLDS),
        keys=KEYS,
    )


def replicates(width):
    """Two batches, of five replicates and of one, over three folds."""
    rng = np.random.default_rng(0)
    slots = np.array([40, 3, 31, 64, 3, 0])
    bits = rng.integers(2**32, size=(3, width), dtype=np.uint32)
    bits[0] &= ~np.uint32(1 << 31)  # one replicate keeps nothing
    # Each fold has no use for some columns.
    bits[0, ::3] = 0
    bits[1, ::4] = 0
    bits[2, ::2] = 0
    exact_sizes = unpack(np, bits, slots).sum(axis=1)
    batch = Replicates(
        folds=np.array([2, 2, 2, 0, 2, 1]),
        slots=slots,
        sizes=exact_sizes + np.arange(6) % 2,  # they need only be bounds
        dims=np.array([133, 70, 64, 5, 32, 1]),
        keys=stream.keys(3, stream.Purpose.PROJECT, 6),
        thresholds=np.array([9000, 2**15, 500, 20000, 7000, 30000]),
        gains=rng.uniform(1, 2, 6),
    )
    return Ensemble(bits, batches=[batch[:5], batch[5:]])


def twin_tiles(gpu, values, mean, inverse_sd):
    columns = FIRST + 3 * np.arange(len(values))
    host = Tile(values=values, gaps=True, columns=columns, mean=mean, inverse_sd=inverse_sd)
    sent = replace(
        host, values=gpu.asarray(values), mean=gpu.asarray(mean), inverse_sd=gpu.asarray(inverse_sd)
    )
    return TwinTiles(host, sent)


def random_tiles(gpu, width, n):
    """With gaps, and means that single precision could not subtract."""
    rng = np.random.default_rng(n)
    values = rng.normal(size=(width, n)) + 1e6
    mean = rng.normal(size=(3, width)) + 1e6
    values[rng.random(values.shape) < 0.1] = np.nan
    return twin_tiles(gpu, values, mean, inverse_sd=rng.uniform(0.5, 1, (3, width)))


def check_scan(source=None, budget=None, reference=None):
    """`reference` has the source's values, for NumPy to read. Returns the scan's candidates."""
    source = source or matrix()
    gpu = device(budget=budget)
    asked = request(source.shape[0])
    correlation, peaks, _ = HOST.scan(reference or source, FIRST, asked, ignore_progress)
    scanned = gpu.scan(source, FIRST, asked, ignore_progress)
    assert_close(gpu, [scanned.correlation, scanned.peaks], [correlation, peaks], tolerance=1e-8)

    # The candidates must leave the draws as they are.
    screens = Screens(
        rows=np.arange(FOLDS),
        peaks=peaks,
        powers=asked.deltas,
        counts=np.resize([70, 20], FOLDS),
        keys=KEYS,
    )
    actual = gpu.draw(gpu.asarray(correlation), FIRST, screens, scanned.candidates)
    expected = HOST.draw(correlation, FIRST, screens, candidates=None)
    assert_close(gpu, actual, expected, tolerance=0)
    return scanned.candidates.get()


def check_gather(source=None, budget=None, reference=None):
    source = source or matrix(order="C")
    gpu = device(budget=budget)
    all_folds = request(source.shape[0]).weights
    for weights in (all_folds, all_folds[:0]):
        actual = gpu.gather(source, weights)
        expected = HOST.gather(reference or source, weights)
        assert_close(gpu, actual, expected, tolerance=1e-9)
        assert_array_equal(actual.inverse_sd.get() == 0, expected.inverse_sd == 0)


def check_draw(count=70, p=9001):
    """Enough draws that single precision leaves some undecided."""
    gpu = device()
    rng = np.random.default_rng(0)
    mostly_small = rng.random(p) ** 4
    with_extremes = np.concatenate([[0, CONSTANT, 2, 1e-300], rng.random(p - 4)])
    utilities = np.array([mostly_small, with_extremes])
    utilities[:, 300:800] = CONSTANT  # a whole block keeps nothing

    keys = KEYS[: stream.groups(count)]
    one_strict = Screens(
        rows=np.array([0]),
        peaks=np.array([0.9]),
        powers=np.array([3.0]),
        counts=np.array([count]),
        keys=keys,
    )
    three_lax = Screens(
        rows=np.array([1, 1, 1]),
        peaks=np.ones(3),
        powers=np.array([0.5, 0.0, 1e-3]),
        counts=np.array([count, 1, count]),
        keys=keys,
    )
    for screens in (one_strict, three_lax):
        actual = gpu.draw(gpu.asarray(utilities), FIRST, screens, candidates=None)
        expected = HOST.draw(utilities, FIRST, screens, candidates=None)
        assert_close(gpu, actual, expected, tolerance=0)
        (remembered,) = gpu.bus.send(actual.columns)
        assert_array_equal(remembered.get(), actual.columns)


def check_list_members(width=700):
    gpu = device()
    start = 9  # of the run, in the tile
    bits, batches = replicates(start + width)
    batch = batches[0]
    kept = unpack(np, bits, batch.slots)[:, start:]
    starts = np.concatenate([[0], np.cumsum(kept.sum(axis=1))])
    positions = gpu.xp.empty(starts[-1], dtype=np.int32)
    lengths = gpu.xp.empty(len(batch), dtype=np.int32)
    kernels.LIST_MEMBERS.launch(
        len(batch),
        1,
        bits=gpu.asarray(bits),
        pitch=start + width,
        start=start,
        width=width,
        slots=gpu.asarray(batch.slots),
        starts=gpu.asarray(starts),
        positions=positions,
        lengths=lengths,
    )
    assert_array_equal(lengths.get(), kept.sum(axis=1))
    for listed, is_kept in zip(np.split(positions.get(), starts[1:-1]), kept, strict=True):
        assert_array_equal(np.sort(listed), np.flatnonzero(is_kept))


def check_project(precision="float64", budget=None, n=141, width=403):
    gpu = device(precision, budget)
    bits, batches = replicates(width)

    def compare(tiles, tolerance):
        actual = gpu.project(tiles.device, gpu.asarray(bits), batches)
        assert_close(gpu, actual, HOST.project(tiles.host, bits, batches), tolerance)

    # Projecting the identity gives R itself, which must be exact.
    zeros = np.zeros((3, width))
    compare(twin_tiles(gpu, np.eye(width, n), mean=zeros, inverse_sd=zeros + 1), tolerance=0)

    tiles = random_tiles(gpu, width, n)
    compare(tiles, tolerance=1e-4 if precision == "float32" else 1e-12)
    standard = gpu.standardise(tiles.device, fold=1)
    assert_close(gpu, [standard], [HOST.standardise(tiles.host, fold=1)])


def check_gram(budget=90_000, width=183):
    gpu = device(budget=budget)
    bits, batches = replicates(width)
    left = random_tiles(gpu, width, n=51)
    for right in (left, random_tiles(gpu, width, n=35)):
        actual = gpu.gram(left.device, right.device, gpu.asarray(bits), batches)
        assert_close(gpu, actual, HOST.gram(left.host, right.host, bits, batches))


def check_back_project(width=43):
    gpu = device()
    bits, batches = replicates(width)
    columns = FIRST + 3 * np.arange(width)
    thetas = []
    for batch in batches:
        thetas.append(np.random.default_rng(1).normal(size=(len(batch), 2, batch.order)))
    sent_thetas = [gpu.asarray(theta) for theta in thetas]
    actual = gpu.back_project(columns, gpu.asarray(bits), batches, sent_thetas, folds=3)
    expected = HOST.back_project(columns, bits, batches, thetas, folds=3)
    assert_close(gpu, [actual], [expected])


def check_solve(order=64, n=77):
    gpu = device()
    rng = np.random.default_rng(0)
    cuts = np.array([[order, 3], [1, 1], [16, 15], [32, 33], [7, 47]])
    batch = replace(replicates(width=1).batches[0], dims=cuts.max(axis=1))
    design = rng.normal(size=(5, order + 2, n))
    some_rows = rng.integers(n, size=(5, 9))
    weights = rng.integers(3, size=(3, n)) / 2
    y = rng.normal(size=(3, n))
    precision = rng.uniform(1, 2, order)

    actual = gpu.regress(gpu.asarray(design), batch, weights, y, precision, cuts, rate=0.3)
    expected = HOST.regress(design, batch, weights, y, precision, cuts, rate=0.3)
    assert_close(gpu, actual, expected)
    for rows in (some_rows, None):
        assert_close(
            gpu,
            gpu.forecast(actual.factor, actual.whitened, cuts, gpu.asarray(design), rows),
            HOST.forecast(expected.factor, expected.whitened, cuts, design, rows),
        )

    one_is_negative = np.array([np.eye(2), -np.eye(2)])
    factors = gpu.cholesky(gpu.asarray(one_is_negative))
    with pytest.raises(np.linalg.LinAlgError, match="Cholesky"):
        gpu.download([factors])
