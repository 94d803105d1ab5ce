"""Figures of a fitted model. Each draws on `ax`, or on a new figure, and returns the axes."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from tarp_gpu.inputs import as_numbers
from tarp_gpu.method.model import CellLabels

__all__ = ["plot_coverage", "plot_inclusion", "plot_predictions", "plot_sweep"]

_LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
_MAX_STEMS = 2000  # about as many as a figure has pixels across
_PROBABILITY_LIMITS = (0, 1.02)  # so that a point at 1 is clear of the frame
_WHOLE_STACK_AREA = 900  # of a dot that has all the weight, in square points
# Of the axis, as multiples of the least loss. Worse cells would hide the differences that matter.
_WIDEST_RANGE = 2.0
_FLOOR = 0.9
_CHARACTERS_ACROSS = 40  # of tick labels that fit under a small figure
_UTILITY_TAGS = 1000  # an array of utilities is labelled with a number below this


def plot_predictions(
    model: Any,
    X: Any,
    y: Any = None,
    *,
    level: float = 0.9,
    covariates: Any = None,
    trait: int | str | None = None,
    ax: Any = None,
) -> Any:
    """Predictions in increasing order, with their intervals and, if given, the observed y."""
    rows = _TraitRows(model, X, y, covariates, trait)
    ends = rows.call(model.predict_interval, level)
    predicted = rows.call(model.predict)
    order = np.argsort(predicted)
    ranks = np.arange(1, len(predicted) + 1)
    lower, upper = ends[order].T

    ax = _axes(ax)
    ax.vlines(ranks, lower, upper, color="C0", alpha=0.35, lw=2, label=f"{100 * level:g}% interval")
    ax.plot(ranks, predicted[order], color="C0", label="prediction")
    if rows.y is not None:
        observed = rows.y[order]
        inside = (lower <= observed) & (observed <= upper)
        inside_label = f"inside ({inside.mean():.0%})"
        ax.scatter(ranks[inside], observed[inside], s=9, color="0.2", label=inside_label)
        ax.scatter(ranks[~inside], observed[~inside], s=22, color="C3", marker="x", label="outside")
    ax.set(xlabel="samples, in order of prediction", ylabel="response")
    ax.legend(frameon=False)
    return ax


def plot_coverage(
    model: Any,
    X: Any,
    y: Any,
    *,
    levels: Sequence[float] = _LEVELS,
    covariates: Any = None,
    trait: int | str | None = None,
    ax: Any = None,
) -> Any:
    """Nominal against actual coverage on rows that the model has not seen, for each kind."""
    rows = _TraitRows(model, X, y, covariates, trait)
    kinds = ["paper"] if model.oof_loss_ is None else ["calibrated", "paper"]
    if _is_default_sweep(model):  # it has no posterior of the paper's to compare with
        kinds = ["calibrated"]

    ax = _axes(ax)
    ax.plot([0, 1], [0, 1], color="0.6", linestyle="--", label="exact")
    for kind in kinds:
        coverages = []
        for level in levels:
            lower, upper = rows.call(model.predict_interval, level, kind).T
            inside = (lower <= rows.y) & (rows.y <= upper)
            coverages.append(inside.mean())
        ax.plot(levels, coverages, marker="o", label=kind)
    ax.set(
        xlabel="nominal coverage", ylabel="actual coverage", xlim=(0, 1), ylim=_PROBABILITY_LIMITS
    )
    ax.legend(frameon=False)
    return ax


def plot_inclusion(model: Any, *, trait: int | str | None = None, ax: Any = None) -> Any:
    """`inclusion_probabilities_`. Of very many columns, a stem shows its group's largest."""
    check_is_fitted(model)
    q = _of_trait(model, model.inclusion_probabilities_, trait)
    group_width = math.ceil(len(q) / _MAX_STEMS)
    columns = []
    for start in range(0, len(q), group_width):
        group = q[start : start + group_width]
        columns.append(start + group.argmax())

    ax = _axes(ax)
    ax.vlines(columns, 0, q[columns], linewidth=0.8)
    meaning = "relative prior variance" if _is_default_sweep(model) else "inclusion probability"
    ax.set(xlabel="column", ylabel=meaning, ylim=_PROBABILITY_LIMITS)
    return ax


def plot_sweep(
    model: Any,
    x: str | None = None,
    y: str | None = None,
    *,
    trait: int | str | None = None,
    ax: Any = None,
) -> Any:
    """A sweep's cross-validated loss.

    The default sweep gets a curve over the penalties for each kind of cell. A grid gets a heat map
    over two hyperparameters, at the best values of any others. Those are `x` and `y`, or else the
    two that take the most values.
    """
    check_is_fitted(model)
    if not hasattr(model, "cv_results_"):
        raise ValueError("plot_sweep needs a TARPRegressorCV, or another sweep.")
    cv_results = _of_trait(model, model.cv_results_, trait)
    labels = model._models[model._schema.find_trait(trait)].cell_labels
    if labels is None or x is not None or y is not None:
        return _heat_map(model, cv_results, x, y, ax)
    return _curves(labels, cv_results, _of_trait(model, model.weights_, trait), _axes(ax))


def _is_default_sweep(model: Any) -> bool:
    """A file of format version 1 held a grid of the paper's settings under that name."""
    is_sweep = hasattr(model, "cv_results_")
    return is_sweep and model.param_grid is None and model._models[0].ensemble is None


def _curves(labels: CellLabels, cv_results: dict[str, Any], weights: np.ndarray, ax: Any) -> Any:
    """A dot's area shows its cell's weight. Cells that were not finished are left out."""
    losses = -cv_results["mean_test_score"]
    is_drawn = ~cv_results["dropped"] & ~labels.is_null
    for number, kind in enumerate(dict.fromkeys(labels.kinds.tolist())):
        cells = np.flatnonzero(is_drawn & (labels.kinds == kind))
        if len(cells):
            points = labels.penalties[cells], losses[cells]
            label = f"{kind} {weights[cells].sum():.0%}"
            ax.plot(*points, marker=".", color=f"C{number}", linewidth=1, label=label)
            areas = _WHOLE_STACK_AREA * weights[cells]
            ax.scatter(*points, s=areas, color=f"C{number}", alpha=0.5, linewidths=0)
    for cell in np.flatnonzero(labels.is_null):
        label = f"no features {weights[cell]:.0%}\n(loss {losses[cell]:.3g})"
        ax.axhline(losses[cell], color="0.6", linestyle="--", label=label)

    ax.set(xscale="log", xlabel="penalty", ylabel="cross-validated loss")
    ceiling = _WIDEST_RANGE * losses.min()
    if 0 < ceiling < losses.max():
        ax.set_ylim(_FLOOR * losses.min(), ceiling)
    ax.legend(title="kind and weight", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _heat_map(model: Any, cv_results: dict[str, Any], x: str | None, y: str | None, ax: Any) -> Any:
    losses = -cv_results["mean_test_score"]
    labels = _cell_labels(model, cv_results["params"])
    x, y = _choose_hyperparameters(labels, x, y)

    unlabelled = [""] * len(losses)
    x_ticks, cell_columns = _place_on_axis(labels.get(x, unlabelled))
    y_ticks, cell_rows = _place_on_axis(labels.get(y, unlabelled))
    lowest_losses = np.full((len(y_ticks), len(x_ticks)), np.nan)
    np.fmin.at(lowest_losses, (cell_rows, cell_columns), losses)
    best = losses.argmin()

    ax = _axes(ax)
    image = ax.imshow(lowest_losses, cmap="viridis_r", aspect="auto", origin="lower")
    ax.plot(cell_columns[best], cell_rows[best], marker="*", markersize=14, color="C3")
    is_crowded = len(x_ticks) * max(map(len, x_ticks)) > _CHARACTERS_ACROSS
    ax.set_xticks(range(len(x_ticks)), x_ticks, rotation=90 if is_crowded else 0)
    ax.set_yticks(range(len(y_ticks)), y_ticks)
    ax.set(xlabel=x, ylabel=y)
    ax.figure.colorbar(image, ax=ax, label="cross-validated loss")
    return ax


def _cell_labels(model: Any, cells: list[dict[str, Any]]) -> dict[str, list[str]]:
    """For each hyperparameter of the grid, in alphabetical order, its label in every cell."""
    names = sorted({name for cell in cells for name in cell})
    labels = {}
    for name in names:
        default = getattr(model, name, None)  # for the cells that leave it out
        labels[name] = [_label(cell.get(name, default)) for cell in cells]
    return labels


def _label(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.3g}"
    if np.size(value) <= 2:  # one value, or a range
        return str(value)
    tag = hash(np.asarray(value).tobytes()) % _UTILITY_TAGS
    return f"utilities {tag}"


def _choose_hyperparameters(
    labels: dict[str, list[str]], x: str | None, y: str | None
) -> tuple[str, str]:
    """Those asked for, or else those with the most values. "" is an axis that has none."""
    for name in (x, y):
        if name is not None and name not in labels:
            raise ValueError(f"The sweep does not vary {name!r}. It has {', '.join(labels)}.")
    spare = [name for name in labels if name not in (x, y)]
    spare.sort(key=lambda name: len(set(labels[name])), reverse=True)
    if x is None:
        x = spare.pop(0) if spare else ""
    if y is None:
        y = spare.pop(0) if spare else ""
    return x, y


def _place_on_axis(labels: list[str]) -> tuple[list[str], list[int]]:
    """An axis's ticks, and each label's place among them.

    Numbers come first, in increasing order, and then the other labels as they came.
    """

    def sort_key(label: str) -> float:
        return float(label) if label[:1].isdigit() else np.inf

    ticks = sorted(dict.fromkeys(labels), key=sort_key)
    places = [ticks.index(label) for label in labels]
    return ticks, places


def _of_trait(model: Any, values: Any, trait: int | str | None) -> Any:
    """One trait's part of a fitted attribute."""
    number = model._schema.find_trait(trait)
    return values[number] if model._schema.n_traits else values


class _TraitRows:
    """The rows in which one trait was measured, and its `y` there. Without a y, all rows."""

    def __init__(
        self, model: Any, X: Any, y: Any, covariates: Any, trait: int | str | None
    ) -> None:
        if not hasattr(model, "predict_interval"):
            raise ValueError(f"This figure needs intervals, and {type(model).__name__} has none.")
        self._observed = model._observed(X, y, sample_weight=None, covariates=covariates)
        y = self._observed.y
        number = model._schema.find_trait(trait)

        self._index: Any  # picks these rows and this trait from one of the model's answers
        self.y: Any
        if not model._schema.n_traits:
            self._index = slice(None)
            self.y = None if y is None else as_numbers(y)
        elif y is None:
            self._index = (slice(None), number)
            self.y = None
        else:
            measured = ~np.isnan(y[:, number])
            self._index = (measured, number)
            self.y = y[measured, number]

    def call(self, method: Callable[..., Any], *arguments: Any) -> np.ndarray:
        """What one of the model's methods gives for these rows and this trait."""
        return self._observed.call(method, *arguments)[self._index]


def _axes(ax: Any) -> Any:
    """The user's axes, or those of a new figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot  # which is slow to import, and chooses a window system

    _, ax = pyplot.subplots(layout="constrained")
    return ax
