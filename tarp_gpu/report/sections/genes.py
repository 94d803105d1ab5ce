"""How many of the traits can their own windows predict?"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from tarp_gpu.report.figures import BLUE, HALF, figure
from tarp_gpu.report.outcomes import Outcome, Trial
from tarp_gpu.report.page import aside, element, number, paragraph, section, side_by_side, table
from tarp_gpu.report.verdict import about_genes

_LISTED = 30


def genes(results: dict[str, np.ndarray], outcomes: Sequence[Outcome]) -> list[Element]:
    """A new cohort's page has its own R^2, beside the fit's p-values."""
    trial, r2 = outcomes[0].trial, results["r2"]
    if trial is not Trial.FOLDS:
        r2 = np.array(list(map(_r_squared, outcomes)))
    first, *others = about_genes(results)
    if trial is not Trial.FOLDS:
        first = f"In the training data, t{first[1:]}"

    def histogram(values: np.ndarray, name: str, caption: str, ends: Any) -> Element:
        def draw(ax: Any) -> None:
            ax.hist(values[np.isfinite(values)].clip(*ends), bins=40, range=ends, color=BLUE)
            ax.set(xlabel=name, ylabel="genes")

        return figure(draw, HALF, caption)

    best = [trait for trait in np.argsort(-r2, kind="stable")[:_LISTED] if np.isfinite(r2[trait])]
    rows = (
        [
            str(results["trait"][j]),
            f"{results['n_variants'][j]:,}",
            f"{results['n_weights'][j]:,}",
            f"{r2[j]:.3f}",
            f"{results['p_value'][j]:.2g}",
        ]
        for j in best
    )
    return [
        element("div", element("h1", first), paragraph(*others), css="verdict mixed"),
        side_by_side(
            histogram(
                r2,
                "R²",
                f"{trial.value}: the share explained of what the covariates leave.",
                (-0.1, 1),
            ),
            histogram(
                results["p_value"],
                "p-value",
                "Genes without a genetic effect spread evenly.",
                (0, 1),
            ),
        ),
        section(
            "The best predicted genes",
            table(["gene", *map(number, ["variants", "weights", "R²", "p-value"])], rows),
            aside(
                '"fit --genes FILE" lists every gene. So does the database that "weights" writes.'
            ),
        ),
    ]


def _r_squared(outcome: Outcome) -> float:
    if outcome.obstacle is not None:
        return np.nan
    simpler = outcome.estimate("loss", next(iter(outcome.rivals.values())))
    return 1 - outcome.estimate("loss") / simpler if simpler else np.nan
