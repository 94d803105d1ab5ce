"""Times to an event."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from sklearn.utils.validation import check_is_fitted

from tarp_gpu.estimators.base import Grid, Responses
from tarp_gpu.estimators.curves import Curve, checked_times
from tarp_gpu.estimators.sweeps import Sweep
from tarp_gpu.inputs import Study, on_host
from tarp_gpu.method.baseline import Baseline
from tarp_gpu.method.concordance import concordance
from tarp_gpu.method.families.survival import Survival
from tarp_gpu.method.problem import Problem
from tarp_gpu.method.sweep.stack import Stack
from tarp_gpu.report import outcomes
from tarp_gpu.report.evidence import Evidence
from tarp_gpu.sources.base import Array

_FEWEST_EVENTS = 5  # one for each of the usual folds


@dataclass(eq=False, repr=False, kw_only=True)
class TARPSurvivalCV(Sweep):
    """The default sweep for times to an event, such as death or relapse: a Cox model.

    y is scikit-survival's structured array, or a frame with the columns "time" and "event". The
    event is True or 1 where it happened, and False or 0 where follow-up ended first. R's 1 and 2,
    and words such as "dead" and "alive", are read too, with a note.

    The parameters are `TARPRegressorCV`'s, without `param_grid` and those that only a grid uses.
    The folds share out the events.

    Attributes
    ----------
    coef_, intercept_, covariate_coef_ : log hazard ratios, against the average training row.
    oof_prediction_ : (n,): each training row's log hazard ratio, from folds that held it out.
    oof_concordance_ : Harrell's concordance of those.
    oof_loss_ : minus their log partial likelihood, over n. `cv_results_` has the same of each cell.

    The other attributes are `TARPRegressorCV`'s.
    """

    # These are not parameters here.
    param_grid: ClassVar[None] = None  # type: ignore[misc]
    projection: ClassVar[str] = "rp"  # type: ignore[misc]
    delta: ClassVar[str] = "auto"  # type: ignore[misc]
    screening: ClassVar[str] = "correlation"  # type: ignore[misc]
    dimension: ClassVar[str] = "auto"  # type: ignore[misc]
    prior_scale: ClassVar[float] = 1.0  # type: ignore[misc]

    _outcome = outcomes.Survival
    _has_times: ClassVar[bool] = True

    def predict(self, X: Any, *, covariates: Any = None) -> Array:
        """The log hazard ratios (n,). A higher one means an earlier event."""
        return self._from_eta(X, covariates, lambda eta: eta[0])

    def predict_survival(self, X: Any, times: Any, *, covariates: Any = None) -> Array:
        """(n, len(times)): the probability of no event by each time, in the units of y's.

        Past the last follow-up it stays as it was then, and draws a warning.
        """
        times = checked_times(times, self._baseline)
        return self._from_eta(X, covariates, lambda eta: self._baseline.survival(eta[0], times))

    def predict_survival_function(self, X: Any, *, covariates: Any = None) -> np.ndarray:
        """(n,): each row's curve as a function of time, for scikit-survival's Brier scorer.

        As there, a curve's `x` has the times at which it steps, and its `y` the probabilities.
        """
        log_hazard_ratios = on_host(self.predict(X, covariates=covariates))
        return np.array([Curve(self._baseline, eta) for eta in log_hazard_ratios.tolist()])

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, covariates: Any = None) -> float:
        """Harrell's concordance: 0.5 is chance, and 1 a perfect order."""
        observed = self._observed(X, y, sample_weight, covariates)
        if observed.times is None:
            raise ValueError("A score needs y.")
        risks = observed.call(self.predict)
        result = concordance(observed.times, observed.y, risks, observed.weights)
        if np.isnan(result):
            raise ValueError("Concordance needs an event, and a row that was followed for longer.")
        return float(result)

    @property
    def _baseline(self) -> Baseline:
        check_is_fitted(self)
        baseline = self._models[0].baseline
        assert baseline is not None
        return baseline

    def _encode(self, study: Study) -> Responses:
        count = np.count_nonzero(study.y)
        if count < _FEWEST_EVENTS:
            raise ValueError(
                f"There are too few events: {count} in {len(study.y)} rows, where a fit needs at "
                f"least {_FEWEST_EVENTS}."
            )
        return study.y.astype(np.float64)[None, None], None

    def _encode_new(self, study: Study) -> np.ndarray:
        if not study.y.any():
            raise ValueError(
                f"None of the {len(study.y):,} samples had the event, so nothing can be judged."
            )
        return study.y.astype(np.float64)[None, None]

    def _evidence(
        self, study: Study, responses: Any, repeats: Any, trial: Any, given: Any = None
    ) -> Evidence:
        times = None if given is None else checked_times(given, self._baseline)
        if times is not None and not len(times):
            raise ValueError("times must have at least one time.")
        return super()._evidence(study, responses, repeats, trial, times)

    def _problem(self, study: Study, y: np.ndarray) -> Problem:
        assert study.times is not None
        problem = super()._problem(study, y)
        family = Survival(study.times, y[0, 0], problem.row_weights, problem.covariates)
        return replace(problem, family=family)

    def _cells(self, stack: Stack) -> list[Grid]:
        """No single setting fits survival."""
        return [[]]

    def _attributes(self) -> dict[str, Any]:
        return super()._attributes() | {"oof_concordance_": self._models[0].concordance}
