"""What a model's file gives away about single training rows. `docs/saved-models.md` lists it.

State that is kept for each row, or that determines the rows, needs an entry in `_DISCLOSURES`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tarp_gpu.method.model import Model
from tarp_gpu.method.replicates.laplace import LaplacePosterior

# Least squares rebuilt X from 3 equations for each of its values, and failed with under 1. This
# leaves a margin, as the columns that most replicates keep are found first.
_EQUATIONS_PER_VALUE = 0.5
_FEW_ROWS = 3.5  # of three rows, the means and the coefficients nearly give each one
_LONE_TOLERANCE = 1e-9  # relative: the rounding of a mean and a variance


def caution(models: Sequence[Model]) -> str | None:
    """What to tell the owner of a file of these models, or None if it gives no row away."""
    for disclosure in _DISCLOSURES:
        if any(disclosure.applies(model) for model in models):
            return (
                f"The model file holds {disclosure.words}. Share it only as you would share the "
                "training data."
            )
    return None


class _Solution(NamedTuple):
    """What one posterior keeps of B regressions on the training rows."""

    orders: np.ndarray  # (B,): the columns of each design
    n_factors: int  # for each replicate
    # Of classes or counts. A Gaussian fit is the same for any rotation of the rows, so it does not
    # determine them. These weigh each row by its own fitted value, and so they do.
    n_modes: int
    has_design: bool

    @property
    def factor_entries(self) -> np.ndarray:
        return self.n_factors * self.orders * (self.orders + 1) / 2

    @property
    def equations(self) -> np.ndarray:
        """(B,): how many each replicate puts on the rows themselves."""
        if self.n_modes == 0:
            return np.zeros(len(self.orders))
        return self.factor_entries + self.n_modes * self.orders


def _solutions(model: Model) -> Iterator[_Solution]:
    if model.ensemble is None:
        return
    for batch in model.ensemble.batches:
        for posterior in batch.posteriors:
            orders = posterior.cuts.max(axis=1)
            if isinstance(posterior, LaplacePosterior):
                yield _Solution(
                    orders=orders,
                    n_factors=posterior.factor.shape[1],
                    n_modes=posterior.mode.shape[1],
                    has_design=posterior.design is not None,
                )
            else:  # a factor that is left out comes from the training rows, which count anyway
                yield _Solution(orders=orders, n_factors=1, n_modes=0, has_design=False)


def _holds_rows(model: Model) -> bool:
    return model.ensemble is not None and model.ensemble.training is not None


def _kernel_holds_rows(model: Model) -> bool:
    """A bucket that has only one column is that column, in other units."""
    return any((np.bincount(kernel.columns % kernel.size) == 1).any() for kernel in model.kernels)


def _holds_projected_rows(model: Model) -> bool:
    """A kernel's sketch, Z itself, or as many equations on some Z as that has values."""
    if model.kernels:
        return True
    for solution in _solutions(model):
        assert model.ensemble is not None
        values = model.ensemble.n_rows * solution.orders
        if solution.has_design or (solution.equations >= values).any():
            return True
    return False


def _determines_rows(model: Model) -> bool:
    """The replicates share their columns, so their equations can be solved together."""
    if model.ensemble is None:
        return False
    equations = sum(solution.equations.sum() for solution in _solutions(model))
    values = model.ensemble.n_rows * len(model.linear.columns)
    return bool(0 < _EQUATIONS_PER_VALUE * values <= equations)


def _spans_rows(model: Model) -> bool:
    """A factor with more columns than Z has rank shows the exact space in which the rows lie."""
    if model.ensemble is None:
        return False
    n = model.ensemble.n_rows
    return any(
        (np.minimum(batch.replicates.dims, batch.replicates.sizes) >= n).any()
        for batch in model.ensemble.batches
        if batch.posteriors
    )


def _isolates_a_row(model: Model) -> bool:
    """The covariances of a column that is constant but for one row are that row.

    Every factor has a covariate's. Those of X take an equation for each pair of columns.
    """
    entries = sum(solution.factor_entries.sum() for solution in _solutions(model))
    if model.ensemble is None or entries == 0:
        return False
    n = model.ensemble.n_rows
    units = model.ensemble.units
    if _has_lone_value(units.covariate_mean, units.covariate_weight, n):
        return True
    pairs = len(model.linear.columns) ** 2 / 2
    return entries >= pairs and _has_lone_value(model.linear.mean, model.ensemble.inverse_sd, n)


def _averages_few_rows(model: Model) -> bool:
    return model.fewest_rows is not None and model.fewest_rows < _FEW_ROWS


def _has_lone_value(mean: np.ndarray, inverse_sd: np.ndarray, n: int) -> bool:
    """Whether a column is 0, or another whole number, in all of the n rows but one.

    Its mean is then 1 / sqrt(n) sds from that number.
    """
    offsets = np.array([mean, mean - mean.round()]) * inverse_sd
    return bool((np.abs(n * offsets**2 - 1) < _LONE_TOLERANCE).any())


class _Disclosure(NamedTuple):
    applies: Callable[[Model], bool]
    words: str  # completes "The model file holds"


# The gravest come first, as only one is reported.
_DISCLOSURES = (
    _Disclosure(_holds_rows, "all training rows of the kept columns"),
    _Disclosure(_kernel_holds_rows, "the training rows' values in some or all of the columns"),
    _Disclosure(_determines_rows, "replicates from which the training rows can be rebuilt"),
    _Disclosure(_holds_projected_rows, "projections of all training rows"),
    _Disclosure(
        _averages_few_rows,
        "averages of three training rows or fewer: those of a class, of a trait, or by which two "
        "traits differ",
    ),
    _Disclosure(_spans_rows, "factors that show whether a given row was trained on"),
    _Disclosure(
        _isolates_a_row, "factors that give away a training row which is alone in a column or level"
    ),
)
