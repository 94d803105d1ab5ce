"""What kind of signal did the sweep find?"""

from __future__ import annotations

from xml.etree.ElementTree import Element

import numpy as np

from tarp_gpu.report.outcomes import Outcome, percent
from tarp_gpu.report.page import Content, aside, bar, number, section, table

_NULL_KIND = "no features"
_ASSUMPTIONS = {
    _NULL_KIND: "the features say nothing",
    "mixture": "most features have no effect, and the others' effects are of many sizes",
    "ridge": "every feature has a small effect, as in ridge regression",
    "leading": "the signal lies along the main patterns of variation",
    "damped": "like ridge, but rare and spiky features count for less",
    "marginal": "features that are correlated with the target matter most",
    "joint": "some features matter only beside others",
    "sparse": "a few features have all the effect, as in the lasso",
    "single": "a few weak effects, each somewhere among correlated features",
    "paper": "random combinations of correlated features, as in the TARP paper",
    "kernel": "the effects are curved, over all features",
    "screened_kernel": "the effects are curved, along a few features",
}


def weights_of_kinds(outcome: Outcome) -> Element | None:
    """None for a single setting."""
    labels = outcome.model.cell_labels
    if labels is None:
        return None
    kinds = np.where(labels.is_null, _NULL_KIND, labels.kinds)
    weights = {
        kind: float(outcome.model.cell_weights[kinds == kind].sum())
        for kind in dict.fromkeys(kinds.tolist())
    }
    rows: list[list[Content]] = [
        [kind, _ASSUMPTIONS.get(kind, ""), percent(weight), bar(weight)]
        for kind, weight in sorted(weights.items(), key=lambda item: -item[1])
    ]
    return section(
        "The kinds of regression that were averaged",
        aside(
            "The model is an average of many regressions, which the manual calls cells. Each kind",
            "of cell makes an assumption, and earns weight by predicting well out of fold.",
        ),
        table(["kind", "its assumption", number("weight"), ""], rows),
    )
