import warnings

import numpy as np
import pandas as pd
import pytest

from tarp_gpu import TARPRegressor

_rng = np.random.default_rng(0)
CALLS = _rng.binomial(2, 0.3, (50, 80))
IS_MISSING = _rng.random(CALLS.shape) < 0.02
Y = _rng.normal(size=50)


@pytest.mark.parametrize("code", [-9, -1, 5, 9, 99])
def test_a_code_among_calls_is_named_at_fit_and_at_prediction(code):
    clean = pd.DataFrame(CALLS).add_prefix("snp").assign(age=np.arange(50))
    coded = clean.mask(np.c_[IS_MISSING, [False] * 50], code)
    with pytest.warns(UserWarning, match=f"values are {code}, which is used as a count"):
        TARPRegressor(n_replicates=2).fit(coded, Y)
    with pytest.warns(UserWarning, match=f"values are {code},"):
        TARPRegressor(n_replicates=2).fit(clean, Y).predict(coded)


@pytest.mark.parametrize(
    "X",
    [
        CALLS,
        np.c_[1 - CALLS, np.arange(50) % 2 + 1],
        _rng.poisson(0.4, CALLS.shape),
        _rng.negative_binomial(0.1, 0.3, CALLS.shape),
        _rng.integers(-2, 3, CALLS.shape),
    ],
    ids=["calls", "centred calls and sex", "small counts", "sparse counts", "copy numbers"],
)
def test_other_small_whole_numbers_draw_no_warning(X):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        TARPRegressor(n_replicates=2).fit(X, Y)
