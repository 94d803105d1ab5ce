"""Comparing a model's predictions with observed responses."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.metrics import accuracy_score, r2_score

from tarp_gpu.inputs import on_host
from tarp_gpu.sources.base import Array


@dataclass(frozen=True, eq=False)
class Observed:
    """The n rows that have a response, or all rows if no y was given."""

    X: Any  # what a method such as `predict` takes for these rows
    keywords: dict[str, Any]  # what it takes beside X
    y: Any  # (n,) or (n, traits), or None
    weights: Any  # (n,), or None if y is
    times: np.ndarray | None  # (n,), for survival. Then y says which rows had the event

    def call(self, method: Callable[..., Array], *arguments: Any) -> np.ndarray:
        """What one of the model's methods gives for these rows, on the host."""
        return on_host(method(self.X, *arguments, **self.keywords))


def accuracy(y: np.ndarray, predicted: np.ndarray, weights: np.ndarray) -> float:
    """The weighted share of labels that are right."""
    # scikit-learn refuses labels that are bytes, or objects such as intervals.
    if predicted.dtype.kind in "OS" and not isinstance(predicted[0], str):
        return float(np.average(y == predicted, weights=weights))
    if y.dtype == object:
        y = np.array(y.tolist())  # in the labels' own dtype
    return float(accuracy_score(y, predicted, sample_weight=weights))


def r_squared(y: np.ndarray, predicted: np.ndarray, weights: np.ndarray) -> float:
    """R^2. For a y of (n, traits), it is the mean of each trait's on its measured rows."""
    if y.ndim == 1:
        return float(r2_score(y, predicted, sample_weight=weights))
    scores = []
    for trait in range(y.shape[1]):
        rows = ~np.isnan(y[:, trait])
        if rows.sum() >= 2:
            score = r2_score(y[rows, trait], predicted[rows, trait], sample_weight=weights[rows])
            scores.append(score)
    if not scores:
        raise ValueError("R^2 needs a trait that is measured in at least 2 rows.")
    return float(np.mean(scores))
