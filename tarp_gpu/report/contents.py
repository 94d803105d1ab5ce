"""The page about a fit, from top to bottom."""

from __future__ import annotations

import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from tarp_gpu._version import __version__
from tarp_gpu.inputs import Study
from tarp_gpu.report.feature_map import FeatureMap, map_of_columns, map_of_variants
from tarp_gpu.report.outcomes import Classes, Outcome, Quantities, Survival
from tarp_gpu.report.page import Content, aside, document, element, paragraph, section
from tarp_gpu.report.sections import classes, performance, quantities, survival
from tarp_gpu.report.sections.cells import weights_of_kinds
from tarp_gpu.report.sections.features import features
from tarp_gpu.report.sections.samples import unusual_samples
from tarp_gpu.report.verdict import Verdict, judge

_MOST_TRAITS_IN_FULL = 10  # which keeps the page small enough to send
_MOST_NAMES = 10  # in a sentence


@dataclass(frozen=True)
class Fit:
    """A fit that has just ended."""

    estimator: Any
    study: Study
    outcomes: Sequence[Outcome]  # one for each trait
    sample_names: Sequence[str]  # one for each row of the study
    notes: Sequence[str]
    command: Sequence[str]  # its words
    advice: Sequence[str]  # on how to get a better model


def render(fit: Fit) -> str:
    variants = fit.estimator._schema.variants
    feature_map = map_of_columns(fit.study) if variants is None else map_of_variants(variants)
    outcomes = fit.outcomes
    verdicts = list(map(judge, outcomes))
    beneath = [performance.explanation(outcomes[0]), paragraph(_size(fit), *fit.advice)]

    if len(outcomes) == 1:
        contents = performance.of_one_trait(outcomes[0], verdicts[0]) + beneath
        contents += _details(fit, outcomes[0], verdicts[0], feature_map)
    else:
        contents = performance.of_several_traits(outcomes, verdicts, _MOST_TRAITS_IN_FULL) + beneath
        contents += _articles(fit, verdicts, feature_map)
    contents += [_notes(fit.notes), _origin(fit)]
    return document(f"TARP model of {_listed([outcome.subject for outcome in outcomes])}", contents)


def _articles(fit: Fit, verdicts: Sequence[Verdict], feature_map: FeatureMap) -> list[Element]:
    """A part of the page for each of several traits."""
    articles = []
    if len(verdicts) > _MOST_TRAITS_IN_FULL:
        articles.append(
            paragraph(
                f"The first {_MOST_TRAITS_IN_FULL} traits follow in full.",
                "To see another, fit it alone with the same --seed.",
            )
        )
    for trait, outcome in enumerate(fit.outcomes[:_MOST_TRAITS_IN_FULL]):
        opening = performance.of_one_trait(outcome, verdicts[trait], heading="h2")
        details = _details(fit, outcome, verdicts[trait], feature_map)
        articles.append(element("article", *opening, *details, id=performance.anchor(trait)))
    return articles


def _details(
    fit: Fit, outcome: Outcome, verdict: Verdict, feature_map: FeatureMap
) -> list[Element]:
    if outcome.obstacle is not None:
        return []
    sections = [
        _predictions(outcome),
        features(outcome, feature_map, verdict.gain),
        weights_of_kinds(outcome),
        unusual_samples(outcome, fit.sample_names),
    ]
    return [part for part in sections if part is not None]


def _predictions(outcome: Outcome) -> Element:
    if isinstance(outcome, Classes):
        return classes.predictions(outcome)
    if isinstance(outcome, Survival):
        return survival.predictions(outcome)
    assert isinstance(outcome, Quantities)
    return quantities.predictions(outcome)


def _size(fit: Fit) -> str:
    study = fit.study
    n, p = study.source.shape
    n_samples = len(np.unique(study.rows if study.sample_codes is None else study.sample_codes))
    rows = f"{n:,} samples" if n_samples == n else f"{n:,} records of {n_samples:,} samples"
    sentences = [f"The fit used {rows} and {p:,} features."]
    if study.schema.covariates:
        names = [covariate.name for covariate in study.schema.covariates]
        sentences.append(f"Covariates: {_listed(names)}.")
    if study.group_names is not None:
        sentences.append(f"The folds kept each of {len(study.group_names):,} groups together.")
    n_held_out = len(fit.outcomes[0].rows)
    if len(fit.outcomes) == 1 and n_held_out < n:
        sentences.append(f"Only {n_held_out:,} could be held out, and the page is about those.")
    if study.weights is not None:
        sentences.append("The measures and shares on this page use the samples' weights.")
    return " ".join(sentences)


def _listed(names: Sequence[object]) -> str:
    shown = ", ".join(map(str, names[:_MOST_NAMES]))
    n_more = len(names) - _MOST_NAMES
    return f"{shown} and {n_more:,} more" if n_more > 0 else shown


def _notes(notes: Sequence[str]) -> Element:
    title = "Notes from reading the files and fitting"
    if not notes:
        return section(title, paragraph("There were none."))
    return section(title, element("ul", *(element("li", note) for note in notes)))


def _command(words: Sequence[str]) -> Element:
    """A line may break between its words, and not at an option's hyphens."""
    contents: list[Content] = []
    for word in words:
        contents += [" ", element("span", shlex.quote(word))]
    return element("pre", *contents[1:])


def _origin(fit: Fit) -> Element:
    estimator = fit.estimator
    sentences = [f"tarp_gpu {__version__}, {type(estimator).__name__}, on {estimator.backend_}."]
    if estimator.random_state is None:
        sentences.append("Without --seed, another run has other folds and other figures.")
    sentences.append("Before you share this page: it names samples and shows their outcomes.")
    return section("The command", _command(fit.command), aside(*sentences))
