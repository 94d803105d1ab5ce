"""Whether a model beats a simpler one by more than chance would, in a plain sentence."""

from __future__ import annotations

from collections import Counter
from enum import Enum
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from tarp_gpu.method.standardising import held_in
from tarp_gpu.report.outcomes import Outcome, Trial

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
    # Useless covariates do worse than nothing, and to beat them would prove nothing.
    gain = gain_over(
        outcome, min(map(outcome.mean_losses, outcome.rivals.values()), key=outcome.average)
    )
    if gain is Gain.CLEAR and (outcome.p_value or 0) > 1 - _CONFIDENCE + 1e-12:
        gain = Gain.UNCLEAR
    if "covariates_alone" not in outcome.rivals:
        measure, by_chance = outcome.ranking
        is_new = outcome.trial is Trial.COHORT
        if gain is not Gain.CLEAR and is_new and outcome.interval(measure)[1] > by_chance:
            return Verdict(
                Gain.UNCLEAR,
                f"The model ranks the samples for {name} better than chance, but its predictions "
                "are not clearly better than none. See its calibration.",
            )
        sentences = {
            Gain.CLEAR: f"The model predicts {name}, clearly better than chance.",
            Gain.UNCLEAR: f"The model may predict {name}, but its gain could be chance.",
            Gain.NONE: f"The model does not predict {name}.",
        }
        return Verdict(gain, sentences[gain])

    sentences = {
        Gain.CLEAR: f"The features predict {name}, beyond what the covariates do.",
        Gain.UNCLEAR: f"The features may add to the covariates for {name}, but it could be chance.",
        Gain.NONE: f"The features add nothing to the covariates for {name}.",
    }
    return Verdict(gain, sentences[gain])


def gain_over(outcome: Outcome, simpler: np.ndarray) -> Gain:
    """A paired t test of the rows' losses against the simpler ones. A group counts as one."""
    losses = outcome.mean_losses(outcome.repeats)
    gains = held_in(simpler - losses)  # so that no one row decides
    simpler = np.maximum(held_in(simpler), gains)
    losses = simpler - gains
    mean_gain = outcome.average(gains)
    if not mean_gain > 0:  # An infinite loss makes it NaN.
        return Gain.NONE

    _, clusters = np.unique(outcome.units[outcome.rows], return_inverse=True)
    shares = outcome.weights / outcome.weights.sum()
    deviations = np.bincount(clusters, shares * (gains / mean_gain - 1))
    df = len(deviations) - 1
    if (
        df > 0
        and outcome.log_likelihood_ratio(*map(outcome.average, (simpler, losses)))
        > _LEAST_LOG_LIKELIHOOD_RATIO
    ):
        relative_error = np.sqrt(deviations @ deviations * (df + 1) / df)
        if stdtrit(df, _CONFIDENCE) * relative_error < 1:
            return Gain.CLEAR
    return Gain.UNCLEAR if mean_gain > _LEAST_GAIN * outcome.average(simpler) else Gain.NONE


def about_genes(results: dict[str, np.ndarray]) -> list[str]:
    """From `window_results_`, for the page and for the summary."""
    found = np.count_nonzero(results["q_value"] <= 1 - _CONFIDENCE)
    notes = Counter(filter(None, results["note"].tolist()))
    return [
        f"The variants predict {found:,} of {len(results['note']):,} genes, at a false discovery "
        f"rate of {1 - _CONFIDENCE:.0%}.",
        f"The model keeps {results['n_weights'].sum():,} weights, in "
        f"{np.count_nonzero(results['n_weights']):,} genes.",
        *(f"{count:,} gene(s) have no model: {note}." for note, count in notes.items()),
    ]
