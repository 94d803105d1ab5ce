"""Regression with a Gaussian response."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils import Tags

from tarp_gpu.backends.base import Backend
from tarp_gpu.estimators import parameters
from tarp_gpu.estimators.base import Responses
from tarp_gpu.estimators.parameters import RandomState
from tarp_gpu.estimators.predictors import Predictor, SingleSetting
from tarp_gpu.inputs import Study, as_numbers
from tarp_gpu.messages import warn
from tarp_gpu.method.families import gaussian
from tarp_gpu.method.forecasts import Forecast, forecasts, sample
from tarp_gpu.method.model import Model
from tarp_gpu.method.novelty.examining import NewRows
from tarp_gpu.report.outcomes import Numbers
from tarp_gpu.sources.base import Array


@dataclass(eq=False, repr=False, kw_only=True)
class GaussianPredictor(RegressorMixin, Predictor):
    """With t traits, every result has an axis of length t after that of the rows."""

    noise_prior: tuple[float, float] = (0.02, 0.02)

    _outcome = Numbers
    score = Predictor.score  # in place of the mixin's, which knows no traits or covariates

    def predict(self, X: Any, return_std: bool = False, *, covariates: Any = None) -> Array:
        """The mean (n,), or with `return_std` also a new response's sd, calibrated if it can be."""

        def work(backend: Backend, rows: Study, new: NewRows) -> Any:
            mean = self._rows_first(new.eta[:, 0])
            return (mean, self._rows_first(self._sds(backend, rows, new))) if return_std else mean

        return self._answer(X, covariates, work, every_row=return_std)

    def predict_interval(
        self, X: Any, level: float = 0.9, kind: str | None = None, *, covariates: Any = None
    ) -> Array:
        """Lower and upper ends (n, 2) for new responses.

        `kind` is "calibrated", the default for a calibrated model, or "paper": the mean of the
        replicates' t intervals, which is too narrow when p is large.
        """
        ends_of = self._intervals(level, kind)
        return self._answer(
            X, covariates, lambda *new: self._rows_first(ends_of(*new)), every_row=True
        )

    def sample_y(
        self,
        X: Any,
        n_samples: int = 1,
        random_state: RandomState = None,
        *,
        covariates: Any = None,
    ) -> Array:
        """Joint draws (n, n_samples) from the posterior mixture of t laws, uncalibrated.

        The default sweep instead draws independent normal errors, with its calibrated sd.
        """
        count = parameters.positive_integer("n_samples", n_samples)
        seed = parameters.as_seed(random_state)

        def work(backend: Backend, rows: Study, new: NewRows) -> np.ndarray:
            draws = sample(backend, self._models, rows.source, rows.covariates, new, count, seed)
            return self._rows_first(draws)

        return self._answer(X, covariates, work, every_row=True)

    @property
    def trait_names_(self) -> np.ndarray:
        """The names of y's columns, if it had several, with names."""
        if not hasattr(self, "_schema") or self._schema.trait_names is None:
            raise AttributeError(f"This {type(self).__name__} was not fitted on named traits.")
        return self._schema.trait_names

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _sds(self, backend: Backend, rows: Study, new: NewRows) -> np.ndarray:
        """(traits, n)."""
        laws = forecasts(backend, self._models, rows.source, rows.covariates, new)
        return np.array(
            [gaussian.sd(model, *law) for model, law in zip(self._models, laws, strict=True)]
        )

    def _intervals(self, level: float, kind: str | None) -> Callable[..., np.ndarray]:
        """What gives the ends (traits, n, 2). The arguments are checked before X is read."""
        level = parameters.check_level(level)
        scores = self._quantiles(level, kind)
        groups = self._schema.n_groups
        if 0 < groups < level * (groups + 1) - 1e-9 and any(score is not None for score in scores):
            warn(
                f"The fit had {groups} groups, which are too few to calibrate {100 * level:g}% "
                "intervals for new groups. If groups differ much, these are too narrow."
            )

        def work(backend: Backend, rows: Study, new: NewRows) -> np.ndarray:
            laws = forecasts(backend, self._models, rows.source, rows.covariates, new)
            by_trait = zip(self._models, laws, scores, strict=True)
            return np.array([self._interval(*own, level) for own in by_trait])

        return work

    def _interval(self, model: Model, law: Forecast, score: Any, level: float) -> np.ndarray:
        return gaussian.interval(model, *law, score, level)

    def _rows_first(self, values: np.ndarray) -> np.ndarray:
        """From (traits, n, ...) to (n, traits, ...), or to (n, ...) for a one-dimensional y."""
        return values.swapaxes(0, 1) if self._schema.n_traits else values[0]

    def _family(self) -> gaussian.Gaussian:
        shape, rate = parameters.pair(
            "noise_prior", self.noise_prior, parameters.is_positive_number, "two positive numbers"
        )
        return gaussian.Gaussian(float(shape), float(rate))

    def _encode(self, study: Study) -> Responses:
        if study.y.ndim == 1:
            y = as_numbers(study.y, rows=study.rows)
            return y[None, None], None
        # A row that was not measured has no weight, so any finite value will do there.
        by_trait = np.ascontiguousarray(np.nan_to_num(study.y).T)
        return by_trait[:, None], None


@dataclass(eq=False, repr=False, kw_only=True)
class TARPRegressor(SingleSetting, GaussianPredictor):
    """Targeted Random Projection regression, with calibrated prediction intervals.

    Averages many small Bayesian regressions, each on a compression of a random subset of the
    columns in which those most correlated with y are the most likely.

    Parameters
    ----------
    projection : "rp", "pcr" or "very_sparse"
        A three-point random matrix, principal components, or entries of density 1 / m.
    delta : "auto" or float
        Column j is kept with probability (utility_j / max utility)^delta.
        "auto" is max(0, (1 + ln(p / n)) / 2).
    screening : "correlation", "holp", "reweighted" or array of shape (p,)
        The utility of each column.
    dimension : "auto", int or (low, high)
        How many sums of the kept columns a replicate fits. Fewer are stiffer and faster.
        "auto" draws it between 2 ln p and min(3n / 4, p).
    psi : float or (low, high)
        For "rp", the chance that a column is added to a sum, and also that it is subtracted.
    n_replicates : int
    prior_scale : float
        The prior sd of a coefficient, in sds of the noise. Lower it to shrink more.
    noise_prior : (float, float)
        The shape and rate of the noise variance's inverse gamma prior.
    covariate_columns : None, or names or positions in X
        Columns that are covariates. Unlike `fit`'s `covariates`, they follow X through searches.
    calibration_cv : int, splitter or None
        The folds that calibrate the intervals. None is the paper's method exactly.
    missing : "raise" or "mean"
        With "mean", NaN in X stands for the column's training mean.
    backend : "auto", "numpy" or "cuda"
    precision : "auto", "float32" or "float64"
        Of the random projection's products. "auto" is float32 on CUDA and float64 on NumPy.
    n_jobs : int or None
        CPU threads. None follows BLAS's thread limit.
    random_state : None, int, RandomState or Generator
    verbose : bool
        Show progress bars.

    Attributes
    ----------
    coef_, intercept_, covariate_coef_ : (p,), float and (c,), in the original units.
    inclusion_probabilities_ : (p,)
    delta_ : float
    backend_ : "numpy" or "cuda"
    oof_loss_ : float or None
        The out-of-fold mean squared error, if the model is calibrated.

    With t traits, these have a leading axis of length t, and `trait_names_` holds a frame's names.

    Examples
    --------
    >>> from tarp_gpu import TARPRegressor, datasets
    >>> X, y, _ = datasets.make_scheme(2, 120, 2000, random_state=0)
    >>> model = TARPRegressor(random_state=0).fit(X[:100], y[:100])
    >>> model.predict_interval(X[100:], level=0.9).shape
    (20, 2)
    """
