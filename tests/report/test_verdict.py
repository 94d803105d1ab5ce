import numpy as np
import pandas as pd
import pytest
from scipy.stats import ttest_rel

from tarp_gpu import TARPClassifierCV, TARPRegressorCV, TARPSurvivalCV
from tarp_gpu.inputs import read_study
from tarp_gpu.report.outcomes import Numbers, Predicted, Trial
from tarp_gpu.report.verdict import Gain, judge

ESTIMATORS = {
    "regression": TARPRegressorCV,
    "classification": TARPClassifierCV,
    "survival": TARPSurvivalCV,
}


def outcome_of(task, strength, seed, with_covariate=False, copies=1):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(60, 40))
    covariate = rng.normal(size=(60, 1))
    y = strength * X[:, 0] + with_covariate * 1.5 * covariate[:, 0] + rng.normal(size=60)
    X, y, covariate = (np.repeat(values, copies, axis=0) for values in (X, y, covariate))
    if task == "classification":
        y = y > 0
    elif task == "survival":
        y = pd.DataFrame({"time": np.exp(-y), "event": rng.random(60) < 0.7})
    study = read_study(
        X,
        y,
        covariates=covariate if with_covariate else None,
        groups=np.arange(len(X)) // copies if copies > 1 else None,
        has_times=task == "survival",
    )
    model = ESTIMATORS[task](n_replicates=2, random_state=seed).fit(study, None)
    return model._own_evidence(study)._outcomes[0]


@pytest.mark.parametrize("task", ESTIMATORS)
@pytest.mark.parametrize("with_covariate", [False, True])
def test_noise_is_seldom_called_a_signal_and_a_signal_nearly_always(task, with_covariate):
    def n_clear(strength, count):
        outcomes = (outcome_of(task, strength, seed, with_covariate) for seed in range(count))
        return sum(judge(outcome).gain is Gain.CLEAR for outcome in outcomes)

    assert n_clear(strength=0, count=20) <= 2
    assert n_clear(strength=3, count=5) >= 4


def test_noise_gets_no_credit_for_classes_that_follow_the_batch():
    gains = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        batch = rng.integers(3, size=200)
        y = np.where(rng.random(200) < 0.9, batch, rng.integers(3, size=200))
        study = read_study(rng.normal(size=(200, 30)), y, covariates=batch.astype(str)[:, None])
        model = TARPClassifierCV(n_replicates=2, random_state=seed).fit(study, None)
        gains.append(judge(*model._own_evidence(study)._outcomes).gain)
    assert gains.count(Gain.CLEAR) <= 1


@pytest.mark.parametrize("copies", [1, 5])
def test_the_verdict_is_a_paired_t_test_of_whole_groups(copies):
    are_clear = []
    for seed in range(12):
        outcome = outcome_of("regression", 0.6, seed, copies=copies)
        null_errors = (outcome.y - outcome.y.mean())[::copies] ** 2
        errors = (outcome.y - outcome.eta[0])[::copies] ** 2
        test = ttest_rel(null_errors, errors, alternative="greater")
        ratio = (null_errors.sum() / errors.sum()) ** (len(outcome.y) / 2)
        are_clear.append(test.pvalue < 0.05 and ratio > 20)
        assert (judge(outcome).gain is Gain.CLEAR) == are_clear[-1]
    assert any(are_clear)
    assert not all(are_clear)


def verdict_on(y, eta, alone=None):
    study = read_study(np.arange(len(y))[:, None], y)
    predicted = Predicted(eta[None], None if alone is None else alone[None])
    return judge(Numbers("y", None, study, y[None], 0, [predicted], Trial.FOLDS)).gain


def test_a_gain_in_doubt_is_amber_and_none_is_red():
    y, noise = np.random.default_rng(0).normal(size=(2, 50))
    assert verdict_on(y, 0.9 * y) is Gain.CLEAR
    assert verdict_on(y, y.mean() + 0.02 * y) is Gain.UNCLEAR
    assert verdict_on(y, y.mean() + 0.001 * y) is Gain.NONE
    assert verdict_on(y, noise) is Gain.NONE


def test_beating_covariates_that_are_worse_than_nothing_is_red():
    y, noise = np.random.default_rng(0).normal(size=(2, 200))
    assert verdict_on(y, 0.3 * noise, alone=3 * noise) is Gain.NONE
