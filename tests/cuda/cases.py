"""Each kernel against NumPy, on shapes that are ragged against every tile and span several."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from tarp_gpu.backends import stream
from tarp_gpu.backends.base import Batch, Options, ScanRequest
from tarp_gpu.backends.cpu.backend import NumpyBackend
from tarp_gpu.backends.cuda.backend import CudaBackend
from tarp_gpu.sources.arrays import Dense

FIRST = 2**33 + 5  # column indices beyond 32 bits
HOST = NumpyBackend(Options())


def scan(dtype=np.float64, order="C", gaps=True, n=75, p=101):
    rng, gpu = np.random.default_rng(0), CudaBackend(Options())
    X = (
        rng.integers(3, size=(n, p))
        if dtype == np.int8
        else rng.normal(size=(n, p)) + 1e3 * (np.arange(p) % 2)
    )
    X = np.array(X, dtype=dtype, order=order)
    X[:, 3], X[1:, 4] = 14.62, 7  # constant, and constant in the folds without row 0
    if gaps:
        X[rng.random(X.shape) < 0.1] = X[:, 5] = -127 if dtype == np.int8 else np.nan
    weights = rng.integers(3, size=(4, n)).astype(np.float64)
    weights[0], weights[1, 0] = 1, 0
    targets = rng.normal(size=(4, 2, n)) * weights[:, None]  # eight tasks take two reads
    targets -= weights[:, None] * targets.sum(2, keepdims=True) / weights.sum(1)[:, None, None]
    keys, deltas = stream.keys(1, stream.Purpose.SCREEN, 3), np.array([2.0, 0.0, 9.0, 1.3])
    request = ScanRequest(weights, targets, deltas, keys)

    expected, found = (b.scan(Dense(X, gaps), FIRST, request, int) for b in (HOST, gpu))
    assert_array_equal(found.scale.get() == 0, expected.scale == 0)
    for name in ("mean", "scale", "correlation"):
        assert_allclose(getattr(found, name).get(), getattr(expected, name), rtol=1e-9, atol=1e-10)
    for fold, r in enumerate(expected.correlation):
        q = (r / r.max()) ** deltas[fold]
        bits = gpu.draw(gpu.asarray(q), FIRST, keys, 70, found.candidates[fold])
        assert_array_equal(bits.get(), HOST.draw(q, FIRST, keys, 70, None))
    assert (found.candidates[2].get() == 0).mean() > 0.3, "the fused draws should rule most out"


def draw(count=70, p=601):
    gpu, keys = CudaBackend(Options()), stream.keys(2, stream.Purpose.SCREEN, -(-count // 32))
    q = np.r_[0, 1, np.random.default_rng(0).random(p - 2) ** 6]
    found = gpu.draw(gpu.asarray(q), FIRST, keys, count, None)
    assert_array_equal(found.get(), HOST.draw(q, FIRST, keys, count, None))


def _replicates(width):
    rng, numbers = np.random.default_rng(0), np.array([40, 3, 31, 32, 0])
    keys = stream.keys(3, stream.Purpose.PROJECT, 41)[numbers]
    batch = Batch(
        numbers,
        np.array([133, 70, 64, 5, 1]),
        keys,
        np.array([9000, 2**15, 500, 20000, 30000]),
        rng.uniform(1, 2, 5),
    )
    bits = rng.integers(2**32, size=(2, width), dtype=np.uint32)
    bits[0] &= ~np.uint32(1 << 31)  # one replicate keeps nothing
    return FIRST + 3 * np.arange(width), bits, [batch[:4], batch[4:]]


def project(dtype=np.float64, n=261, width=83):
    gpu, (columns, bits, batches) = CudaBackend(Options()), _replicates(width)
    noise = np.random.default_rng(1).normal(size=(width, n))
    # Projecting the identity gives R itself, which must be exact.
    for tile, tolerance in ((np.eye(width, n), 0), (noise, 50 * width * np.finfo(dtype).eps)):
        tile = tile.astype(dtype)
        found = gpu.project(*map(gpu.asarray, (tile, columns, bits)), batches)
        for z, expected in zip(found, HOST.project(tile, columns, bits, batches), strict=True):
            assert_allclose(z.get(), expected, rtol=0, atol=tolerance)


def back_project(width=43):
    gpu, (columns, bits, batches) = CudaBackend(Options()), _replicates(width)
    thetas = [np.random.default_rng(1).normal(size=(len(b), 3, b.order)) for b in batches]
    on_device = [gpu.asarray(theta) for theta in thetas]
    found = gpu.back_project(gpu.asarray(columns), gpu.asarray(bits), batches, on_device)
    assert_allclose(found.get(), HOST.back_project(columns, bits, batches, thetas), atol=1e-11)
