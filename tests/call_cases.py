"""The primitives of a cohort, on any backend, against plain arithmetic on the unpacked calls."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax

from tarp_gpu.backends.base import MixturePrior
from tarp_gpu.sources.arrays import Dense

GAP = -127


def check_products(backend, n=301, p=45, lists=2, width=23, vectors=4):
    rng = np.random.default_rng(n)
    calls = rng.choice(np.int8([0, 1, 2, GAP]), size=(n, p))
    held = backend.hold_packed(Dense(calls, gaps=True))
    assert held.gaps
    positions = rng.integers(p, size=(lists, width))
    v = rng.integers(-(2**30), 2**30, (lists, vectors, n), np.int32, endpoint=True)
    u = rng.integers(-(2**30), 2**30, (lists, vectors, width), np.int32, endpoint=True)
    counts = np.where(calls == GAP, 3, calls).T[positions].astype(np.int64)
    for counted, values in (0, counts), (2, counts >= 2), (3, counts == 3):
        dots = backend.call_dots(held.codes, positions, backend.asarray(v), counted)
        sums = backend.call_sums(held.codes, n, positions, backend.asarray(u), counted)
        dots, sums = backend.download([dots, sums])
        assert_array_equal(dots, v.astype(np.int64) @ values.swapaxes(1, 2), strict=True)
        assert_array_equal(sums, u.astype(np.int64) @ values, strict=True)

    assert not backend.hold_packed(Dense(calls.clip(0), gaps=True)).gaps
    assert backend.hold_packed(Dense(calls, gaps=False)) is None
    calls[-1, -1] = 3
    assert backend.hold_packed(Dense(calls, gaps=True)) is None


def check_no_overflow(backend, count):
    """Every term is as large as it can be: a gap counts as 3, and each digit is at an end."""
    extremes = np.int32([2**30, -(2**30), 0x3F7F7F7F, -0x3F808080])
    vectors = backend.asarray(np.repeat(extremes[None, :, None], count, axis=2))
    tall = backend.hold_packed(Dense(np.full((count, 1), GAP, np.int8), gaps=True))
    dots = backend.call_dots(tall.codes, np.zeros((1, 1), np.int64), vectors, 0)
    sums = backend.call_sums(tall.codes, 1, np.zeros((1, count), np.int64), vectors, 0)
    for products in backend.download([dots, sums]):
        assert products.ravel().tolist() == [3 * count * int(value) for value in extremes]


def check_walk(backend, width=75):
    """One side is so large that its odds would overflow."""
    rng = np.random.default_rng(0)
    sides, coef = rng.normal(size=(2, 3, width))
    sides[1, 4] = 1e3
    roots = rng.normal(size=(-(-width // 32), 32, 40)) / 40**0.5
    correlations = (roots @ roots.swapaxes(1, 2)).astype(np.float32)
    prior = MixturePrior(*rng.random((3, 3, 6)), sizes=1 + rng.random(3))

    steps, chances, curvature = np.zeros((3, width)), np.zeros((3, 6)), np.zeros(3)
    for v, j in np.ndindex(3, width):
        first = j - j % 32
        row = correlations[j // 32, j % 32].astype(float)
        taken = prior.sizes[v] * row[: j - first] @ steps[v, first:j]
        b = sides[v, j] - taken + prior.sizes[v] * coef[v, j]
        own = softmax(prior.log_odds[v] + prior.gains[v] * b**2)
        steps[v, j] = b * own @ prior.shrinkage[v] - coef[v, j]
        chances[v] += own
        curvature[v] += steps[v, j] * (2 * taken + prior.sizes[v] * row[j % 32] * steps[v, j])

    sent = backend.send(sides, coef, correlations, *prior)
    walked = backend.download(backend.walk(*sent[:3], MixturePrior(*sent[3:])))
    for actual, expected in zip(walked, (steps, chances, curvature), strict=True):
        assert_allclose(actual, expected, rtol=1e-9, atol=1e-11)
