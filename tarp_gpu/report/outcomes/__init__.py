"""What the folds predicted and what was observed, with a class for each kind of response."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from tarp_gpu.inputs import Study
from tarp_gpu.report.outcomes.base import Outcome, percent
from tarp_gpu.report.outcomes.classes import Classes
from tarp_gpu.report.outcomes.quantities import LEVEL, Counts, Numbers, Quantities
from tarp_gpu.report.outcomes.survival import Survival

__all__ = ["LEVEL", "Classes", "Outcome", "Quantities", "Survival", "outcomes_of", "percent"]

_OUTCOME_OF_TASK: dict[str, Any] = {
    "regression": Numbers,
    "counts": Counts,
    "classification": Classes,
    "survival": Survival,
}


def outcomes_of(estimator: Any, task: str, study: Study, names: Sequence[str]) -> list[Outcome]:
    """One for each trait of an estimator that has just been fitted to this study."""
    return [
        _OUTCOME_OF_TASK[task](name, model, study, trait)
        for trait, (name, model) in enumerate(zip(names, estimator._models, strict=True))
    ]
