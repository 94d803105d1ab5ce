"""What did the traits learn from each other?"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from tarp_gpu.report.figures import figure, label
from tarp_gpu.report.outcomes import Outcome
from tarp_gpu.report.page import aside, number, section, side_by_side, table

_MOST_NAMED = 20  # along an axis


def sharing(outcomes: Sequence[Outcome]) -> list[Element]:
    """Nothing, unless the traits were shared."""
    traits = [
        (own.name, own.model.loss, own.model.sharing) for own in outcomes if own.model.sharing
    ]
    if not traits:
        return []

    def draw(ax: Any) -> None:
        image = ax.imshow([own.correlations for *_, own in traits], cmap="RdBu", vmin=-1, vmax=1)
        ax.figure.colorbar(image)
        if len(traits) <= _MOST_NAMED:
            names = [label(name) for name, *_ in traits]
            ax.set_xticks(np.arange(len(names)), names, rotation=90)
            ax.set_yticks(np.arange(len(names)), names)

    rows = ([name, f"{own.loss_alone:.4g}", f"{loss:.4g}"] for name, loss, own in traits)
    return [
        section(
            "How the traits go together",
            side_by_side(
                figure(
                    draw,
                    (4.5, 3.9),
                    "The correlations between what the features leave of each trait.",
                ),
                table(["trait", number("error alone"), number("error shared")], rows),
            ),
            aside(
                "The errors are out of fold in the training data, for a sample with no known "
                "trait.",
                "The stronger a correlation, the more one trait's value adds to the other's "
                "prediction.",
            ),
        )
    ]
