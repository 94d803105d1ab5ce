"""The default grids: a few cells that are good at different things, each with a prior weight.

More cells do worse at small n, where choosing among them adds more noise than it removes.
"""

from __future__ import annotations

import math
from typing import Any

Grid = list[tuple[dict[str, Any], float]]

_PCR_ROWS = 400  # past this many, an eigendecomposition for each replicate costs too much


def _cell(
    n: int, screening: str, delta: float | str, every_component: bool = False
) -> dict[str, Any]:
    # With delta = 0, "pcr" is ridge regression. Its replicates are all the same, so it stays cheap.
    pcr = n <= _PCR_ROWS or delta == 0
    return {
        "projection": "pcr" if pcr else "rp",
        "screening": screening,
        "delta": delta,
        "dimension": n if pcr and every_component else "auto",
        "prior_scale": 1.0,
    }


def regression_grid(n: int, p: int) -> Grid:
    ridge, paper = _cell(n, "correlation", 0, True), _cell(n, "correlation", "auto")
    mild = min(max(10 / math.sqrt(p), 0.15), 0.7)
    if paper["projection"] == "rp":
        mild /= math.sqrt(n / 2)  # R's rows are not normalised, and there are about n / 2
    return [
        # Many weak effects, which explain half of the variance, nine tenths, or none.
        (ridge | {"prior_scale": 1 / math.sqrt(p)}, 2.0),
        (ridge | {"prior_scale": 3 / math.sqrt(p)}, 0.25),
        (ridge | {"prior_scale": 0.01 / math.sqrt(p)}, 0.5),
        # Correlated groups of predictors.
        (paper | {"prior_scale": mild}, 1.0),
        (paper, 0.1),
        # Few effects, some of which show only jointly.
        (_cell(n, "holp", 2, True), 0.25),
        (_cell(n, "holp", 4, True), 0.25),
        (_cell(n, "reweighted", "auto", True), 0.25),
    ]


def classification_grid(n: int, p: int) -> Grid:
    return [
        (_cell(n, "correlation", 0, True) | {"prior_scale": 4.0}, 1.0),
        (_cell(n, "correlation", "auto"), 2.0),
        (_cell(n, "holp", 4), 0.5),
        (_cell(n, "reweighted", "auto"), 0.5),
    ]
