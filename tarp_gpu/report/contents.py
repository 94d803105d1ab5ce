"""The page about a model's predictions, from top to bottom."""

from __future__ import annotations

import shlex
from collections.abc import Sequence
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from tarp_gpu._version import __version__
from tarp_gpu.report.feature_map import map_of_columns, map_of_variants
from tarp_gpu.report.outcomes import Classes, Outcome, Quantities, Survival, Trial
from tarp_gpu.report.page import Content, aside, document, element, paragraph, section
from tarp_gpu.report.sections import classes, performance, quantities, survival
from tarp_gpu.report.sections.cells import weights_of_kinds
from tarp_gpu.report.sections.features import features
from tarp_gpu.report.sections.genes import genes
from tarp_gpu.report.sections.panel import panel
from tarp_gpu.report.sections.samples import unusual_samples
from tarp_gpu.report.sections.traits import sharing
from tarp_gpu.report.verdict import judge

_MOST_TRAITS_IN_FULL = 10  # which keeps the page small enough to send
_MOST_NAMES = 10  # in a sentence


def render(
    estimator: Any,
    outcomes: Sequence[Outcome],
    sample_names: Sequence[str],
    notes: Sequence[str] | None,
    command: Sequence[str],
    advice: Sequence[str],
) -> str:
    """`evidence.write_page` explains the arguments."""
    if outcomes[0].model.window is None:
        contents = _of_traits(estimator, outcomes, sample_names, advice)
    else:
        contents = [*genes(estimator.window_results_, outcomes), paragraph(_size(outcomes))]
    if notes is None and outcomes[0].trial is not Trial.COHORT:
        notes = estimator._findings or None
    if notes is not None:
        contents.append(_notes(notes))
    contents.append(_origin(estimator, outcomes[0].trial, command))
    return document(f"TARP model of {_listed([outcome.subject for outcome in outcomes])}", contents)


def _of_traits(
    estimator: Any, outcomes: Sequence[Outcome], sample_names: Sequence[str], advice: Sequence[str]
) -> list[Element]:
    variants = estimator._schema.variants
    feature_map = (
        map_of_columns(outcomes[0].study) if variants is None else map_of_variants(variants)
    )
    verdicts = list(map(judge, outcomes))
    beneath = [performance.explanation(outcomes[0]), paragraph(_size(outcomes), *advice)]

    def details(trait: int) -> list[Element]:
        outcome = outcomes[trait]
        if outcome.obstacle is not None:
            is_new = outcome.trial is Trial.COHORT and len(outcome.rows) > 1
            return [performance.measures(outcome)] if is_new else []
        sections = [
            performance.measures(outcome),
            _predictions(outcome),
            features(outcome, feature_map, verdicts[trait].gain),
            panel(outcome),
            weights_of_kinds(outcome),
            unusual_samples(outcome, sample_names),
        ]
        return [part for part in sections if part is not None]

    if len(outcomes) == 1:
        contents = performance.of_one_trait(outcomes[0], verdicts[0]) + beneath + details(0)
    else:
        contents = performance.of_several_traits(outcomes, verdicts, _MOST_TRAITS_IN_FULL) + beneath
        contents += sharing(outcomes)
        if len(outcomes) > _MOST_TRAITS_IN_FULL:
            contents.append(
                paragraph(
                    f"The first {_MOST_TRAITS_IN_FULL} traits follow in full.",
                    "To see another, fit it alone with the same seed.",
                )
            )
        for trait, outcome in enumerate(outcomes[:_MOST_TRAITS_IN_FULL]):
            opening = performance.of_one_trait(outcome, verdicts[trait], heading="h2")
            contents.append(
                element("article", *opening, *details(trait), id=performance.anchor(trait))
            )
    return contents


def _predictions(outcome: Outcome) -> Element:
    if isinstance(outcome, Classes):
        return classes.predictions(outcome)
    if isinstance(outcome, Survival):
        return survival.predictions(outcome)
    assert isinstance(outcome, Quantities)
    return quantities.predictions(outcome)


def _size(outcomes: Sequence[Outcome]) -> str:
    study = outcomes[0].study
    is_new = outcomes[0].trial is Trial.COHORT
    n, p = study.source.shape
    n_samples = len(np.unique(study.rows if study.sample_codes is None else study.sample_codes))
    rows = f"{n:,} samples" if n_samples == n else f"{n:,} records of {n_samples:,} samples"
    sentences = [
        f"The cohort has {rows}." if is_new else f"The fit used {rows} and {p:,} features."
    ]
    if study.schema.covariates:
        names = [covariate.name for covariate in study.schema.covariates]
        sentences.append(f"Covariates: {_listed(names)}.")
    if study.group_names is not None:
        sentences.append(f"Each of {len(study.group_names):,} groups was kept together.")
    n_held_out = len(outcomes[0].rows)
    if len(outcomes) == 1 and n_held_out < n:
        sentences.append(f"Only {n_held_out:,} could be held out, and the page is about those.")
    if study.weights is not None:
        sentences.append("The measures and shares on this page use the samples' weights.")
    return " ".join(sentences)


def _listed(names: Sequence[object]) -> str:
    shown = ", ".join(map(str, names[:_MOST_NAMES]))
    n_more = len(names) - _MOST_NAMES
    return f"{shown} and {n_more:,} more" if n_more > 0 else shown


def _notes(notes: Sequence[str]) -> Element:
    title = "Notes on the data"
    if not notes:
        return section(title, paragraph("There were none."))
    return section(title, element("ul", *(element("li", note) for note in notes)))


def _command(words: Sequence[str]) -> Element:
    """A line may break between its words, and not at an option's hyphens."""
    contents: list[Content] = []
    for word in words:
        contents += [" ", element("span", shlex.quote(word))]
    return element("pre", *contents[1:])


def _origin(estimator: Any, trial: Trial, command: Sequence[str]) -> Element:
    sentences = [f"tarp_gpu {__version__}, {type(estimator).__name__}, on {estimator.backend_}."]
    if estimator.random_state is None and trial is not Trial.COHORT:
        sentences.append("Without --seed, another run has other folds and other figures.")
    sentences.append("Before you share this page: it names samples and shows their outcomes.")
    if not command:
        return aside(*sentences)
    return section("The command", _command(command), aside(*sentences))
