"""How the sweep's least-squares scores stand for a family's linear predictor.

Classes are fitted on their indicators, as in discriminant analysis. One factor then serves them
all, with no Newton steps, and the calibration turns the scores into log odds. Survival is fitted on
the residuals of its null model.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tarp_gpu.method.families.survival import Survival
from tarp_gpu.method.family import Family
from tarp_gpu.method.folds import Folds
from tarp_gpu.method.sweep import constants


@dataclass(frozen=True)
class Link:
    """eta = slope x score + shift."""

    y: np.ndarray  # (F or 1, T, n): what the scores are fitted to
    slope: float
    shift: np.ndarray  # (T, 1)
    information: float  # about eta in one row
    trust: constants.Trust
    is_for_classes: bool
    noise: float = 1.0  # multiplies every penalty on X

    @classmethod
    def of(cls, family: Family, folds: Folds) -> Link:
        if isinstance(family, Survival):
            return cls.for_survival(family, folds)
        return cls.for_classes(folds) if family.intercept else cls.for_numbers(folds)

    @classmethod
    def for_numbers(cls, folds: Folds) -> Link:
        """From standard units to y's own."""
        units = folds.units[0]
        return cls(
            y=folds.y[:1],
            slope=float(units.y_scale),
            shift=units.y_mean.reshape(1, 1),
            information=1.0,
            trust=constants.TRUST_FOR_NUMBERS,
            is_for_classes=False,
        )

    @classmethod
    def for_classes(cls, folds: Folds) -> Link:
        """To rough log odds, which are a class's own where its score is its share of the rows."""
        n = folds.sizes[0]
        class_sizes = (folds.y[0] @ folds.weights[0])[:, None]
        slope = constants.LOG_ODDS_PER_PROBABILITY
        odds = class_sizes + 0.5  # half a row keeps the log of an absent class finite
        if len(class_sizes) == 1:
            # Two classes have one score, which is the difference of theirs.
            slope *= 2
            odds = odds / (n - class_sizes + 0.5)
        return cls(
            y=folds.y[:1],
            slope=slope,
            shift=np.log(odds) - slope * class_sizes / n,
            information=constants.CLASS_INFORMATION,
            trust=constants.TRUST_FOR_CLASSES,
            is_for_classes=True,
        )

    @classmethod
    def for_survival(cls, family: Survival, folds: Folds) -> Link:
        """To rough log hazard ratios. A row's information is its chance of an event."""
        event_share = np.average(family.events, weights=folds.weights[0])
        return cls(
            y=family.residuals(folds),
            slope=float(event_share**-0.5),
            shift=np.zeros((1, 1)),
            information=1.0,
            trust=constants.TRUST_FOR_SURVIVAL,
            is_for_classes=False,
            noise=constants.SURVIVAL_NOISE,
        )

    def __call__(self, scores: np.ndarray) -> np.ndarray:
        return self.slope * scores + self.shift

    def prior_scale(self, penalty: float, columns: float) -> float:
        """The tau, to two digits, of a single setting that keeps this many columns.

        For numbers, tau is the prior sd of one coefficient. For classes, it is of their whole sum.
        """
        scale = constants.LOG_ODDS_PER_PROBABILITY if self.is_for_classes else max(columns, 1)
        return float(f"{(penalty * scale) ** -0.5:.2g}")
