"""What does the panel cost, and how far can its list be trusted?"""

from __future__ import annotations

from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from tarp_gpu.report.figures import BLUE, GREY, ORANGE, WHOLE, figure
from tarp_gpu.report.outcomes import Outcome, percent
from tarp_gpu.report.page import aside, number, paragraph, section, table
from tarp_gpu.report.panel_features import describe_features

_FEATURES_LISTED = 50


def panel(outcome: Outcome) -> Element | None:
    model = outcome.model
    if model.panel is None or not len(model.linear.columns):
        return None
    sizes, losses = model.panel.sizes, model.panel.losses

    def draw(ax: Any) -> None:
        ax.plot(sizes[:-1], losses[:-1], "o-", color=BLUE, label="smaller panels")
        ax.plot(sizes[-2], losses[-2], "o", color=ORANGE, markersize=9, label="this panel")
        ax.axhline(losses[-1], color=GREY, linestyle="--", label="the whole model")
        ax.set(xscale="log", xlabel="features", ylabel=outcome.loss_name)
        ax.set_xticks(sizes[:-1], [f"{size:,}" for size in sizes[:-1]])
        ax.minorticks_off()
        ax.legend()

    names, frequencies, stand_ins = describe_features(model)
    heaviest = np.argsort(-np.abs(model.effects).max(axis=0), kind="stable")[:_FEATURES_LISTED]
    rows = [[names[j], percent(frequencies[j]), stand_ins[j]] for j in heaviest]
    return section(
        "The panel",
        paragraph(
            f"With {len(names):,} features the out-of-fold {outcome.loss_name} is "
            f"{losses[-2]:.4g},",
            f"and with all {sizes[-1]:,} it is {losses[-1]:.4g}.",
        ),
        figure(draw, WHOLE, "The out-of-fold error, where each fold chose its own features."),
        table(["feature", number("chosen in"), "closest stand-ins (correlation)"], rows),
        aside(
            "The choice was made on all samples, and again in each fold. A feature that few of "
            "those",
            "chose, or that has close stand-ins, could as well have been another.",
        ),
    )
