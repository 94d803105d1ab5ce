"""A fitted model of one trait, from either engine. Everything here is on the host."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from tarp_gpu.method.baseline import Baseline
from tarp_gpu.method.calibration import Scores
from tarp_gpu.method.constants import NULL_PENALTY
from tarp_gpu.method.kernels import Kernel, Shift
from tarp_gpu.method.novelty.profile import Profile
from tarp_gpu.method.standardising import Units
from tarp_gpu.method.widths import Widths

# What an engine keeps in order to give each new row its own spread. Only that engine reads it.
EnsembleT = TypeVar("EnsembleT")


@dataclass(frozen=True)
class Linear:
    """A model's linear predictor, in the user's units."""

    coef: np.ndarray  # (T, K)
    intercept: np.ndarray  # (T,)
    covariate_coef: np.ndarray  # (T, c)
    columns: np.ndarray  # (K,), increasing: those that the model uses
    mean: np.ndarray  # (K,): their training means, which stand in for gaps

    @classmethod
    def of(
        cls,
        coef: np.ndarray,  # (T, K)
        fixed_coef: np.ndarray,  # (T, c): of the intercept, if any, and the covariates
        columns: np.ndarray,  # (K,)
        mean: np.ndarray,  # (K,)
        inverse_sd: np.ndarray,  # (K,)
        units: Units,
    ) -> Linear:
        """From coefficients in standard units."""
        coef = coef * inverse_sd * units.y_scale
        fixed_coef = fixed_coef * units.y_scale
        first_covariate = 1 if units.intercept else 0
        covariate_coef = fixed_coef[:, first_covariate:] * units.covariate_weight

        intercept = units.y_mean + fixed_coef[:, :first_covariate].sum(axis=1)
        intercept -= coef @ mean + covariate_coef @ units.covariate_mean
        return cls(coef, intercept, covariate_coef, columns, mean)

    def rescaled(self, slope: float, shift: Shift, covariate_shift: Shift = 0.0) -> Linear:
        """The predictor slope x eta + shift + covariate_shift @ covariates, for this one's eta."""
        return replace(
            self,
            coef=slope * self.coef,
            intercept=slope * self.intercept + shift,
            covariate_coef=slope * self.covariate_coef + covariate_shift,
        )


class CovariatesAlone(NamedTuple):
    """A model without X, in the user's units."""

    intercept: np.ndarray  # (T,)
    coef: np.ndarray  # (T, c)
    loss: float = np.nan  # out of fold
    out_of_fold: np.ndarray | None = None  # (T, n), which no file holds

    def eta(self, covariates: np.ndarray) -> np.ndarray:
        return self.intercept[:, None] + self.coef @ covariates


class CellLabels(NamedTuple):
    """The C cells of a default sweep."""

    kinds: np.ndarray  # (C,) of text
    penalties: np.ndarray  # (C,)

    @property
    def is_null(self) -> np.ndarray:
        return self.penalties == NULL_PENALTY


class Standing(NamedTuple):
    """How each training row stood when it was held out."""

    fold: np.ndarray  # (n,): the last split that holds it out, or -1
    novelty: np.ndarray  # (n,): its distance from that split's training rows, or NaN


class Panel(NamedTuple):
    """How far to trust a short list of K columns."""

    sizes: np.ndarray  # of smaller panels, of this one, and of the whole model
    losses: np.ndarray  # theirs, out of fold
    chosen: np.ndarray  # increasing: the columns that any fold chose
    frequencies: np.ndarray  # the share of the folds that chose each
    stand_ins: np.ndarray  # (K, s): the other columns that are most like each
    correlations: np.ndarray  # (K, s)
    names: np.ndarray | None = None  # (K, 1 + s) of text: each one's, and its stand-ins'


class Window(NamedTuple):
    """What a trait's own columns say of it."""

    columns: int  # how many of them vary
    r2: float  # out of fold, of what the covariates leave
    p_value: float
    note: str = ""  # why it has no model, if so


class Sharing(NamedTuple):
    """How one of t traits goes with the others."""

    correlations: np.ndarray  # (t,), between the errors
    sd: float  # of its own error
    stretch: float  # calibrates the sd that is left when other traits are known
    loss_alone: float


@dataclass(frozen=True)
class Model(Generic[EnsembleT]):
    linear: Linear
    ensemble: EnsembleT | None  # without one, `widths` or else `spread` gives a new response's sd
    cell_weights: np.ndarray  # (C,), summing to 1
    probabilities: np.ndarray | None  # (p,): q, averaged over the cells by weight. A panel has none
    delta: float  # of the heaviest cell
    cell_losses: np.ndarray | None = None  # (C, folds), of a sweep
    dropped_cells: np.ndarray | None = None  # (C,) booleans, of the default sweep: left unsolved
    cell_labels: CellLabels | None = None
    kernels: tuple[Kernel, ...] = ()  # with any, `linear` is the stack of the linear cells alone
    df: float | None = None  # of a Gaussian model's t laws
    # Calibration adds these.
    scores: Scores | None = None
    sd_power: float = 1.0  # a calibrated width is proportional to the model's sd to this power
    spread: float | None = None
    loss: float | None = None  # the mean over the held-out rows
    baseline: Baseline | None = None  # of survival
    concordance: float | None = None  # likewise, out of fold
    # A model from an older file has none of these.
    out_of_fold: np.ndarray | None = None  # (T, n): eta, or NaN for a row that was not held out
    fewest_rows: float | None = None  # see `Problem.fewest_rows`
    profile: Profile | None = None
    widths: Widths | None = None
    covariates_alone: CovariatesAlone | None = None
    sd: np.ndarray | None = None  # (K,), of the columns of a model that was cut down to a few
    panel: Panel | None = None
    window: Window | None = None
    sharing: Sharing | None = None
    # These are for the report of a fit. No file holds them, as they say more of single rows.
    out_of_fold_variance: np.ndarray | None = None  # (n,), of numbers and counts
    standing: Standing | None = None
    completed: np.ndarray | None = None  # (n,), of a trait that shares: y, with its gaps predicted

    @property
    def is_cut(self) -> bool:
        """Whether new rows need only its own columns."""
        return self.sd is not None

    @property
    def effects(self) -> np.ndarray:
        """(T, K): the coefficients for one sd of each column, or NaN if an old file lacks that."""
        sd = self.sd if self.profile is None else self.profile.bounds.sd
        return self.linear.coef * (np.nan if sd is None else sd)

    @property
    def linear_share(self) -> float:
        return max(1.0 - sum(kernel.share for kernel in self.kernels), 0.0)

    def rescaled(
        self, slope: float, shift: Shift, covariate_shift: Shift = 0.0
    ) -> Model[EnsembleT]:
        """As `Linear.rescaled`."""
        return replace(
            self,
            linear=self.linear.rescaled(slope, shift, covariate_shift),
            kernels=tuple(
                kernel.rescaled(slope, shift, covariate_shift) for kernel in self.kernels
            ),
        )
