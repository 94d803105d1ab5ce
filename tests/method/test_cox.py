"""Cox's model and the concordance, against scikit-survival. A whole weight is copies of a row."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.linear_model.coxph import BreslowEstimator
from sksurv.metrics import concordance_index_censored
from sksurv.util import Surv

from tarp_gpu.method.concordance import concordance
from tarp_gpu.method.families.cox import RiskSets
from tests.oracle import efron_curves


class Cohort:
    def __init__(self, seed, n=60):
        rng = np.random.default_rng(seed)
        self.Z = rng.normal(size=(n, 3))
        self.eta = (self.Z @ [1, -0.5, 0]).round(1)  # with ties
        self.times = (4 * rng.exponential(size=n) * np.exp(-self.eta)).round()  # with ties and 0s
        self.events = rng.random(n) < 0.7
        self.weights = rng.integers(1, 4, n)
        self.copies = np.repeat(np.arange(n), self.weights)
        self.risk_sets = RiskSets(self.times, self.events * 1.0, self.weights * 1.0)


@pytest.fixture(params=range(5))
def cohort(request):
    return Cohort(request.param)


def test_the_partial_likelihood_is_the_sum_over_each_events_risk_set(cohort):
    expected = np.zeros(60)
    for row in np.flatnonzero(cohort.events):
        at_risk = cohort.times >= cohort.times[row]
        expected[row] = np.log(cohort.weights[at_risk] @ np.exp(cohort.eta[at_risk]))
        expected[row] -= cohort.eta[row]
    assert_allclose(cohort.risk_sets.losses(cohort.eta + 800), expected, atol=1e-11)


def test_the_fit_is_scikit_survivals(cohort):
    y = Surv.from_arrays(cohort.events, cohort.times)[cohort.copies]
    expected = CoxPHSurvivalAnalysis(alpha=0.25, tol=1e-14).fit(cohort.Z[cohort.copies], y).coef_
    actual = cohort.risk_sets.fit(cohort.Z.T, np.zeros(3), np.full(3, 0.25))
    assert_allclose(actual, expected, atol=1e-8)


def test_the_curves_are_efrons_and_the_residuals_follow_scikit_survivals_baseline(cohort):
    copies = cohort.copies
    theirs = BreslowEstimator().fit(cohort.eta[copies], cohort.events[copies], cohort.times[copies])
    times = np.linspace(0, cohort.times.max(), 41)
    expected = efron_curves(
        cohort.eta[copies], cohort.events[copies], cohort.times[copies], cohort.eta, times
    )
    actual = cohort.risk_sets.baseline(cohort.eta).survival(cohort.eta, times)
    assert_allclose(actual, expected, atol=1e-12)

    hazards = theirs.cum_baseline_hazard_(cohort.times) * np.exp(cohort.eta)
    martingale = cohort.events - hazards
    logs = np.log(np.where(cohort.events, hazards, 1))
    deviance = np.sign(martingale) * np.sqrt(-2 * (martingale + logs))
    assert_allclose(cohort.risk_sets.deviance_residuals(cohort.eta), deviance, atol=1e-10)


def test_the_concordance_is_scikit_survivals(cohort):
    arrays = cohort.events, cohort.times, cohort.eta
    expected = concordance_index_censored(*(array[cohort.copies] for array in arrays))[0]
    actual = concordance(cohort.times, cohort.events, cohort.eta, cohort.weights)
    assert actual == pytest.approx(expected, abs=1e-12)


def test_a_variable_that_orders_the_times_exactly_has_a_finite_coefficient():
    times = np.arange(40.0)
    risk_sets = RiskSets(times, np.ones(40), np.ones(40))
    (coef,) = risk_sets.fit(-times[None], np.zeros(1), np.array([0.25]))
    assert 1 < coef < 10
