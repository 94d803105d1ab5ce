"""Is the model any good?"""

from __future__ import annotations

from collections.abc import Sequence
from xml.etree.ElementTree import Element

import numpy as np

from tarp_gpu.report.outcomes import Outcome, Quantities, percent
from tarp_gpu.report.page import Content, aside, element, number, paragraph, table
from tarp_gpu.report.verdict import Gain, Verdict

_MODEL = "this model"
_COVARIATES = "the covariates alone"
_NOTHING = "no predictors"
_OUT_OF_FOLD = (
    "Out of fold means that each sample was predicted by a fit that left it out. That is what to "
    "expect of new samples like these, and not of another lab, platform or population."
)


def of_one_trait(outcome: Outcome, verdict: Verdict, heading: str = "h1") -> list[Element]:
    box = element("div", element(heading, verdict.sentence), css=f"verdict {_css(verdict.gain)}")
    if outcome.obstacle is not None:
        return [box]
    box.append(paragraph(f"Out of fold, the model {outcome.in_words()}."))
    measures = {name: outcome.measures(eta) for name, eta in _contenders(outcome).items()}
    rows = ([name, *values.values()] for name, values in measures.items())
    return [box, table(["predicted by", *map(number, measures[_MODEL])], rows)]


def explanation(outcome: Outcome) -> Element:
    return aside(f"A lower {outcome.loss_name} is better.", _OUT_OF_FOLD)


def of_several_traits(
    outcomes: Sequence[Outcome], verdicts: Sequence[Verdict], n_linked: int
) -> list[Element]:
    """The first `n_linked` have a part of the page each."""
    has_covariates = len(outcomes[0].study.covariates) > 0
    n_clear = sum(verdict.gain is Gain.CLEAR for verdict in verdicts)
    beyond = "beyond what the covariates do" if has_covariates else "clearly better than chance"
    sentence = f"The features predict {n_clear:,} of {len(outcomes):,} traits, {beyond}."
    gains = {verdict.gain for verdict in verdicts}
    css = _css(gains.pop()) if len(gains) == 1 else "mixed"

    beside = [_NOTHING, _COVARIATES] if has_covariates else [_NOTHING]
    numbers = ["samples", "variance explained", "mean squared error"]
    numbers += [f"with {name}" for name in beside]
    rows = []
    for trait, (outcome, verdict) in enumerate(zip(outcomes, verdicts, strict=True)):
        name: Content = outcome.name
        if trait < n_linked:
            name = element("a", outcome.name, href=f"#{anchor(trait)}")
        rows.append([name, verdict.gain.value, *_trait_numbers(outcome, beside)])
    return [
        element("div", element("h1", sentence), css=f"verdict {css}"),
        table(["trait", "gain", *map(number, numbers)], rows),
    ]


def anchor(trait: int) -> str:
    return f"trait-{trait + 1}"


def _trait_numbers(outcome: Outcome, beside: Sequence[str]) -> list[str]:
    assert isinstance(outcome, Quantities)  # only numbers come several at a time
    size = f"{len(outcome.rows):,}"
    if outcome.obstacle is not None:
        return [size, "", "", *("" for _ in beside)]
    losses = {name: f"{outcome.loss(eta):.4g}" for name, eta in _contenders(outcome).items()}
    explained = percent(outcome.explained(outcome.eta))
    return [size, explained, *(losses.get(name, "") for name in [_MODEL, *beside])]


def _contenders(outcome: Outcome) -> dict[str, np.ndarray]:
    contenders = {_MODEL: outcome.eta}
    if outcome.covariates_alone is not None:
        contenders[_COVARIATES] = outcome.covariates_alone
    return contenders | {_NOTHING: outcome.without_predictors()}


def _css(gain: Gain) -> str:
    return gain.name.lower()
