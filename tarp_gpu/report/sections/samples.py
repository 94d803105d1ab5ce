"""Which samples are odd?"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from tarp_gpu.method.novelty.findings import most_usual_novelty
from tarp_gpu.report.outcomes import Classes, Outcome, Quantities, Survival, percent
from tarp_gpu.report.page import Heading, aside, element, number, section, side_by_side, table

_SAMPLES_LISTED = 8
_PLAIN_RANGE = (1e-6, 1e9)  # of numbers that are readable without an exponent
# From the median. One wild risk would make the baseline its own, and the others look wrong.
_WILDEST_LOG_RISK = 3.0


class _Misses(NamedTuple):
    sizes: np.ndarray  # (h,): by which the rows are ranked
    columns: dict[Heading | str, list[str]]  # each (h,)
    advice: str


def unusual_samples(outcome: Outcome, sample_names: Sequence[str]) -> Element:
    names = [sample_names[row] for row in outcome.rows.tolist()]
    parts = [_unlike_the_rest(outcome, names), _worst_predicted(outcome, names)]
    return section("Unusual samples", side_by_side(*(part for part in parts if part is not None)))


def _largest(values: np.ndarray) -> np.ndarray:
    return np.argsort(-values, kind="stable")[:_SAMPLES_LISTED]


def _unlike_the_rest(outcome: Outcome, names: Sequence[str]) -> Element | None:
    model = outcome.model
    novelty = outcome.repeats[0].novelty
    if novelty is None or model.profile is None:
        return None
    # The records of one sample have the same features.
    _, firsts = np.unique(outcome.study.rows[outcome.rows], return_index=True)
    names = [names[place] for place in firsts.tolist()]
    novelty = novelty[firsts]
    limit = most_usual_novelty(model.profile.usual)
    rows = [
        [names[place], f"{novelty[place]:.2f}", "far out" if novelty[place] > limit else ""]
        for place in _largest(novelty)
    ]
    n_far = np.count_nonzero(novelty > limit)
    finding = f"Above {limit:.2g} would be far out here, and no sample is."
    if n_far:
        finding = f"Above {limit:.2g} is far out here. Samples that are: {n_far:,}."
    return element(
        "div",
        element("h3", "Least like the training samples"),
        table(["sample", number("novelty"), ""], rows),
        aside(
            "Novelty is a sample's distance from those, in the features that matter most.",
            f"About 1 is usual. {finding}",
        ),
    )


def _worst_predicted(outcome: Outcome, names: Sequence[str]) -> Element:
    sizes, columns, advice = _misses(outcome)
    rows = (
        [names[place], *(cells[place] for cells in columns.values())] for place in _largest(sizes)
    )
    return element(
        "div",
        element("h3", "Worst predicted"),
        table(["sample", *columns], rows),
        aside(advice, "Some sample is always the worst, so that alone is no reason to drop one."),
    )


def _misses(outcome: Outcome) -> _Misses:
    if isinstance(outcome, Classes):
        return _of_classes(outcome)
    if isinstance(outcome, Survival):
        return _of_survival(outcome)
    assert isinstance(outcome, Quantities)
    return _of_quantities(outcome)


def _texts(values: np.ndarray, precision: float) -> list[str]:
    """With enough digits to show a difference of this size, to about two."""
    if not _PLAIN_RANGE[0] < precision < _PLAIN_RANGE[1]:
        return [f"{value:.6g}" for value in values]
    decimals = max(0, 2 - math.ceil(math.log10(precision)))
    return [
        f"{value:,.{decimals}f}" if abs(value) < _PLAIN_RANGE[1] else f"{value:.6g}"
        for value in values
    ]


def _of_quantities(outcome: Quantities) -> _Misses:
    usual_miss = float(np.median(np.abs(outcome.y - outcome.predicted)))
    return _Misses(
        sizes=outcome.losses(outcome.eta),
        columns={
            number("observed"): _texts(outcome.y, usual_miss),
            number("predicted"): _texts(outcome.predicted, usual_miss),
        },
        advice="A large miss can be a typing error, or two samples that were swapped.",
    )


def _of_classes(outcome: Classes) -> _Misses:
    losses = outcome.losses(outcome.eta)
    return _Misses(
        sizes=losses,
        columns={
            "observed": [str(name) for name in outcome.labels[outcome.y]],
            number("its probability"): [percent(share) for share in np.exp(-losses)],
            "called": [str(name) for name in outcome.labels[outcome.called(outcome.eta)]],
        },
        advice="A confident mistake can be a wrong label.",
    )


def _of_survival(outcome: Survival) -> _Misses:
    (log_risks,) = outcome.eta
    tamed = np.clip(log_risks - np.median(log_risks), -_WILDEST_LOG_RISK, _WILDEST_LOG_RISK)
    return _Misses(
        sizes=np.abs(outcome.risk_sets.deviance_residuals(tamed)),
        columns={
            number("time"): [f"{time:.5g}" for time in outcome.times],
            "event": ["yes" if event else "censored" for event in outcome.y],
            number("log hazard ratio"): [f"{log_risk:+.2f}" for log_risk in log_risks],
        },
        advice="These had the event much sooner, or lasted much longer, than their risk suggests.",
    )
