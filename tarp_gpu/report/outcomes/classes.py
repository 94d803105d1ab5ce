"""Classes."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

from tarp_gpu.inputs import as_classes
from tarp_gpu.messages import plain_label
from tarp_gpu.method.constants import CLASS_DOUBT
from tarp_gpu.method.families import logistic
from tarp_gpu.method.families.platt import platt
from tarp_gpu.report.outcomes.base import COVARIATE_PRECISION, HALF_A_ROW, Outcome, percent


class Classes(Outcome):
    """y is each row's place in `labels`."""

    loss_name = "log loss"
    scale_name = "the log odds"

    def _encode(self, y: np.ndarray) -> np.ndarray:
        classes, codes = as_classes(y)
        self.labels = np.array([plain_label(label) for label in classes.tolist()], dtype=object)
        if len(classes) == 2:
            self.scale_name = f'the log odds of "{self.labels[1]}"'
        return codes

    @cached_property
    def probabilities(self) -> np.ndarray:
        """(K, h)."""
        return logistic.probabilities(self.eta)

    def called(self, eta: np.ndarray) -> np.ndarray:
        """(h,): the most probable classes."""
        return logistic.all_classes(eta).argmax(axis=0)

    def losses(self, eta: np.ndarray) -> np.ndarray:
        return logistic.log_losses(logistic.indicators(self.y, len(self.labels)), eta)

    def without_predictors(self) -> np.ndarray:
        return self._as_eta(self._log_sizes(np.ones(len(self.y), dtype=bool)))

    def _fit_covariates(self, covariates: np.ndarray, train: np.ndarray) -> np.ndarray:
        scores = self._log_sizes(train) - np.log(self.weights[train].sum())
        if len(np.unique(self.y[train])) > 1:
            fit = LogisticRegression(C=1 / COVARIATE_PRECISION)
            fit.fit(covariates[train], self.y[train], self.weights[train])
            tiny = np.finfo(np.float64).tiny
            scores[fit.classes_] = np.log(fit.predict_proba(covariates).T + tiny)
        return self._as_eta(scores)

    def _calibrated(self, eta: np.ndarray) -> np.ndarray:
        labels = (self.y == np.arange(len(self.labels))[:, None]).astype(np.float64)
        scores = logistic.all_classes(eta)
        slope, shifts = platt(labels, scores, self.weights, CLASS_DOUBT)
        return self._as_eta(slope * scores + shifts[:, None])

    def _log_sizes(self, used: np.ndarray) -> np.ndarray:
        """(K, h), the same for every row."""
        sizes = np.bincount(self.y[used], self.weights[used], minlength=len(self.labels))
        sizes[sizes == 0] = HALF_A_ROW
        return np.tile(np.log(sizes)[:, None], len(self.y))

    def _as_eta(self, scores: np.ndarray) -> np.ndarray:
        """Two classes have one response: the second against the first."""
        return np.diff(scores, axis=0) if len(scores) == 2 else scores

    def measures(self, eta: np.ndarray) -> dict[str, str]:
        measures = {"called correctly": percent(self.average(self.called(eta) == self.y))}
        if len(self.labels) == 2:
            measures["AUC"] = f"{roc_auc_score(self.y, eta[0], sample_weight=self.weights):.3f}"
        return measures | {self.loss_name: f"{self.loss(eta):.4g}"}

    def in_words(self) -> str:
        accuracy = self.average(self.called(self.eta) == self.y)
        commonest = self.average(self.called(self.without_predictors()) == self.y)
        return (
            f"calls {percent(accuracy)} of the samples correctly, where always naming the "
            f"commonest class gets {percent(commonest)}"
        )

    def predictions(self) -> dict[str, np.ndarray]:
        columns = {"prediction": self.labels[self.called(self.eta)]}
        for label, probabilities in zip(self.labels, self.probabilities, strict=True):
            columns[f"probability_{label}"] = probabilities
        return columns
