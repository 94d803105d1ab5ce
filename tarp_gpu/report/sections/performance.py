"""Is the model any good?"""

from __future__ import annotations

from collections.abc import Sequence
from xml.etree.ElementTree import Element

from tarp_gpu.report.outcomes import Outcome, Quantities, Survival, Trial
from tarp_gpu.report.page import Content, aside, element, number, paragraph, section, table
from tarp_gpu.report.verdict import Gain, Verdict

_RIVALS = {"covariates_alone": "the covariates alone", "no_predictors": "no predictors"}
_EXPLANATIONS = {
    Trial.FOLDS: "Out of fold means that each sample was predicted by a fit that left it out. That "
    "is what to expect of new samples like these, and not of another lab, platform or population.",
    Trial.NESTED: "Each sample was predicted by a fit that was tuned and calibrated without it. "
    "The "
    "measures are the means of {repeats} such round(s), and the plots show the first.",
    Trial.COHORT: "The model was not changed for this cohort.",
}
# The sections on classes and on survival show these.
_SHOWN_ELSEWHERE = "recall of ", "AUC of ", "without an event"


def of_one_trait(outcome: Outcome, verdict: Verdict, heading: str = "h1") -> list[Element]:
    box = element("div", element(heading, verdict.sentence), css=f"verdict {_css(verdict.gain)}")
    if outcome.obstacle is not None:
        return [box]
    sentences = [f"{outcome.trial.value}, the model {outcome.in_words()}.", *outcome.cautions()]
    if outcome.p_value is not None:
        sentences.append(f"A permutation test of the features gives p = {outcome.p_value:.2g}.")
    box.append(paragraph(*sentences))
    contenders = {"this model": outcome.repeats} | {
        _RIVALS[k]: own for k, own in outcome.rivals.items()
    }
    shown = {name: outcome.measures[name] for name in outcome.headline}
    rows = (
        [who, *(measure.spell(outcome.estimate(name, repeats)) for name, measure in shown.items())]
        for who, repeats in contenders.items()
    )
    return [box, table(["predicted by", *(number(own.label) for own in shown.values())], rows)]


def explanation(outcome: Outcome) -> Element:
    how = _EXPLANATIONS[outcome.trial].format(repeats=len(outcome.repeats))
    return aside(f"A lower {outcome.loss_name} is better.", how)


def measures(outcome: Outcome) -> Element:
    rows = []
    for name in outcome.known_measures():
        measure = outcome.measures[name]
        is_repeated = (
            name == "brier" and isinstance(outcome, Survival) and len(outcome.horizons) == 1
        )
        if not (is_repeated or measure.label.startswith(_SHOWN_ELSEWHERE)):
            estimate, lower, upper = map(measure.spell, outcome.interval(name))
            rows.append([measure.label, estimate, f"{lower} to {upper}"])
    units = "samples" if outcome.study.groups is None else "whole groups"
    caveat = (
        "" if outcome.trial is Trial.COHORT else " They leave out how the fit itself would vary."
    )
    return section(
        "The measures",
        table(["measure", number("estimate"), number("95% interval")], rows),
        aside(
            f"The intervals come from resampling {units}.{caveat}",
            "A calibration slope should be 1: below that, the predictions are too far apart.",
            "A shift should be 0: above that, they are too low.",
        ),
    )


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

    beside = ["no_predictors", "covariates_alone"][: 1 + has_covariates]
    numbers = ["samples", "variance explained", "mean squared error"]
    numbers += [f"with {_RIVALS[name]}" for name in beside]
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
    names = ["r2", "loss", *(f"loss_{rival}" for rival in beside)]
    known = outcome.measures
    return [size, *(known[k].spell(outcome.estimate(k)) if k in known else "" for k in names)]


def _css(gain: Gain) -> str:
    return gain.name.lower()
