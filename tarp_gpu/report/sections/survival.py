"""Do the samples of high risk have their events sooner, and as often as the model says?"""

from __future__ import annotations

from functools import partial
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from matplotlib.ticker import MaxNLocator

from tarp_gpu.method.measures import kaplan_meier
from tarp_gpu.report.figures import BLUE, GREY, ORANGE, WHOLE, figure, label, legend_above
from tarp_gpu.report.outcomes import Survival, percent
from tarp_gpu.report.outcomes.survival import RISKS
from tarp_gpu.report.page import aside, number, section, table

_COLOURS = dict(zip(RISKS, (BLUE, GREY, ORANGE), strict=True))
_TIMES_DRAWN = 400  # about as many steps as can be seen


def predictions(outcome: Survival) -> Element:
    codes = outcome.risk_groups(outcome.eta)
    groups = {RISKS[code]: outcome.weights * (codes == code) for code in np.unique(codes)}
    ticks = _ticks(outcome.times.max())
    curves = figure(
        partial(_draw_curves, outcome, groups, ticks),
        WHOLE,
        "The cut-offs between the groups make thirds of the training samples, by their out-of-fold "
        "risk. Solid lines are what happened (Kaplan-Meier), and dashed lines are what the model "
        "predicted. A good model pulls the solid lines apart, and keeps each near its dashed one.",
    )
    at_risk = [
        [f"{risk} risk", *(f"{np.count_nonzero(own * (outcome.times >= t)):,}" for t in ticks)]
        for risk, own in groups.items()
    ]

    known = outcome.known_measures()
    predicted = outcome.survival(outcome.repeats[0], np.array(outcome.horizons))
    headings = ["samples", "events"]
    rows = [
        [f"{risk} risk", f"{np.count_nonzero(own):,}", f"{np.count_nonzero(own * outcome.y):,}"]
        for risk, own in groups.items()
    ]
    for time, chances in zip(outcome.horizons, predicted.T, strict=True):
        headings += [f"observed without an event at time {time:.4g}", "predicted"]
        for row, (risk, own) in zip(rows, groups.items(), strict=True):
            name = f"survival_{time:g}_{risk}_risk"
            observed = (
                outcome.in_full(name, brief=True) if name in known else "not followed so long"
            )
            row += [observed, percent(np.average(chances, weights=own))]
    return section(
        "Risk groups",
        curves,
        table(["at risk at time", *(number(f"{time:g}") for time in ticks)], at_risk),
        table(["group", *map(number, headings)], rows),
        aside("The brackets have 95% intervals."),
    )


def _ticks(last_time: float) -> list[float]:
    ticks = MaxNLocator(6).tick_values(0, last_time)
    return [float(time) for time in ticks if 0 <= time <= last_time]


def _draw_curves(
    outcome: Survival, groups: dict[str, np.ndarray], ticks: list[float], ax: Any
) -> None:
    for risk, weights in groups.items():
        times = np.linspace(0, outcome.times[weights > 0].max(), _TIMES_DRAWN)
        (observed,) = kaplan_meier(outcome.times, outcome.y, weights[None], times)
        predicted = weights @ outcome.survival(outcome.repeats[0], times) / weights.sum()
        ax.step(times, observed, where="post", color=_COLOURS[risk], label=f"{risk} risk")
        ax.plot(times, predicted, "--", color=_COLOURS[risk], linewidth=1)
    name = "time" if outcome.name == "y" else label(outcome.name)
    ax.set(xlabel=name, ylabel="share without an event", ylim=(0, 1.02), xticks=ticks)
    ax.set_xlim(left=0)
    legend_above(ax)
