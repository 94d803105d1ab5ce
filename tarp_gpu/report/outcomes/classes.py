"""Classes."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.special import logsumexp

from tarp_gpu.messages import plain_label
from tarp_gpu.method import measures
from tarp_gpu.method.families import logistic
from tarp_gpu.report.outcomes.base import Measure, Outcome, Predicted, percent

MOST_CLASSES_LISTED = 50
_HALF_A_ROW = 0.5  # stands in for a class that the rows lack
_LEAST_RECALL = 0.2  # below this, a class is all but never called
_TRIALS_PER_CASE = 3  # an AUC is about as precise as a share of this many for each rarer row


class Classes(Outcome):
    """y is each row's place in `labels`."""

    loss_name = "log loss"
    scale_name = "the log odds"
    headline = "accuracy", "auc", "loss"
    ranking = "auc", 0.5

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.labels = np.array([plain_label(label) for label in self.given.tolist()], dtype=object)
        self.y = logistic.all_classes(2 * self.responses - 1).argmax(axis=0)
        if len(self.labels) == 2:
            self.scale_name = f'the log odds of "{self.labels[1]}"'

    @property
    def obstacle(self) -> str | None:
        return "the samples are all of one class" if self.is_constant else super().obstacle

    @cached_property
    def probabilities(self) -> np.ndarray:
        """(K, h)."""
        return logistic.probabilities(self.eta)

    def largest(self, count: int = MOST_CLASSES_LISTED) -> np.ndarray:
        """The codes of the largest classes, in order."""
        codes, sizes = np.unique(self.y, return_counts=True)
        return np.sort(codes[np.argsort(-sizes, kind="stable")[:count]])

    def called(self, eta: np.ndarray) -> np.ndarray:
        """(h,): the most probable classes."""
        return logistic.all_classes(eta).argmax(axis=0)

    def log_odds(self, eta: np.ndarray, code: int) -> np.ndarray:
        """(h,): of one class against the rest."""
        scores = logistic.all_classes(eta)
        return scores[code] - logsumexp(np.delete(scores, code, axis=0), axis=0)

    def losses(self, eta: np.ndarray) -> np.ndarray:
        return logistic.log_losses(self.responses, eta)

    def residuals(self, eta: np.ndarray) -> np.ndarray:
        return self.responses - logistic.probabilities(eta)[-len(eta) :]

    def without_predictors(self) -> np.ndarray:
        sizes = np.bincount(self.y, self.weights, minlength=len(self.labels))
        scores = np.tile(np.log(np.where(sizes > 0, sizes, _HALF_A_ROW))[:, None], len(self.y))
        return np.diff(scores, axis=0) if len(scores) == 2 else scores

    def _measures(self) -> dict[str, Measure]:
        codes = self.largest().tolist()
        sizes = np.bincount(self.y, minlength=len(self.labels))
        rarer = _TRIALS_PER_CASE * np.minimum(sizes, len(self.y) - sizes)

        def right(predicted: Predicted, weights: np.ndarray, among: Any = True) -> np.ndarray:
            return measures.mean(1.0 * (self.called(predicted.eta) == self.y), weights * among)

        def auc(code: int, predicted: Predicted, weights: np.ndarray) -> np.ndarray:
            return measures.auc(self.y == code, self.log_odds(predicted.eta, code), weights)

        def mean_auc(predicted: Predicted, weights: np.ndarray) -> np.ndarray:
            return np.mean([auc(code, predicted, weights) for code in codes], axis=0)

        def brier(predicted: Predicted, weights: np.ndarray) -> np.ndarray:
            return measures.mean((self.residuals(predicted.eta) ** 2).sum(axis=0), weights)

        def line(
            code: int, of_slope: bool, predicted: Predicted, weights: np.ndarray
        ) -> np.ndarray:
            y, eta = 1.0 * (self.y == code), self.log_odds(predicted.eta, code)
            return measures.calibration(logistic.Logistic(), y, eta, weights, of_slope)

        is_binary = len(self.labels) == 2
        table = {
            "accuracy": Measure("called correctly", right, (0, 1), len(self.y), percent),
            "auc": Measure("AUC", mean_auc, (0, 1), rarer[codes].sum() / (1 + is_binary)),
            "brier": Measure("Brier score", brier, (0, 2)),
        }
        for code in codes:
            label = self.labels[code]
            recall = partial(right, among=self.y == code)
            table[f"recall_{label}"] = Measure(
                f"recall of {label}", recall, (0, 1), sizes[code], percent
            )
            table[f"auc_{label}"] = Measure(
                f"AUC of {label}", partial(auc, code), (0, 1), rarer[code]
            )
        for code in [1] if is_binary else self.largest(5).tolist():
            of = "" if is_binary else f" of {self.labels[code]}"
            for word in "slope", "shift":
                name = f"calibration_{word}{of.replace(' of ', '_', 1)}"
                table[name] = Measure(
                    f"calibration {word}{of}", partial(line, code, word == "slope")
                )
        return table

    def in_words(self) -> str:
        commonest = self.estimate("accuracy", self.rivals["no_predictors"])
        return (
            f"calls {percent(self.estimate('accuracy'))} of the samples correctly, where always "
            f"naming the commonest class gets {percent(commonest)}"
        )

    def cautions(self) -> list[str]:
        missed = []
        for code in self.largest().tolist():
            label, recall = self.labels[code], self.estimate(f"recall_{self.labels[code]}")
            if recall < _LEAST_RECALL:
                share = f"only {percent(recall)}" if recall else "none"
                missed.append(f'{share} of the {np.count_nonzero(self.y == code):,} of "{label}"')
        if not missed:
            return []
        more = f", and few of {len(missed) - 3} more classes" if len(missed) > 3 else ""
        return [
            f"It calls {', '.join(missed[:3])}{more} correctly. Go by the probabilities, or fit "
            f"with "
            "balanced class weights (--class-weight balanced)."
        ]

    def predictions(self) -> dict[str, np.ndarray]:
        columns = {"prediction": self.labels[self.called(self.eta)]}
        for label, probabilities in zip(self.labels, self.probabilities, strict=True):
            columns[f"probability_{label}"] = probabilities
        return columns
