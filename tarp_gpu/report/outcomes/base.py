"""One trait's predictions beside what was observed, and the measures that compare them.

Every array is over the h rows that have both. A linear predictor `eta` is (T, h).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from enum import Enum
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from tarp_gpu.inputs import Study
from tarp_gpu.method import measures
from tarp_gpu.method.baseline import Baseline
from tarp_gpu.method.model import Model
from tarp_gpu.report.resampling import Interval, interval, resampled

LEVEL = 0.9  # of the predictions' intervals, as in `predict`
_LEAST_SHARE = -9.99  # that is worth printing


class Trial(Enum):
    """How rows came to be predicted. Each value starts a sentence."""

    FOLDS = "Out of fold"
    NESTED = "In nested validation"
    COHORT = "In this cohort"


class Predicted(NamedTuple):
    """The arrays' last axis is over the rows. A row that was not predicted has NaN."""

    eta: np.ndarray  # (T, n)
    alone: np.ndarray | None = None  # (T, n): from the covariates alone
    ends: np.ndarray | None = (
        None  # (2, n): of the intervals, if there were rows enough to size them
    )
    novelty: np.ndarray | None = None  # (n,)
    fold: Any = 0  # (n,), or one for all: which of the baselines each row has
    baselines: Sequence[Baseline] = ()

    def of_rows(self, rows: np.ndarray) -> Predicted:
        fields: list[Any] = [a[..., rows] if isinstance(a, np.ndarray) else a for a in self]
        return Predicted(*fields)


def _decimals(value: float) -> str:
    return f"{value:.3f}" if abs(value) < 1000 else f"{value:.3g}"


class Measure(NamedTuple):
    label: str
    of: Callable[[Predicted, np.ndarray], np.ndarray]  # for weights (M, h), as in `measures.py`
    bounds: tuple[float, float] = (-np.inf, np.inf)
    trials: float = 0  # of a share: how many rows it is of
    spell: Callable[[float], str] = _decimals


class Outcome(ABC):
    loss_name: ClassVar[str]
    scale_name: str  # what the linear predictor is of
    headline: Sequence[str]  # the measures by which it is set beside simpler models, the loss last
    ranking: ClassVar[tuple[str, float]]  # one that a shift leaves alone, and its value by chance

    def __init__(
        self,
        name: str,
        model: Model,
        study: Study,
        y: np.ndarray,  # (T, n), as the method takes it
        trait: int,
        repeats: Sequence[Predicted],
        trial: Trial,
        given: Any = None,  # the classes, or the times at which survival is wanted
    ) -> None:
        self.name = name
        self.model = model
        self.study = study
        self.trait = trait
        self.trial = trial
        self.given = given
        self.p_value: float | None = None
        is_measured = study.measured(trait)
        self.is_constant = (
            not np.ptp(y[:, is_measured], axis=1).any() if is_measured.any() else False
        )
        is_predicted = ~np.isnan([repeat.eta[0] for repeat in repeats]).any(axis=0)
        self.rows = np.flatnonzero(is_predicted & is_measured)  # in the study
        self.repeats = [repeat.of_rows(self.rows) for repeat in repeats]
        self.eta = self.repeats[0].eta  # which the figures show
        self.responses = y[:, self.rows]
        self.y = self.responses[0]
        self.weights = study.weights_of(trait)[self.rows]
        self._draws: dict[str, np.ndarray] = {}

    @abstractmethod
    def losses(self, eta: np.ndarray) -> np.ndarray:
        """(h,)."""

    @abstractmethod
    def residuals(self, eta: np.ndarray) -> np.ndarray:
        """(T, h)."""

    @abstractmethod
    def without_predictors(self) -> np.ndarray:
        """The best eta that is the same for every row."""

    @abstractmethod
    def _measures(self) -> dict[str, Measure]:
        """Beside the loss."""

    @abstractmethod
    def in_words(self) -> str:
        """The model's own measures, to complete "Out of fold, it"."""

    @abstractmethod
    def predictions(self) -> dict[str, np.ndarray]:
        """By the headings that `predict` gives them."""

    @property
    def subject(self) -> str:
        """What a sentence says is predicted."""
        return self.name

    @property
    def obstacle(self) -> str | None:
        """Why the model cannot be judged, if there is a reason."""
        if self.is_constant:
            return "the target is constant"
        if len(np.unique(self.y)) < 2:
            return "too few samples " + (
                "have it" if self.trial is Trial.COHORT else "could be held out"
            )
        return None

    def cautions(self) -> list[str]:
        """What a good verdict might hide."""
        return []

    def average(self, values: np.ndarray) -> float:
        return float(np.average(values, weights=self.weights))

    def mean_losses(self, repeats: Sequence[Predicted]) -> np.ndarray:
        """(h,)."""
        return np.mean([self.losses(repeat.eta) for repeat in repeats], axis=0)

    def log_likelihood_ratio(self, simpler_loss: float, loss: float) -> float:
        """Of the model to a simpler one, over all the rows. Weights add no rows to it."""
        return len(self.rows) * (simpler_loss - loss)

    @cached_property
    def rivals(self) -> dict[str, list[Predicted]]:
        """The simpler models, by what follows their measures' names."""
        rivals = {}
        if all(repeat.alone is not None for repeat in self.repeats):
            rivals["covariates_alone"] = [Predicted(np.asarray(own.alone)) for own in self.repeats]
        return rivals | {"no_predictors": [Predicted(self.without_predictors())]}

    @property
    def units(self) -> np.ndarray:
        return self.study.units

    @cached_property
    def measures(self) -> dict[str, Measure]:
        """By their public names. A gain is over the covariates alone, or else over nothing."""
        if not len(self.rows):
            return {}
        table = {"loss": self._loss()} | self._measures()
        for rival, repeats in self.rivals.items():
            words = rival.replace("_", " ").replace("covariates", "the covariates")
            for name in self.headline if rival == "covariates_alone" else ["loss"]:
                table[f"{name}_{rival}"] = table[name]._replace(
                    label=f"{table[name].label} with {words}", of=_of_rival(table[name], repeats)
                )
        rival = next(iter(self.rivals))
        for name in [name for name in self.headline if f"{name}_{rival}" in table]:
            sign = -1 if name == "loss" else 1
            table[f"{name}_gain"] = Measure(
                f"{'fall' if sign < 0 else 'rise'} in {table[name].label} that the features bring",
                _gain(table[name], table[f"{name}_{rival}"], sign),
                spell=table[name].spell,
            )
        return table

    def _loss(self) -> Measure:
        def of(predicted: Predicted, weights: np.ndarray) -> np.ndarray:
            return measures.mean(self.losses(predicted.eta), weights)

        return Measure(self.loss_name, of, (0, np.inf), spell="{:.4g}".format)

    def estimate(self, name: str, repeats: Sequence[Predicted] | None = None) -> float:
        """A measure's mean over the repeats, of the model or of one of its `rivals`."""
        return float(
            _mean_over(self.measures[name], repeats or self.repeats, self.weights[None])[0]
        )

    def draws(self, name: str) -> np.ndarray:
        """(1 + M,): the same for all rows, and then for each resample."""
        if name not in self._draws:
            self._draws[name] = _mean_over(self.measures[name], self.repeats, self._resampled)
        return self._draws[name]

    def interval(self, name: str) -> Interval:
        measure = self.measures[name]
        units = len(np.unique(self.units[self.rows]))
        return interval(self.draws(name), units, measure.bounds, measure.trials)

    def in_full(self, name: str, brief: bool = False) -> str:
        estimate, lower, upper = map(self.measures[name].spell, self.interval(name))
        return f"{estimate} ({'' if brief else '95% interval '}{lower} to {upper})"

    def known_measures(self) -> list[str]:
        """Those that have a value here."""
        return [name for name in self.measures if np.isfinite(self.draws(name)[0])]

    @property
    def _resampled(self) -> np.ndarray:
        return resampled(self.units)[:, self.rows] * self.weights


def _mean_over(measure: Measure, repeats: Sequence[Predicted], weights: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):  # a wild prediction may overflow, and has no measure then
        return np.mean([measure.of(repeat, weights) for repeat in repeats], axis=0)


def _of_rival(measure: Measure, repeats: Sequence[Predicted]) -> Callable[..., np.ndarray]:
    return lambda _, weights: _mean_over(measure, repeats, weights)


def _gain(own: Measure, rivals: Measure, sign: int) -> Callable[..., np.ndarray]:
    return lambda *given: sign * (own.of(*given) - rivals.of(*given))


def percent(share: float) -> str:
    """Whole, except that nearly all is not rounded up to all."""
    if not share > _LEAST_SHARE:  # as when one wild prediction decides
        return f"under {_LEAST_SHARE:.0%}"
    if share > -_LEAST_SHARE:
        return f"over {-_LEAST_SHARE:.0%}"
    if 0.99 < share < 1:
        return f"{min(100 * share, 99.9):.1f}%"
    return f"{round(100 * share)}%"
