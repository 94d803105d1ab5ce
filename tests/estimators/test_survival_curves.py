"""Curves beside the observed shares, where nobody is censored."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import ShuffleSplit

from tarp_gpu import TARPSurvivalCV
from tarp_gpu.method.families.cox import RiskSets


def test_tied_events_leave_one_by_one():
    times, events = np.array([1.0, 1, 1, 2, 3]), np.array([1.0, 1, 0, 1, 0])
    risks = np.array([1.0, 3, 2, 4, 5])
    baseline = RiskSets(times, events, np.ones(5)).baseline(np.log(risks))
    assert_allclose(np.exp(baseline.log_hazards), np.cumsum([1 / 15 + 1 / 13, 1 / 9]))


@pytest.mark.parametrize("cv", [None, ShuffleSplit(1, test_size=0.15, random_state=0)])
def test_whole_years_give_the_observed_shares(cv):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 20))
    y = pd.DataFrame({"time": rng.geometric(0.5, 300), "event": True})
    model = TARPSurvivalCV(cv=cv, random_state=0).fit(X, y)
    curves = model.predict_survival(X, [1, 2, 3])
    assert_allclose(curves.mean(axis=0), [(y["time"] > t).mean() for t in (1, 2, 3)], atol=0.03)
    assert model._models[0].baseline.last_time == y["time"].max()
