"""How do the predictions of numbers or counts compare with what was observed?"""

from __future__ import annotations

from functools import partial
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from scipy.stats import binom

from tarp_gpu.report.figures import (
    BLUE,
    GREY,
    HALF,
    ORANGE,
    PALE,
    dots,
    figure,
    label,
    legend_above,
)
from tarp_gpu.report.outcomes import LEVEL, Quantities, Trial, percent
from tarp_gpu.report.page import number, paragraph, section, side_by_side, table

_BY_CHANCE = 0.95  # of the coverages that intervals which are right would show
_UNUSUAL_PART = 5  # the most unusual fifth
_BY_CONSTRUCTION = "They were sized on these same errors, so that share is right by construction."


def predictions(outcome: Quantities) -> Element:
    title = "Predictions and their intervals"
    scatter = figure(
        partial(_draw_scatter, outcome),
        HALF,
        "Each dot is a sample. A perfect model would put all on the line.",
    )
    if outcome.intervals is None:
        too_few = paragraph(f"There are too few samples to size {LEVEL:.0%} intervals.")
        return section(title, side_by_side(scatter, too_few), *_groups(outcome))

    lower, upper = outcome.intervals.T
    summary = paragraph(
        f"The {LEVEL:.0%} intervals cover {percent(outcome.average(outcome.is_inside()))} of the "
        f"samples, and are typically {np.median(upper - lower):.3g} wide.",
        *[_BY_CONSTRUCTION] * (outcome.trial is Trial.FOLDS),
        "The second plot gives that share for low, high and unusual samples.",
    )
    coverage = figure(
        partial(_draw_coverage, outcome),
        HALF,
        "A dot to the left of its band means that the intervals are too narrow for such samples. "
        "The band is what chance allows.",
    )
    return section(title, summary, side_by_side(scatter, coverage), *_groups(outcome))


def _groups(outcome: Quantities) -> list[Element]:
    rows = [
        [str(name), f"{size:,}", f"{estimate:.3f}", f"{lower:.3f} to {upper:.3f}"]
        for name, (size, (estimate, lower, upper)) in outcome.by_group().items()
    ]
    headings = map(number, ["samples", "correlation in it", "95% interval"])
    return [table(["group", *headings], rows)] if rows else []


def _draw_scatter(outcome: Quantities, ax: Any) -> None:
    predicted = outcome.predicted
    inside = np.ones(len(predicted), bool) if outcome.intervals is None else outcome.is_inside()
    marks = dots(len(predicted))
    ax.scatter(predicted[inside], outcome.y[inside], color=BLUE, **marks)
    if not inside.all():
        outside = f"outside its {LEVEL:.0%} interval"
        ax.scatter(predicted[~inside], outcome.y[~inside], color=ORANGE, label=outside, **marks)
        legend_above(ax)
    # The same range on both axes, so that a model which predicts little looks it.
    ends = [min(predicted.min(), outcome.y.min()), max(predicted.max(), outcome.y.max())]
    ax.plot(ends, ends, color=GREY, linewidth=1, zorder=0)
    name = label(outcome.name)
    ax.set(xlabel=f"predicted {name}", ylabel=f"observed {name}")


def parts(outcome: Quantities) -> dict[str, np.ndarray]:
    """Kinds of sample, each as places among the held-out rows."""
    low, middle, high = np.array_split(np.argsort(outcome.predicted, kind="stable"), 3)
    by_name = {"lowest third": low, "middle third": middle, "highest third": high}
    if (novelty := outcome.repeats[0].novelty) is not None:
        order = np.argsort(-novelty, kind="stable")
        by_name["most unusual fifth"] = np.array_split(order, _UNUSUAL_PART)[0]
    return {name: places for name, places in by_name.items() if len(places)}


def _draw_coverage(outcome: Quantities, ax: Any) -> None:
    inside = outcome.is_inside()
    names = []
    for line, (name, places) in enumerate(parts(outcome).items()):
        weights = outcome.weights[places]
        covered = 100 * np.average(inside[places], weights=weights)
        size = round(weights.sum() ** 2 / (weights @ weights))  # what unequal weights are worth
        low, high = 100 * np.array(binom.interval(_BY_CHANCE, size, LEVEL)) / size
        ax.barh(line, high - low, left=low, height=0.5, color=PALE)
        ax.plot(covered, line, "o", color=ORANGE if covered < low else BLUE, clip_on=False)
        names.append(name.replace(" third", " third\nof predictions"))
    ax.axvline(100 * LEVEL, color=GREY, linewidth=1, zorder=1)
    ax.set_yticks(range(len(names)), names)
    ax.set_xlim(min(ax.dataLim.x0 - 2, 70), 100)
    ax.set_xlabel("% of samples inside their intervals")
    ax.invert_yaxis()
