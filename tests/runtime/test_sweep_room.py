"""What the memory check counts."""

import numpy as np
import pytest

from tarp_gpu import TARPRegressorCV
from tarp_gpu.runtime import limits


@pytest.mark.parametrize(
    ("n", "p", "traits", "levels", "remedy"),
    [
        (20, 20_000, 1_000, 0, "5 folds.*fewer traits"),
        (20, 5_000_000, 1, 0, "5 folds.*fewer columns"),
        (2_000, 2, 1, 1_000, "fewer levels"),
        (6_000, 2, 1, 3_000, "3,000 levels of column 0"),
    ],
)
def test_a_refusal_names_what_is_too_large(monkeypatch, n, p, traits, levels, remedy):
    monkeypatch.setattr(limits, "usable_memory", lambda: 10**8)
    rng = np.random.default_rng(0)
    X = np.broadcast_to(rng.normal(size=(n, 1)), (n, p))
    covariates = [f"b{i % levels}" for i in range(n)] if levels else None
    with pytest.raises(limits.TooLargeError, match=remedy):
        TARPRegressorCV().fit(X, rng.normal(size=(n, traits)).squeeze(), covariates=covariates)
