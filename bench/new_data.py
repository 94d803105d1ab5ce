"""The default sweep on the real sets: its widths, its warnings, and features that are absent."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
from scipy.stats import gmean

from bench import data
from bench.report import table
from bench.timing import side_by_side
from tarp_gpu import TARPRegressor, TARPRegressorCV, datasets
from tarp_gpu.method.sweep import assembly

_LEVEL = 0.9
_ABSENT_SHARES = (0.1, 0.5, 0.9)
_SINGLE_ROWS = 40  # of each split, predicted one at a time


class _Measures(NamedTuple):
    """Of one split."""

    score: float
    score_of_one_width: float
    coverage: float
    far_coverage: float  # of the fifth of the rows with the highest novelty
    warned_rows: float  # the share that draw a warning, each by itself
    coverage_when_absent: list[float]


def interval_score(ends: np.ndarray, y: np.ndarray) -> float:
    """The width, plus a penalty for each miss. Gneiting and Raftery (2007) show it to be proper."""
    misses = np.maximum(ends[:, 0] - y, 0) + np.maximum(y - ends[:, 1], 0)
    return float(np.mean(ends[:, 1] - ends[:, 0] + 2 / (1 - _LEVEL) * misses))


def _one_width(model: Any, errors: np.ndarray, X_new: np.ndarray) -> np.ndarray:
    """Conformal intervals from the same out-of-fold errors."""
    half_width = np.sort(errors)[int(np.ceil((len(errors) + 1) * _LEVEL)) - 1]
    return model.predict(X_new)[:, None] + [-half_width, half_width]


def _warns(model: Any, X: np.ndarray) -> bool:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.predict(X)
    return bool(caught)


def _measure(model: Any, split: data.Split, seed: int) -> _Measures:
    X, y, X_new, y_new = split
    with patch.object(assembly, "fit_widths", wraps=assembly.fit_widths) as fit_widths:
        model.set_params(random_state=seed).fit(X, y)
    (errors,) = fit_widths.call_args.kwargs["errors"]
    ends = model.predict_interval(X_new, _LEVEL)
    far = np.argsort(model.novelty(X_new))[-max(len(y_new) // 5, 1) :]

    coverage_when_absent = []
    for share in _ABSENT_SHARES:
        is_absent = np.random.default_rng(seed).random(X.shape[1]) < share
        incomplete = np.where(is_absent, np.nan, X_new)
        coverage_when_absent.append(data.coverage(model.predict_interval(incomplete), y_new))
    return _Measures(
        score=interval_score(ends, y_new),
        score_of_one_width=interval_score(_one_width(model, errors, X_new), y_new),
        coverage=data.coverage(ends, y_new),
        far_coverage=data.coverage(ends[far], y_new[far]),
        warned_rows=float(np.mean([_warns(model, row[None]) for row in X_new[:_SINGLE_ROWS]])),
        coverage_when_absent=coverage_when_absent,
    )


def _real_sets(backend: str, quick: bool) -> Iterator[list[object]]:
    model = TARPRegressorCV(backend=backend, missing="mean")
    ratios = []
    all_shares = []
    for name in ["eye"] if quick else data.REGRESSION_SETS:
        splits = data.splits(name, 1 if quick else None)
        measured = [_measure(model, split, seed) for seed, split in enumerate(splits)]
        mean = _Measures(*(np.mean(values, axis=0) for values in zip(*measured, strict=True)))
        shares = [mean.coverage, mean.far_coverage, mean.warned_rows, *mean.coverage_when_absent]
        ratios.append(mean.score / mean.score_of_one_width)
        all_shares.append(shares)
        yield [name, ratios[-1], *(f"{share:.1%}" for share in shares)]
    yield ["mean", gmean(ratios), *(f"{share:.1%}" for share in np.mean(all_shares, axis=0))]


def _times(backend: str, quick: bool) -> Iterator[list[object]]:
    for rows, p in [(10, 60)] if quick else [(100, 10_000), (100, 100_000), (20_000, 1000)]:
        X, y, _ = datasets.make_scheme(2, 200 + rows, max(p, 200), random_state=0)
        X_new = X[200:].copy()
        for estimator in (TARPRegressorCV, TARPRegressor):
            model = estimator(backend=backend, random_state=0).fit(X[:200], y[:200])
            ours, plain = side_by_side(
                backend,
                lambda: model.predict(X_new),  # noqa: B023
                lambda: (X_new @ model.coef_, np.isfinite(X_new.sum())),  # noqa: B023
            )
            yield [f"{rows:,} x {p:,}", f"`{estimator.__name__}`", 1000 * ours, ours / plain]


def main(backend: str, quick: bool) -> None:
    warnings.simplefilter("ignore", UserWarning)
    if data.ABSENT:
        print(f"\nThe real data are left out: {data.ABSENT}.")
    else:
        header = ["data", "score / one width's", "coverage", "farthest fifth", "rows warned of"]
        header += [f"{share:.0%} absent" for share in _ABSENT_SHARES]
        table("90% intervals", header, _real_sets(backend, quick))
    header = ["new rows", "model", "milliseconds", "x the plain product and check"]
    table("`predict`", header, _times(backend, quick))
