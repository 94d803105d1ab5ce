"""Which classes are told apart, and can the probabilities be taken at their word?"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from sklearn.metrics import roc_curve

from tarp_gpu.report.figures import BLUE, GREY, HALF, ORANGE, dots, figure, label, legend_above
from tarp_gpu.report.outcomes import Classes
from tarp_gpu.report.outcomes.classes import MOST_CLASSES_LISTED
from tarp_gpu.report.page import aside, number, section, side_by_side, table

_MOST_CLASSES_DRAWN = 15
_MOST_CURVES = 5
_BINS = 5  # of probability: more would leave most of them empty in a small study
_JITTER = 0.25  # of the space between two classes


def predictions(outcome: Classes) -> Element:
    own_class = figure(
        partial(_draw_own_class, outcome),
        HALF,
        "Each dot is a sample. A perfect model would put all at the right.",
    )
    calibration = figure(
        partial(_draw_calibration, outcome),
        HALF,
        "Probabilities that can be trusted lie near the line. Each number counts the samples in "
        "its dot. Dots with few samples are noisy.",
    )
    by_class = table(
        [
            "class",
            number("samples"),
            number("recall"),
            number("AUC against the rest"),
            "most often mistaken for",
        ],
        _class_rows(outcome),
    )
    roc = figure(
        partial(_draw_roc, outcome),
        HALF,
        "The ROC curve: what each threshold on a class's probability would find, and at what cost.",
    )
    note = aside("Recall is the share of a class that is called correctly. Intervals are at 95%.")
    contents = [
        side_by_side(own_class, calibration),
        side_by_side(roc, note),
        by_class,
    ]
    if len(outcome.labels) > _MOST_CLASSES_DRAWN:
        contents.append(
            aside(
                f"Of {len(outcome.labels):,} classes, the {_MOST_CLASSES_DRAWN} largest are drawn,",
                f"and up to {MOST_CLASSES_LISTED} are listed.",
            )
        )
    return section("Predictions and their probabilities", *contents)


def _class_rows(outcome: Classes) -> Iterator[list[str]]:
    called = outcome.called(outcome.eta)
    for code in outcome.largest():
        is_member = outcome.y == code
        mistakes = np.bincount(called[is_member & (called != code)])
        mistaken_for = ""
        if mistakes.any():
            mistaken_for = f"{outcome.labels[mistakes.argmax()]} ({mistakes.max():,} of them)"
        name = outcome.labels[code]
        cells = [outcome.in_full(f"{measure}_{name}", brief=True) for measure in ("recall", "auc")]
        yield [str(name), f"{is_member.sum():,}", *cells, mistaken_for]


def _draw_roc(outcome: Classes, ax: Any) -> None:
    ax.plot([0, 1], [0, 1], color=GREY, linewidth=1)
    codes = [1] if len(outcome.labels) == 2 else outcome.largest(_MOST_CURVES)
    curves = []
    for code in codes:
        scores = outcome.log_odds(outcome.eta, code)
        false, true, _ = roc_curve(outcome.y == code, scores, sample_weight=outcome.weights)
        curves += ax.plot(false, true, rasterized=True)
    ax.legend(curves, [" " + label(name) for name in outcome.labels[codes]], loc="lower right")
    ax.set(xlabel="share of the others that are flagged", ylabel="share of the class that is found")


def _draw_own_class(outcome: Classes, ax: Any) -> None:
    codes = outcome.largest(_MOST_CLASSES_DRAWN)
    shown = np.flatnonzero(np.isin(outcome.y, codes))
    observed = outcome.y[shown]
    own_probability = outcome.probabilities[observed, shown]
    jitter = np.random.default_rng(0).uniform(-_JITTER, _JITTER, len(shown))
    lines = np.searchsorted(codes, observed) + jitter
    is_right = outcome.called(outcome.eta)[shown] == observed

    marks = dots(len(shown))
    ax.scatter(own_probability[is_right], lines[is_right], color=BLUE, **marks)
    if not is_right.all():
        wrong = own_probability[~is_right], lines[~is_right]
        ax.scatter(*wrong, color=ORANGE, label="called as another class", **marks)
        legend_above(ax)
    ax.set_yticks(range(len(codes)), [label(name) for name in outcome.labels[codes]])
    ax.set(xlim=(-0.03, 1.03), ylim=(len(codes) - 0.5, -0.5))
    ax.set(xlabel="probability given to the observed class", ylabel="observed class")


def _draw_calibration(outcome: Classes, ax: Any) -> None:
    """Of two classes, the second's probabilities. Of more, those of the class that was called."""
    is_binary = len(outcome.labels) == 2
    codes = np.ones_like(outcome.y) if is_binary else outcome.called(outcome.eta)
    probabilities = outcome.probabilities[codes, np.arange(len(codes))]
    came_true = outcome.y == codes
    weights = outcome.weights
    bins = np.minimum((probabilities * _BINS).astype(np.intp), _BINS - 1)

    ax.plot([0, 1], [0, 1], color=GREY, linewidth=1)
    for code in np.unique(bins):
        inside = bins == code
        given = np.average(probabilities[inside], weights=weights[inside])
        share = np.average(came_true[inside], weights=weights[inside])
        ax.plot(given, share, "o", color=BLUE)
        ax.annotate(f"{inside.sum():,}", (given, share), (6, -9), textcoords="offset points")
    of_class = label(outcome.labels[1]) if is_binary else "the class that was called"
    ax.set(xlim=(-0.03, 1.1), ylim=(-0.08, 1.03))
    ax.set(xlabel=f"probability given to {of_class}", ylabel="share that were of that class")
