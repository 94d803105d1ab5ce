"""What `assess` and `evaluate` return."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tarp_gpu.report.outcomes import Outcome, Quantities
from tarp_gpu.report.resampling import Interval, interval
from tarp_gpu.storage.files import atomic_write

_MOST_NAMES_SHOWN = 8


@dataclass(frozen=True, eq=False, repr=False)
class Evidence:
    """How well a model predicts samples that it was not fitted on.

    Attributes
    ----------
    metrics : {name: (estimate, lower, upper)}, with 95% intervals.
    p_value : from the permutations, or None. Several traits have one each.
    predictions : shaped like `predict`'s, or `predict_proba`'s, with NaN for a row that is not
        used.
    """

    _estimator: Any
    _outcomes: Sequence[Outcome]  # one for each trait
    predictions: np.ndarray

    @property
    def p_value(self) -> Any:
        values = [outcome.p_value for outcome in self._outcomes]
        return values[0] if len(values) == 1 or values[0] is None else np.array(values)

    @cached_property
    def metrics(self) -> dict[str, Interval]:
        """Of several traits, a plain name is their mean, and `NAME_TRAIT` is each one's."""
        if len(self._outcomes) == 1:
            return _metrics(self._outcomes[0])
        by_trait: dict[str, Interval] = {}
        having: dict[str, list[Outcome]] = {}
        for outcome in self._outcomes:
            by_trait |= {f"{name}_{outcome.name}": own for name, own in _metrics(outcome).items()}
            for name in outcome.known_measures():
                having.setdefault(name, []).append(outcome)
        units = int(self._outcomes[0].units.max()) + 1
        means = {
            name: interval(
                np.mean([own.draws(name) for own in outcomes], axis=0),
                units,
                outcomes[0].measures[name].bounds,
            )
            for name, outcomes in having.items()
        }
        return means | by_trait

    def to_html(self, path: str | os.PathLike[str]) -> None:
        """Write the report: one page, which needs no network."""
        study = self._outcomes[0].study
        names = [f"row {row}" for row in study.rows.tolist()]
        if study.sample_codes is not None and study.labels is not None:
            names = list(map(str, study.labels.full_names()))
        write_page(path, self, names)

    def __repr__(self) -> str:
        shown = list(self.metrics.items())[:_MOST_NAMES_SHOWN]
        lines = ["{}: {:.4g} ({:.4g} to {:.4g})".format(name, *ends) for name, ends in shown]
        if len(self.metrics) > len(shown):
            lines.append(f"and {len(self.metrics) - len(shown):,} more in .metrics")
        return "\n".join(lines + [f"p_value: {self.p_value}"] * (self.p_value is not None))


def _metrics(outcome: Outcome) -> dict[str, Interval]:
    metrics = {name: outcome.interval(name) for name in outcome.known_measures()}
    groups = outcome.by_group() if isinstance(outcome, Quantities) else {}
    return metrics | {f"correlation_in_{name}": own for name, (_, own) in groups.items()}


def write_page(
    path: str | os.PathLike[str],
    evidence: Evidence,
    sample_names: Sequence[str],  # one for each row of the study
    notes: Sequence[str] | None = None,
    command: Sequence[str] = (),  # its words
    advice: Sequence[str] = (),  # on how to get a better model
) -> None:
    from tarp_gpu.report.contents import render  # matplotlib is slow to import

    page = render(evidence._estimator, evidence._outcomes, sample_names, notes, command, advice)
    with atomic_write(path) as file:
        file.write(page.encode(errors="replace"))  # a file's name need not be valid text
