"""Each primitive on a fixed problem, for comparing a device's answers with NumPy's."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from tarp_gpu.backends import calls, stream
from tarp_gpu.backends.base import (
    BLOCK,
    Backend,
    EffectsPrior,
    Equations,
    Iterates,
    Lanczos,
    Lists,
    MixturePrior,
    Penalties,
    Projector,
    Replicates,
    ScanRequest,
    Screens,
    SketchPlan,
    Tile,
    unpack,
)
from tarp_gpu.sources.arrays import Dense
from tarp_gpu.sources.base import Array

Check = Callable[[], list[Array]]

# Both make a replicate keep one column in eight.
_Q_POWER = 7  # q is a uniform to this power
_ANDED_WORDS = 3  # the bits are the AND of this many random words

_PSI = 0.25  # the chance of each sign in R
_DELTA = 2.0  # of the draws that follow a scan
_FEW = 7  # buckets of a sketch, and values that are ranked
_PAST_JACOBI = 33  # just past the order at which cuSOLVER changes its algorithm

# The largest `discrepancy` that passes, by the dtype of the projection products.
_FLOAT32_TOLERANCE = 1e-4
_FLOAT64_TOLERANCE = 1e-9


class Example:
    """The inputs of every stage of a fit, made beforehand so that the stages can be timed.

    It has n rows, p columns, one fold and `count` replicates, and is the same on every backend.
    """

    def __init__(self, backend: Backend, n: int, p: int, count: int) -> None:
        self.backend = backend
        rng = np.random.default_rng(0)

        x = rng.standard_normal((n, p))
        y = rng.standard_normal((1, n))
        self.y = y - y.mean()
        self.weights = np.ones((1, n))
        self.x = backend.asarray(x)
        self.calls = np.asfortranarray(np.rint(x).astype(np.int8))  # these stay on the host
        self.tile = Tile(
            values=backend.asarray(x.T.copy()),
            gaps=False,
            columns=np.arange(p),
            mean=backend.asarray(x.mean(axis=0)[None]),
            inverse_sd=backend.asarray(1 / x.std(axis=0, ddof=1)[None]),
        )

        self.keys = stream.keys(0, stream.Purpose.SCREEN, stream.groups(count))
        self.q = backend.asarray(rng.random((1, p)) ** _Q_POWER)
        bits = rng.integers(2**32, size=(_ANDED_WORDS, len(self.keys), p), dtype=np.uint32)
        bits = np.bitwise_and.reduce(bits)
        slots = np.arange(count)
        self.bits = backend.asarray(bits)
        self.kept = unpack(np, bits, slots)

        m = max(2, n // 2)
        self.batch = Replicates(
            folds=np.zeros_like(slots),
            slots=slots,
            sizes=self.kept.sum(axis=1),
            dims=m - slots % m,
            keys=stream.keys(0, stream.Purpose.PROJECT, count),
            thresholds=np.full(count, int(_PSI * stream.RESOLUTION)),
            gains=np.full(count, (1 / (2 * _PSI)) ** 0.5),
        )
        self.design = backend.asarray(rng.standard_normal((count, m, n)))
        self.theta = backend.asarray(rng.standard_normal((count, 1, m)))
        # Singular and large, like the matrices of "pcr".
        factors = rng.standard_normal((count, _PAST_JACOBI + m, m))
        self.singular = backend.asarray(factors @ factors.transpose(0, 2, 1))

    def checks(self) -> dict[str, Check]:
        """By name, a function that runs each stage and returns its answers."""
        backend = self.backend
        return {
            "scan": lambda: self._scan(self.x),
            "upload and scan": lambda: self._scan(self.calls),
            "draw": lambda: self._draw(self.q, peaks=np.ones(1), power=1.0, candidates=None),
            "gather": lambda: list(backend.gather(Dense(self.x), self.weights)),
            "project": lambda: backend.project(self.tile, self.bits, [self.batch]),
            "solve": self._solve,
            "back_project": self._back_project,
            "gram": lambda: backend.gram(self.tile, self.tile, self.bits, [self.batch]),
            "eigh": self._eigh,
            "reweighting": self._reweighting,
            "single effects": self._single_effects,
            "iterating": self._iterating,
            "summaries": self._summaries,
            "packed calls": self._packed_calls,
            "mixture": self._mixture,
        }

    def _scan(self, array: Array) -> list[Array]:
        request = ScanRequest(
            row_weights=self.weights[0],
            counts=self.weights,
            variables=self.y,
            uses=np.zeros((1, 1), dtype=np.int64),
            mixing=np.ones((1, 1, 1)) / np.linalg.norm(self.y),
            covariates=0,
            deltas=np.full(1, _DELTA),
            keys=self.keys,
        )
        scanned = self.backend.scan(Dense(array), 0, request, lambda width: None)
        candidates = scanned.candidates if scanned.candidates.size else None
        drawn = self._draw(scanned.correlation, scanned.peaks, _DELTA, candidates)
        return [scanned.correlation, *drawn]

    def _draw(
        self, utilities: Array, peaks: np.ndarray, power: float, candidates: Array | None
    ) -> list[Array]:
        screens = Screens(
            rows=np.zeros(1, dtype=np.int64),
            peaks=peaks,
            powers=np.array([power]),
            counts=np.array([len(self.batch)]),
            keys=self.keys,
        )
        return list(self.backend.draw(utilities, 0, screens, candidates))

    def _solve(self) -> list[Array]:
        backend = self.backend
        cuts = self.batch.dims[:, None]
        precision = np.ones(self.batch.order)
        factor, whitened, rate = backend.regress(
            self.design, self.batch, self.weights, self.y, precision, cuts, rate=1.0
        )
        theta = backend.solve_triangular(factor, whitened[:, :, None], transpose=True)
        forecast = backend.forecast(factor, whitened, cuts, self.design, rows=None)
        return [theta, rate, forecast.locations, forecast.leverages]

    def _back_project(self) -> list[Array]:
        columns = self.tile.columns
        return [self.backend.back_project(columns, self.bits, [self.batch], [self.theta], folds=1)]

    def _eigh(self) -> list[Array]:
        # The vectors are not unique, so the matrices that they rebuild are compared instead.
        values, vectors = self.backend.eigh(self.singular)
        rebuilt = (vectors * values[:, None]) @ vectors.transpose(0, 2, 1)
        return [values, rebuilt]

    def _reweighting(self) -> list[Array]:
        """One round of the default sweep, on two lists that each have half of the columns."""
        backend = self.backend
        p, n = self.tile.values.shape
        positions = np.arange(p // 2 * 2).reshape(2, -1)
        rows = np.arange(1, n)
        ones = np.ones((2, 1, len(rows)))
        variances, floors = backend.send(np.full(positions.shape, 2 / p), np.zeros(2))
        lists = Lists(self.tile, positions, variances)
        a = Projector(n, *backend.send(rows, ones, ones / len(rows) ** 0.5))
        y = backend.residuals(a, backend.asarray(self.y[None]))
        matrices = backend.residual_grams(a, backend.list_gram(lists, rows, is_rough=True))
        solutions = backend.ridge(Equations(matrices, y), Penalties(np.ones(1), floors))
        coef, fitted = backend.round_trip(lists, backend.row_coefficients(a, solutions))
        # Which column is the last to be kept could turn on rounding, but these could not.
        kept_variances = backend.reweight(coef, positions, 1.0, p // 4).variances
        return [coef, fitted, kept_variances.max(axis=1), backend.list_gram(lists, rows)]

    def _single_effects(self) -> list[Array]:
        backend = self.backend
        features = self.tile.values[None, :_FEW].astype(np.float64)
        y, odds, noise = backend.send(self.y[None], np.full((1, _FEW), 1 / _FEW), np.ones(1))
        equations = Equations(backend.square(features), y @ features.swapaxes(1, 2))
        return list(backend.single_effects(equations, noise, EffectsPrior(odds, 0.1, 2, 2)))

    def _packed_calls(self) -> list[Array]:
        backend = self.backend
        n, p = self.calls.shape
        held = backend.hold_packed(Dense(self.calls.clip(0, 2)))
        assert held is not None
        positions = np.arange(p)[None]
        whole = (2**calls.BITS * np.cos(np.arange(max(n, p)))).astype(np.int32)[None, None]
        vectors, coef = backend.send(whole[..., :n], whole[..., :p])
        return [
            backend.call_dots(held.codes, positions, vectors, calls.COUNTS),
            backend.call_sums(held.codes, n, positions, coef, calls.COUNTS),
        ]

    def _mixture(self) -> list[Array]:
        blocks = -(-self.q.shape[1] // BLOCK)
        linkage = 0.5 ** abs(np.arange(BLOCK, dtype="f4") - np.arange(BLOCK, dtype="f4")[:, None])
        laws = np.linspace(0, 0.9, 6)[None]
        correlations, *prior = self.backend.send(
            np.tile(linkage, (blocks, 1, 1)), -laws, 3 * laws, laws, np.ones(1)
        )
        return list(self.backend.walk(self.q, self.q / 2, correlations, MixturePrior(*prior)))

    def _iterating(self) -> list[Array]:
        """Two steps of conjugate gradients, on a diagonal matrix."""
        backend = self.backend
        xp = backend.xp
        side = self.y[None] / np.linalg.norm(self.y)
        vector, diagonal = backend.send(side, np.linspace(1, 2, side.size))
        zero = xp.zeros((1, 1, 1))
        one = xp.ones((1, 1, 1, 1))
        latest = Lanczos(vector, previous=xp.zeros(side.shape), coupling=zero, diagonal=zero)
        iterates = Iterates(
            penalties=one,
            tolerances=zero[None],
            solutions=xp.zeros((1, *side.shape)),
            directions=xp.zeros((1, *side.shape)),
            residuals=one,
            pivots=one,
        )
        earlier = xp.empty((1, 1, 2, side.size))
        for kept in (1, 2):
            last = latest
            latest = backend.lanczos(last, diagonal * last.vector, earlier, kept)
            iterates = backend.iterate(iterates, last, latest)
        return [iterates.solutions, iterates.residuals]

    def _summaries(self) -> list[Array]:
        backend = self.backend
        columns = self.tile.columns[None]
        size = _FEW
        plan = SketchPlan.of(columns, np.cos(columns), columns % size, size)
        return [
            backend.fourth_moments(self.tile, self.weights[0]),
            backend.sketch(self.tile, plan),
            *backend.largest(self.q, columns, size),
        ]


def discrepancy(expected: list[np.ndarray], actual: list[np.ndarray]) -> float:
    """The largest error relative to its array's size. NaN, or any wrong bit, counts as infinite."""
    errors = []
    for reference, answer in zip(expected, actual, strict=True):
        if reference.shape != answer.shape:
            return np.inf
        if reference.dtype.kind == "f":
            errors.append(np.abs(reference - answer).max() / np.abs(reference).max())
        elif not np.array_equal(reference, answer):
            return np.inf
    largest = float(np.max(errors, initial=0.0))
    return np.inf if np.isnan(largest) else largest


def tolerance(backend: Backend) -> float:
    """The largest `discrepancy` that this backend may show."""
    return _FLOAT32_TOLERANCE if backend.dtype == np.float32 else _FLOAT64_TOLERANCE
