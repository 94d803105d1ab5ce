"""Do the samples of high risk have their events sooner, and as often as the model says?"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from tarp_gpu.report.figures import BLUE, GREY, ORANGE, WHOLE, figure, label, legend_above
from tarp_gpu.report.outcomes import Survival, percent
from tarp_gpu.report.page import number, section, table

_COLOURS = {"low risk": BLUE, "middle risk": GREY, "high risk": ORANGE}
_TIMES_DRAWN = 400  # about as many steps as can be seen


class RiskGroup(NamedTuple):
    """A third of the samples, by their out-of-fold risk."""

    name: str
    outcome: Survival
    places: np.ndarray  # among the held-out rows

    @property
    def last_time(self) -> float:
        return float(self.outcome.times[self.places].max())

    def observed(self, times: np.ndarray) -> np.ndarray:
        """Kaplan-Meier's share without an event. SciPy's takes no weights."""
        weights = self.outcome.weights[self.places]
        own_times, codes = np.unique(self.outcome.times[self.places], return_inverse=True)
        events = np.bincount(codes, weights * self.outcome.y[self.places])
        at_risk = np.cumsum(np.bincount(codes, weights)[::-1])[::-1]
        steps = np.r_[1.0, np.cumprod(1 - events / at_risk)]
        return steps[np.searchsorted(own_times, times, side="right")]

    def predicted(self, times: np.ndarray) -> np.ndarray:
        baseline = self.outcome.model.baseline
        assert baseline is not None
        curves = baseline.survival(self.outcome.eta[0, self.places], times)
        return np.average(curves, axis=0, weights=self.outcome.weights[self.places])


def risk_groups(outcome: Survival) -> list[RiskGroup]:
    thirds = np.array_split(np.argsort(outcome.eta[0], kind="stable"), len(_COLOURS))
    pairs = zip(_COLOURS, thirds, strict=True)
    return [RiskGroup(name, outcome, places) for name, places in pairs if len(places)]


def predictions(outcome: Survival) -> Element:
    groups = risk_groups(outcome)
    curves = figure(
        partial(_draw_curves, groups),
        WHOLE,
        "The samples are split into thirds by their out-of-fold risk. Solid lines are what "
        "happened (Kaplan-Meier), and dashed lines are what the model predicted. A good model "
        "pulls the solid lines apart, and keeps each near its dashed one.",
    )
    # By when half of the events had come, if every group was followed that long.
    time = min(np.median(outcome.times[outcome.y > 0]), *(group.last_time for group in groups))
    rows = [
        [
            group.name,
            f"{len(group.places):,}",
            f"{np.count_nonzero(outcome.y[group.places]):,}",
            percent(group.observed(np.array([time]))[0]),
            percent(group.predicted(np.array([time]))[0]),
        ]
        for group in groups
    ]
    headings = ["samples", "events", f"observed without an event at time {time:.4g}", "predicted"]
    return section("Risk groups", curves, table(["group", *map(number, headings)], rows))


def _draw_curves(groups: list[RiskGroup], ax: Any) -> None:
    for group in groups:
        times = np.linspace(0, group.last_time, _TIMES_DRAWN)
        colour = _COLOURS[group.name]
        ax.step(times, group.observed(times), where="post", color=colour, label=group.name)
        ax.plot(times, group.predicted(times), "--", color=colour, linewidth=1)
    ax.set(xlabel=label(groups[0].outcome.name), ylabel="share without an event", ylim=(0, 1.02))
    ax.set_xlim(left=0)
    legend_above(ax)
