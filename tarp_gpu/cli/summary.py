"""What `tarp-gpu fit` and `evaluate` print about a model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from tarp_gpu.cli.notes import reworded
from tarp_gpu.estimators.saving import saved_models
from tarp_gpu.inputs import Study
from tarp_gpu.messages import plain_label
from tarp_gpu.report.outcomes import Classes, Outcome, Survival, Trial
from tarp_gpu.report.verdict import about_genes, judge
from tarp_gpu.storage.disclosure import caution

_MOST_TRAITS_SHOWN = 20  # so that the summary fits a screen
_MOST_CLASSES_SHOWN = 10


def print_summary(model: Any, study: Study, outcomes: Sequence[Outcome]) -> None:
    """The study's size, any classes, each trait's out-of-fold error, and what the file reveals."""
    print(_describe_size(model, study))
    if study.windows is not None:
        print(*about_genes(model.window_results_), sep="\n")
    else:
        _print_errors(model, study, outcomes)
    for finding in model._findings:
        print("check:", reworded(finding).partition(". ")[0])
    message = caution(saved_models(model))
    if message is not None:
        print(message)


def _print_errors(model: Any, study: Study, outcomes: Sequence[Outcome]) -> None:
    if isinstance(outcomes[0], Classes):
        print(_describe_classes(study.y))
    if isinstance(outcomes[0], Survival):
        print(_describe_events(study.y))
    if outcomes[0].trial is Trial.NESTED:
        print(f"these figures are from {len(outcomes[0].repeats)} repeat(s) of nested validation")
    for outcome in outcomes[:_MOST_TRAITS_SHOWN]:
        print(_describe_error(outcome))
        for line in _details(outcome) if outcome.obstacle is None else []:
            print(" ", line)
    n_hidden = study.schema.n_traits - _MOST_TRAITS_SHOWN
    if n_hidden > 0:
        print(f"and {n_hidden:,} more traits")

    if getattr(model, "nonlinear", False):
        shares = 1 - np.atleast_1d(model.linear_share_)[:_MOST_TRAITS_SHOWN]
        print("weight of the curved fits:", ", ".join(f"{share:.0%}" for share in shares))


def _describe_size(model: Any, study: Study) -> str:
    line = f"{type(model).__name__}: {len(study.y):,} samples, {model.n_features_in_:,} predictors"
    n_covariates = len(study.schema.covariates)
    if n_covariates > 0:
        line += f" and {n_covariates} covariate(s)"
    return line


def _describe_classes(y: np.ndarray) -> str:
    labels, counts = np.unique(y, return_counts=True)
    entries = [
        f"{plain_label(label)} ({count})" for label, count in zip(labels, counts, strict=True)
    ]
    return "classes: " + ", ".join(entries)


def _describe_events(events: np.ndarray) -> str:
    return f"events: {np.count_nonzero(events):,}, and {np.count_nonzero(events == 0):,} censored"


def _describe_error(outcome: Outcome) -> str:
    """One trait's error, beside that of a model without predictors."""
    heading = "out-of-fold error"
    if outcome.study.schema.n_traits:
        heading += f" of {outcome.name} in {outcome.study.measured(outcome.trait).sum():,} samples"
    if isinstance(outcome, Survival) and len(outcome.rows):
        return f"out-of-fold concordance: {outcome.estimate('concordance'):.3f} (0.5 is chance)"
    if outcome.is_constant or not len(outcome.rows):
        return f"{heading}: none, as {outcome.obstacle}"
    heading += f": {outcome.estimate('loss'):.4g}"
    if outcome.obstacle is not None:
        return f"{heading} ({outcome.loss_name}), but {outcome.obstacle}"
    null_loss = outcome.estimate("loss_no_predictors")
    return f"{heading} ({outcome.loss_name}; {null_loss:.4g} without predictors)"


def _details(outcome: Outcome) -> list[str]:
    """Of several traits, only what the covariates do and any p-value."""
    own = "concordance" if isinstance(outcome, Survival) else "loss"
    names = [f"{own}_covariates_alone", f"{own}_gain"] * ("covariates_alone" in outcome.rivals)
    if not outcome.study.schema.n_traits:
        names = [*dict.fromkeys([own, *names, outcome.ranking[0]]), "correlation_within_groups"]
    if isinstance(outcome, Classes):
        labels = outcome.labels[outcome.largest(_MOST_CLASSES_SHOWN)]
        kinds = ["recall", "auc"][: 1 + (len(outcome.labels) > 2)]
        names += [f"{kind}_{label}" for label in labels for kind in kinds]
    known = [name for name in names if name in outcome.measures]
    lines = [_line(outcome, name) for name in known if np.isfinite(outcome.estimate(name))]
    if (panel := outcome.model.panel) is not None:
        lines.append(
            f"a panel of {len(outcome.model.linear.columns):,} features, with an out-of-fold "
            "error in the fit's own folds of "
            f"{panel.losses[-2]:.4g}, where the whole model has {panel.losses[-1]:.4g}"
        )
    if outcome.p_value is not None:
        lines.append(f"permutation p-value of the features: {outcome.p_value:.3g}")
    return lines + outcome.cautions()


def _line(outcome: Outcome, name: str) -> str:
    return f"{outcome.measures[name].label}: {outcome.in_full(name)}"


def print_evaluation(model: Any, outcomes: Sequence[Outcome]) -> None:
    study = outcomes[0].study
    print(f"{type(model).__name__} on {len(study.y):,} samples")
    if isinstance(outcomes[0], Classes):
        print(_describe_classes(study.y))
    if isinstance(outcomes[0], Survival):
        print(_describe_events(study.y))
    for outcome in outcomes[:_MOST_TRAITS_SHOWN]:
        print(" ".join([judge(outcome).sentence, *outcome.cautions()]))
        for name in outcome.known_measures():
            print(" ", _line(outcome, name))
    if len(outcomes) > _MOST_TRAITS_SHOWN:
        print(f"and {len(outcomes) - _MOST_TRAITS_SHOWN:,} more traits")
