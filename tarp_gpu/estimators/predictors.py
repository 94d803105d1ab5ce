"""What regressors and classifiers add to the base: priors, replicates, folds and coefficients."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from sklearn.base import is_classifier
from sklearn.utils.validation import check_is_fitted

from tarp_gpu.backends import open_backend
from tarp_gpu.backends.base import Backend, Options
from tarp_gpu.estimators import parameters
from tarp_gpu.estimators.base import Self, TARPBase, positional
from tarp_gpu.estimators.scoring import Observed, accuracy, r_squared
from tarp_gpu.inputs import Split, Study, make_folds, read_cohort, read_outcomes
from tarp_gpu.method.forecasts import Forecast, forecasts
from tarp_gpu.method.model import Model
from tarp_gpu.method.novelty.examining import NewRows
from tarp_gpu.method.predictive import Predictive
from tarp_gpu.method.replicates.member import describe
from tarp_gpu.report.evidence import Evidence
from tarp_gpu.report.outcomes import LEVEL, Outcome, Predicted, Trial
from tarp_gpu.runtime.limits import require_count
from tarp_gpu.sources.base import Array


@dataclass(eq=False, repr=False, kw_only=True)
class Predictor(TARPBase):
    """A subclass for a family supplies `_family`, `_encode` and `predict`."""

    n_replicates: int = 100
    prior_scale: float = 1.0
    covariate_columns: Any = None

    _outcome: ClassVar[type[Outcome]]
    _has_times: ClassVar[bool] = False  # whether y is a time and an event

    def fit(
        self: Self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        covariates: Any = None,
    ) -> Self:
        """Fit the ensemble.

        Parameters
        ----------
        X : (n, p) array, data frame, sparse matrix, AnnData, CuPy or Dask array, or genotypes.
        y : (n,) responses, or for numbers (n, t) traits with NaN where one was not measured.
        sample_weight : (n,). Whole numbers count copies of a row, and others are relative.
        groups : (n,) labels. Rows that share one are never split between folds.
        covariates : (n, c) predictors that every replicate uses as they are, with a wide prior.
        """
        return self._fit(X, y, sample_weight=sample_weight, groups=groups, covariates=covariates)

    def predict(self, X: Any, *, covariates: Any = None) -> Array:
        raise NotImplementedError

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, covariates: Any = None) -> float:
        """Accuracy for a classifier. For a regressor R^2, averaged over the measured traits."""
        observed = self._observed(X, y, sample_weight, covariates)
        predicted = observed.call(self.predict)
        if is_classifier(self):
            return accuracy(observed.y, predicted, observed.weights)
        return r_squared(observed.y, predicted, observed.weights)

    def evaluate(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        covariates: Any = None,
        groups: Any = None,
        times: Any = None,
    ) -> Evidence:
        """How well the model does on a new cohort, with 95% intervals. The model is not changed.

        Rows of one group are resampled together. `times` are for a survival model's Brier score
        and risk groups.
        """
        check_is_fitted(self)
        if times is not None and not self._has_times:
            raise ValueError("times= is for a survival model.")
        study = read_cohort(
            X,
            self._schema,
            y,
            groups=groups,
            covariates=covariates,
            sample_weight=sample_weight,
            missing=self.missing,
            has_times=self._has_times,
            owner=type(self).__name__,
        )
        responses = self._encode_new(study)
        repeats = [[predicted] for predicted in self._predicted(study)]
        return self._evidence(study, responses, repeats, Trial.COHORT, times)

    def _encode_new(self, study: Study) -> np.ndarray:
        """A new cohort's y, as `_encode` gave the training one."""
        return self._encode(study)[0]

    def _predicted(self, study: Study) -> list[Predicted]:
        """Each trait's predictions of new rows."""
        by_trait = []

        def work(backend: Backend, rows: Study, new: NewRows) -> np.ndarray:
            laws: Sequence[Forecast | None] = [None] * len(self._models)
            if any(model.scores is not None for model in self._models):
                laws = forecasts(backend, self._models, rows.source, rows.covariates, new)
            for model, eta, findings, law in zip(
                self._models, new.eta, new.findings, laws, strict=True
            ):
                alone = model.covariates_alone
                predicted = Predicted(
                    eta,
                    alone=alone.eta(rows.covariates) if alone else None,
                    ends=self._ends(model, law),
                    novelty=findings.novelty if findings else None,
                    baselines=[model.baseline] if model.baseline else [],
                )
                by_trait.append(predicted)
            return new.eta

        self._answer(study, None, work, every_row=True)
        return by_trait[-len(self._models) :]  # a device may have started again

    def _own_evidence(self, study: Study) -> Evidence:
        """From the folds of the fit that has just ended."""
        responses, _ = self._encode(study)
        repeats = []
        for model, y in zip(self._models, responses, strict=True):
            eta = np.full(y.shape, np.nan) if model.out_of_fold is None else model.out_of_fold
            law = None
            if model.out_of_fold_variance is not None:
                variance = np.nan_to_num(model.out_of_fold_variance[None])
                predictive = Predictive(np.nan_to_num(eta[None]), variance, np.sqrt(variance))
                law = Forecast(predictive, extra_variance=np.zeros(y.shape[1]))
            predicted = Predicted(
                eta,
                alone=model.covariates_alone.out_of_fold if model.covariates_alone else None,
                ends=self._ends(model, law),
                novelty=model.standing.novelty if model.standing else None,
                baselines=[model.baseline] if model.baseline else [],
            )
            repeats.append([predicted])
        return self._evidence(study, responses, repeats, Trial.FOLDS)

    def _ends(self, model: Model, law: Forecast | None) -> np.ndarray | None:
        """(2, n): of calibrated intervals, if the model has any at the report's level."""
        if law is None or model.scores is None or not model.scores.reaches(LEVEL):
            return None
        return self._interval(model, law, model.scores.quantile(LEVEL), LEVEL).T

    def _interval(self, model: Model, law: Forecast, score: Any, level: float) -> np.ndarray:
        """(n, 2), for a family that has intervals."""
        raise NotImplementedError

    def _evidence(
        self,
        study: Study,
        responses: np.ndarray,
        repeats: Sequence[Sequence[Predicted]],  # for each trait
        trial: Trial,
        given: Any = None,  # see `Outcome`
    ) -> Evidence:
        schema = study.schema
        names = schema.reading.get("targets", ["y"])
        if schema.n_traits:
            names = range(schema.n_traits) if schema.trait_names is None else schema.trait_names
        given = self._classes if given is None else given
        outcomes = [
            self._outcome(
                str(name), model, study, responses[trait], trait, repeats[trait], trial, given
            )
            for trait, (name, model) in enumerate(zip(names, self._models, strict=True))
        ]
        eta = np.array([np.mean([repeat.eta for repeat in own], axis=0) for own in repeats])
        return Evidence(self, outcomes, self._in_order_of_X(eta, study.rows, study.n_given))

    def _in_order_of_X(self, eta: np.ndarray, rows: Any, n_given: int) -> np.ndarray:
        """Predictions, from linear predictors (traits, T, n) for these rows of X."""
        schema = replace(self._schema, fitted_rows=rows, n_rows_given=n_given)
        in_order = schema.in_order_of_X(eta.reshape(-1, eta.shape[2]))
        return self._as_predictions(in_order.reshape(*eta.shape[:2], -1))

    @property
    def coef_(self) -> np.ndarray:
        """The ensemble's coefficients for the columns of X, in their original units."""
        responses = slice(None) if is_classifier(self) else 0
        coef = self._each_trait(lambda model: (model.linear.columns, model.linear.coef[responses]))
        return self._over_columns(coef, at_covariates=0.0)

    @property
    def intercept_(self) -> Any:
        return self._by_response(lambda model: model.linear.intercept)

    @property
    def covariate_coef_(self) -> np.ndarray:
        return self._by_response(lambda model: model.linear.covariate_coef)

    @property
    def oof_prediction_(self) -> np.ndarray | None:
        """Each training row's prediction by the folds that held it out, in the order of X.

        It is shaped like `predict`'s, or `predict_proba`'s for classes, with NaN for a row that was
        not used. It is None without folds, or for a model from a file of format version 1 or 2.
        """
        check_is_fitted(self)
        eta = self._out_of_fold()
        if eta is None:
            return None
        return self._in_order_of_X(eta, self._schema.fitted_rows, self._schema.n_rows_given)

    def _out_of_fold(self) -> np.ndarray | None:
        """(traits, T, n): the linear predictors of the rows that were fitted."""
        known = [model.out_of_fold for model in self._models if model.out_of_fold is not None]
        if not known:
            return None
        unknown = np.full_like(known[0], np.nan)  # for a trait that was too small for folds
        by_trait = [model.out_of_fold for model in self._models]
        return np.array([unknown if eta is None else eta for eta in by_trait])

    def _as_predictions(self, eta: np.ndarray) -> np.ndarray:
        """From linear predictors (traits, T, n) to the shape of `oof_prediction_`."""
        return eta[:, 0].T if self._schema.n_traits else eta[0, 0]

    def _by_response(self, values_of: Callable[[Model], np.ndarray]) -> Any:
        """Values (T, ...) by trait. Only a classifier keeps the axis over its T responses."""
        if is_classifier(self):
            return self._by_trait(values_of)
        return self._by_trait(lambda model: values_of(model)[0])

    def _observed(self, X: Any, y: Any, sample_weight: Any, covariates: Any) -> Observed:
        """The rows of X that have a response, with their y and weights. y may be None."""
        check_is_fitted(self)
        rows = None
        weights = None
        times = None
        if y is not None:
            rows, y, weights, times = read_outcomes(
                X, self._schema, y, sample_weight, covariates, self._has_times
            )
        if rows is not None and not rows.is_all_of_X:  # some are left out
            usable = self._read(X, covariates=covariates, rows=rows)
            return Observed(X=usable, keywords={}, y=y, weights=weights, times=times)
        # A subclass's own `predict` gets X as the user gave it, and may not take covariates.
        keywords = {} if covariates is None else {"covariates": covariates}
        return Observed(X=X, keywords=keywords, y=y, weights=weights, times=times)

    def _study(self, X: Any, y: Any, **given: Any) -> Study:
        self._n_replicates()  # a refusal should not wait for X to be read
        return super()._study(
            X, y, covariate_columns=self.covariate_columns, has_times=self._has_times, **given
        )

    def _n_replicates(self) -> int:
        count = parameters.positive_integer("n_replicates", self.n_replicates)
        require_count(count, "replicates", "Results settle by n_replicates=1000")
        return count

    def _attributes(self) -> dict[str, Any]:
        oof_loss = None
        if any(model.loss is not None for model in self._models):
            oof_loss = self._by_trait(_loss_or_nan)
        return super()._attributes() | {"oof_loss_": oof_loss}

    def _quantiles(self, level: float, kind: str | None) -> list[float | None]:
        """Each trait's held-out score at this level, or None where its interval is the paper's."""
        check_is_fitted(self)
        if kind is not None:
            kind = parameters.one_of("kind", kind, "calibrated", "paper")
        return [self._quantile(trait, level, kind) for trait in range(len(self._models))]

    def _quantile(self, trait: int, level: float, kind: str | None) -> float | None:
        if kind == "paper":
            return None
        scores = self._models[trait].scores
        about_trait = self._schema.about_trait(trait)
        if scores is None:
            if kind == "calibrated":
                raise ValueError(
                    f'{about_trait}kind="calibrated" needs a model fitted with calibration_cv, on '
                    "at least 3 rows."
                )
            return None
        try:
            return scores.quantile(level)
        except ValueError as error:
            raise ValueError(f"{about_trait}{error}") from None


def _loss_or_nan(model: Model) -> float:
    """NaN stands for a trait that could not be calibrated, among others that were."""
    return np.nan if model.loss is None else model.loss


@dataclass(eq=False, repr=False, kw_only=True)
class SingleSetting(Predictor):
    """One setting, calibrated on folds that repeat the whole fit with fewer replicates."""

    projection: str = positional("rp")
    calibration_cv: Any = 5

    def replicate(self, l: int, *, trait: int | str | None = None) -> Any:  # noqa: E741
        """Member l of the ensemble, in standardised units. Of several traits, name one."""
        check_is_fitted(self)
        parameters.require(parameters.is_integer(l), "The replicate's index", l, "an integer")
        model = self._models[self._schema.find_trait(trait)]
        count = model.ensemble.n_replicates if model.ensemble else 0
        index = l
        if -count <= index < 0:  # counted from the end
            index += count
        host = open_backend(Options("numpy"))
        family = self._family()
        assert family is not None
        member = describe(host, model, family, int(index))
        # The method numbers only the screened columns, and the user all of X's.
        return replace(member, columns=self._schema.screened[member.columns])

    def _splits(self, study: Study, seed: int) -> Sequence[Sequence[Split]]:
        if self.calibration_cv is None:
            return []
        stratify = is_classifier(self)
        return make_folds(
            study, self.calibration_cv, name="calibration_cv", stratify=stratify, seed=seed
        )
