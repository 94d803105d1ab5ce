"""Whether a model beats a simpler one by more than chance would, in a plain sentence."""

from __future__ import annotations

from enum import Enum
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from tarp_gpu.report.outcomes import Outcome

_CONFIDENCE = 0.95  # one-sided
# The rows' losses share their training data, so the test alone passes noise too often beside
# covariates. A likelihood ratio this large is as rare, and asks for a gain of some size.
_LEAST_LOG_LIKELIHOOD_RATIO = -np.log(1 - _CONFIDENCE)
_LEAST_GAIN = 0.005  # of the simpler model's loss, for a gain that is in doubt to be mentioned


class Gain(Enum):
    CLEAR = "clear"
    UNCLEAR = "could be chance"
    NONE = "none"
    UNKNOWN = "cannot be judged"


class Verdict(NamedTuple):
    gain: Gain  # of the features, over any covariates
    sentence: str


def judge(outcome: Outcome) -> Verdict:
    name = outcome.subject
    if outcome.obstacle is not None:
        return Verdict(
            Gain.UNKNOWN, f"The model of {name} cannot be judged, as {outcome.obstacle}."
        )
    nothing = outcome.without_predictors()
    if outcome.covariates_alone is None:
        gain = gain_over(outcome, nothing)
        sentences = {
            Gain.CLEAR: f"The model predicts {name}, clearly better than chance.",
            Gain.UNCLEAR: f"The model may predict {name}, but its gain could be chance.",
            Gain.NONE: f"The model does not predict {name}.",
        }
        return Verdict(gain, sentences[gain])

    # Useless covariates do worse than nothing, and to beat them would prove nothing.
    gain = gain_over(outcome, min(nothing, outcome.covariates_alone, key=outcome.loss))
    sentences = {
        Gain.CLEAR: f"The features predict {name}, beyond what the covariates do.",
        Gain.UNCLEAR: f"The features may add to the covariates for {name}, but it could be chance.",
        Gain.NONE: f"The features add nothing to the covariates for {name}.",
    }
    return Verdict(gain, sentences[gain])


def gain_over(outcome: Outcome, simpler: np.ndarray) -> Gain:
    """A paired t test of the rows' losses. Rows that had to share a fold count as one."""
    gains = outcome.losses(simpler) - outcome.losses(outcome.eta)
    mean_gain = outcome.average(gains)
    if not mean_gain > 0:  # An infinite loss makes it NaN.
        return Gain.NONE

    _, clusters = np.unique(_clusters(outcome), return_inverse=True)
    shares = outcome.weights / outcome.weights.sum()
    deviations = np.bincount(clusters, shares * (gains / mean_gain - 1))
    df = len(deviations) - 1
    if df > 0 and outcome.log_likelihood_ratio(simpler) > _LEAST_LOG_LIKELIHOOD_RATIO:
        relative_error = np.sqrt(deviations @ deviations * (df + 1) / df)
        if stdtrit(df, _CONFIDENCE) * relative_error < 1:
            return Gain.CLEAR
    return Gain.UNCLEAR if mean_gain > _LEAST_GAIN * outcome.loss(simpler) else Gain.NONE


def _clusters(outcome: Outcome) -> np.ndarray:
    study = outcome.study
    for codes in (study.groups, study.sample_codes):
        if codes is not None:
            return codes[outcome.rows]
    return study.rows[outcome.rows]
